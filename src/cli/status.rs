//! `pollgate status`

use std::time::Duration;

use jiff::Timestamp;

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, JsonArg, say, say_json};
use super::table::Table;
use crate::control::{BusStatus, Call, DeviceStatus, Status};
use crate::model::{brief, printable};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    json: JsonArg,
}

pub(super) async fn run(args: Args) -> Finished {
    let status: Status =
        Client::connect(&args.config.path, Need::Daemon).await?.ask(Call::Status).await?;
    if args.json.wanted {
        return say_json(&status);
    }
    say(&status.summary);
    for bus in &status.buses {
        say(format!("\n{}\n{}", printable(&heading(bus)), devices(bus)));
    }
    Ok(())
}

fn heading(bus: &BusStatus) -> String {
    let state = match &bus.fault {
        Some(fault) => fault.clone(),
        None => format!(
            "load {:.0} %{}",
            bus.load * 100.0,
            if bus.overloaded { ", overloaded" } else { "" }
        ),
    };
    format!("bus {}: {}, {state}", bus.name, bus.link)
}

fn devices(bus: &BusStatus) -> Table {
    let mut table = Table::new(&[
        "DEVICE",
        ">UNIT",
        "STATE",
        ">LAST REPLY",
        ">RESPONSE",
        ">POLLS",
        ">MISSED",
        "ERRORS",
    ]);
    for device in &bus.devices {
        let age =
            device.last_reply.map(|time| Timestamp::now().duration_since(time).unsigned_abs());
        let last_reply = age.map_or("never".into(), |age| format!("{} ago", brief(age)));
        let response = device
            .response_time_ms
            .and_then(|ms| Duration::try_from_secs_f64(ms / 1e3).ok())
            .map_or("-".into(), brief);
        let errors: Vec<_> = device
            .errors
            .iter()
            .filter(|(_, count)| **count > 0)
            .map(|(kind, count)| format!("{count} {kind}"))
            .collect();
        let errors = if errors.is_empty() { "none".into() } else { errors.join(", ") };
        table.row(&[
            &device.name,
            &device.unit,
            &state(device, bus),
            &last_reply,
            &response,
            &device.polls,
            &device.missed_polls,
            &errors,
        ]);
    }
    table
}

fn state(device: &DeviceStatus, bus: &BusStatus) -> String {
    let state = match (device.online, &device.reason) {
        (Some(true), _) => "online".into(),
        (Some(false), Some(reason)) if bus.fault.is_none() => format!("offline: {reason}"),
        (Some(false), _) => "offline".into(),
        (None, _) => "starting".to_owned(),
    };
    state + if device.tracing { " (traced)" } else { "" }
}
