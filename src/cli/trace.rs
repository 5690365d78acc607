//! `pollgate trace`

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, say};
use crate::control::Call;
use crate::model::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// A bus or a device
    name: String,
    #[arg(default_value = "on", ignore_case = true)]
    switch: Switch,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Switch {
    On,
    Off,
}

pub(super) async fn run(args: Args) -> Finished {
    let (client, on) =
        (Client::connect(&args.config.path, Need::Daemon).await?, args.switch == Switch::On);
    let devices: Vec<String> = client.ask(Call::Trace { name: args.name, on }).await?;
    let words = if on {
        "frames now go to the daemon's log for"
    } else {
        "frames are no longer logged for"
    };
    say(printable(&format!("{words} {}", devices.join(", "))));
    Ok(())
}
