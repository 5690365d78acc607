//! `pollgate reload`

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, JsonArg, say, say_json, tell};
use crate::control::{Call, Reloaded};
use crate::model::printable;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    json: JsonArg,
}

pub(super) async fn run(args: Args) -> Finished {
    let client = Client::connect(&args.config.path, Need::Daemon).await?;
    let reloaded: Reloaded = client.ask(Call::Reload).await?;
    // A daemon reloads its own file, which need not be the one that this command was given.
    client.mention_other_files(&args.config.path).await;
    if args.json.wanted {
        return say_json(&reloaded);
    }
    for warning in &reloaded.warnings {
        tell(format!("warning: {}", printable(warning)));
    }
    say(&reloaded.summary);
    Ok(())
}
