//! `pollgate generate`

use std::path::PathBuf;

use anyhow::Context;
use clap_complete::Shell;

use super::common::Finished;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Made if it is missing
    folder: PathBuf,
}

pub(super) fn run(args: &Args, program: clap::Command) -> Finished {
    let generate = || {
        std::fs::create_dir_all(&args.folder)?;
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut program.clone(), "pollgate", &args.folder)?;
        }
        clap_mangen::generate_to(program, &args.folder)
    };
    Ok(generate().with_context(|| format!("cannot write into {}", args.folder.display()))?)
}
