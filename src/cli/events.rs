//! `pollgate events`

use clap::ValueEnum;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, JsonArg, say, tell};
use super::table::Table;
use crate::clock;
use crate::control::{Call, StoredEntry};
use crate::profile::Pattern;
use crate::store::Listing;

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    /// From a device's own log
    #[value(alias = "events")]
    Event,
    /// A write or a command
    #[value(alias = "writes")]
    Write,
    /// An alarm was raised or cleared
    #[value(alias = "alarms")]
    Alarm,
    /// A marked point changed
    #[value(alias = "changes")]
    Change,
    /// A device went offline or came back
    #[value(aliases = ["outage", "outages"])]
    Status,
    /// All of these
    All,
}

impl Kind {
    fn record_kinds(self) -> &'static [&'static str] {
        match self {
            Self::Event => &["event"],
            Self::Write => &["write"],
            Self::Alarm => &["alarm"],
            Self::Change => &["change"],
            Self::Status => &["status"],
            Self::All => &["event", "write", "alarm", "change", "status"],
        }
    }
}

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Only this device's
    device: Option<String>,
    /// Which kinds to list, in place of events and writes
    #[arg(long = "kind", value_name = "KIND", value_delimiter = ',')]
    kinds: Vec<Kind>,
    /// Only from this time on, such as 2h, 03:00 or "2026-12-19 03:00"
    #[arg(long, value_name = "WHEN", value_parser = super::when::parse)]
    since: Option<Timestamp>,
    /// How many of the newest to list
    #[arg(short = 'n', long, default_value_t = 1000)]
    limit: u32,
    #[command(flatten)]
    json: JsonArg,
}

pub(super) async fn run(args: Args) -> Finished {
    let client = Client::connect(&args.config.path, Need::Store).await?;
    let kinds = args.kinds.iter().flat_map(|kind| kind.record_kinds());
    let kinds = kinds.map(|kind| kind.to_string()).collect();
    let is_pattern = args.device.as_deref().is_some_and(Pattern::has_wildcard);
    let listing = Listing { device: args.device, limit: args.limit, since: args.since, kinds };
    let entries: Vec<StoredEntry> = client.ask(Call::Events(listing)).await?;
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
        let period = if args.since.is_some() { " since then" } else { "" };
        if is_pattern {
            tell("nothing is stored under that name; `events` takes no pattern");
        } else if args.kinds.is_empty() {
            tell(format!(
                "no events or writes are stored{period}; `--kind all` adds alarms, changes and outages"
            ));
        } else {
            tell(format!("nothing of that kind is stored{period}"));
        }
    } else if !table.is_empty() {
        say(table);
    }
    if args.since.is_some() && entries.len() == args.limit as usize {
        tell(format!("these are the newest {}; `--limit` lists more", args.limit));
    }
    Ok(())
}
