//! `pollgate import FILE`

use std::fs::File;
use std::io::{Read, Write};
use std::path::PathBuf;

use super::common::{Finished, tell};
use crate::document::Mistake;
use crate::import::list::{Options, import};
use crate::model::printable;

const MAX_MEGABYTES: u64 = 16;

#[derive(clap::Args)]
#[group(id = "list")]
pub(super) struct Args {
    /// A register list in CSV, TSV or XLSX
    #[arg(required = true)]
    file: Option<PathBuf>,
    /// The profile's name [default: the file's]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    options: Options,
}

pub(super) fn run(args: &Args) -> Finished {
    let path = args.file.clone().unwrap_or_default();
    let mut bytes = Vec::new();
    File::open(&path)
        .and_then(|file| file.take((MAX_MEGABYTES << 20) + 1).read_to_end(&mut bytes))
        .map_err(|error| Mistake::new(format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > MAX_MEGABYTES << 20 {
        let message = format!("{} is too large: the limit is {MAX_MEGABYTES} MiB", path.display());
        return Err(Mistake::new(message).into());
    }
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let imported = import(&bytes, args.name.as_deref().unwrap_or(&stem), &args.options)?;
    // A full disk must not leave half a profile unnoticed.
    match std::io::stdout().write_all(imported.profile.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => return Err(error.into()),
        _ => {}
    }
    for remark in &imported.remarks {
        tell(printable(remark));
    }
    Ok(())
}
