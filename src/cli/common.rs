//! The arguments and the printing that subcommands share.

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;

use crate::control::Trouble;

#[derive(clap::Args)]
pub(super) struct ConfigArg {
    /// The config file
    #[arg(
        short = 'c',
        long = "config",
        value_name = "FILE",
        default_value = "/etc/pollgate/pollgate.toml"
    )]
    pub path: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct JsonArg {
    /// Print JSON instead of text
    #[arg(long = "json", id = "json")]
    pub wanted: bool,
}

pub(super) type Finished = Result<(), Trouble>;

/// A line on standard output. Returns false if nobody reads it any more, as after `| head`.
pub(super) fn say(text: impl Display) -> bool {
    writeln!(std::io::stdout(), "{text}").is_ok()
}

/// A line on standard error.
pub(super) fn tell(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub(super) fn say_json(data: &impl serde::Serialize) -> Finished {
    say(serde_json::to_string(data).map_err(|error| Trouble::Failed(error.to_string()))?);
    Ok(())
}
