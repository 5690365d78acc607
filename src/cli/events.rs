//! `pollgate events`

use jiff::tz::TimeZone;

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, JsonArg, say, tell};
use super::table::Table;
use crate::clock;
use crate::control::{Call, StoredEntry};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Only this device's
    device: Option<String>,
    /// How many of the newest to list
    #[arg(short = 'n', long, default_value_t = 1000)]
    limit: u32,
    #[command(flatten)]
    json: JsonArg,
}

pub(super) async fn run(args: Args) -> Finished {
    let client = Client::connect(&args.config.path, Need::Store).await?;
    let entries: Vec<StoredEntry> =
        client.ask(Call::Events { device: args.device, limit: args.limit }).await?;
    let (mut table, zone) =
        (Table::new(&["RECEIVED", "DEVICE", "KIND", "WHAT"]), TimeZone::system());
    for entry in &entries {
        if args.json.wanted {
            say(&entry.record);
        } else {
            let time = zone.to_datetime(entry.time).strftime("%Y-%m-%d %H:%M:%S");
            let mark = if clock::is_set(entry.time) { "" } else { " (clock unset)" };
            table.row(&[&format!("{time}{mark}"), &entry.device, &entry.kind, &entry.words]);
        }
    }
    if entries.is_empty() {
        tell("no events or writes are stored");
    } else if !table.is_empty() {
        say(table);
    }
    Ok(())
}
