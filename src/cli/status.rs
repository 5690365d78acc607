//! `pollgate status`

use std::cmp::Reverse;
use std::collections::HashSet;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, JsonArg, say, say_json};
use super::devices::matching;
use super::table::Table;
use crate::control::{BusStatus, Call, DeviceStatus, FailedReload, FailingOutput, Status};
use crate::document::Parsed;
use crate::model::{brief, counted, printable};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Show only these devices: names, or patterns such as 'meter-*'
    #[arg(value_name = "DEVICE")]
    devices: Vec<String>,
    #[command(flatten)]
    json: JsonArg,
}

pub(super) async fn run(args: Args) -> Finished {
    let client = Client::connect(&args.config.path, Need::Daemon).await?;
    let mut status: Status = client.ask(Call::Status).await?;
    if !args.devices.is_empty() {
        narrow(&mut status, &args.devices)?;
    }
    if args.json.wanted {
        return say_json(&status);
    }
    say(&status.summary);
    if let Some(FailedReload { time, reason }) = &status.failed_reload {
        let time = local(*time);
        say(printable(&format!("reload failed at {time}, and the old config goes on: {reason}")));
    } else {
        client.mention_other_files(&args.config.path).await;
    }
    for FailingOutput { name, fault, queued, lost } in &status.failing_outputs {
        say(printable(&format!("output {name} fails: {fault}; {queued} queued, {lost} lost")));
    }
    let alarms = alarms(&status);
    if !alarms.is_empty() {
        say(format!("\n{alarms}"));
    }
    for bus in &status.buses {
        say(format!("\n{}\n{}", printable(&heading(bus)), devices(bus)));
    }
    Ok(())
}

/// Leaves only the devices that match, with their buses.
fn narrow(status: &mut Status, patterns: &[String]) -> Parsed<()> {
    let (names, mut chosen) = (status.device_names(), HashSet::new());
    for pattern in patterns {
        chosen.extend(matching(pattern, &names)?);
    }
    for bus in &mut status.buses {
        bus.devices.retain(|device| chosen.contains(&device.name));
    }
    status.buses.retain(|bus| !bus.devices.is_empty());
    let online = status.devices().filter(|device| device.online == Some(true)).count();
    status.summary = format!("{online} of {} online", counted(chosen.len(), "device"));
    Ok(())
}

/// The gravest first, and among equals the oldest.
fn alarms(status: &Status) -> Table {
    let mut standing = Vec::new();
    for device in status.devices() {
        standing.extend(device.alarms.iter().map(|alarm| (&device.name, alarm)));
    }
    standing.sort_by_key(|(_, alarm)| (Reverse(alarm.severity), alarm.since));
    let mut table = Table::new(&["SEVERITY", "SINCE", "DEVICE", "ALARM"]);
    for (device, alarm) in standing {
        table.row(&[&alarm.severity.name(), &local(alarm.since), device, &alarm.words]);
    }
    table
}

fn local(time: Timestamp) -> String {
    TimeZone::system().to_datetime(time).strftime("%Y-%m-%d %H:%M:%S").to_string()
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
    let since = device.offline_since.map(|time| format!(", since {}", local(time)));
    state + &since.unwrap_or_default() + if device.tracing { " (traced)" } else { "" }
}
