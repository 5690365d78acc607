//! `pollgate generate`

use std::path::PathBuf;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Finished};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Made if it is missing
    folder: PathBuf,
}

pub(super) fn run(args: &Args) -> Finished {
    let generate = || {
        std::fs::create_dir_all(&args.folder)?;
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut Cli::command(), "pollgate", &args.folder)?;
        }
        clap_mangen::generate_to(Cli::command(), &args.folder)
    };
    Ok(generate().with_context(|| format!("cannot write into {}", args.folder.display()))?)
}
