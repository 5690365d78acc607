//! The real binary as a service: under a manager, reloaded, with failing outputs, and as shipped.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod clock;
mod disk;
mod journal;
mod links;
mod night;
mod notify;
mod pipes;
mod reload;
mod rotation;
mod shipped;
mod state;
#[path = "../support/mod.rs"]
mod support;
#[path = "../support/clock.rs"]
mod wrong_clock;

use std::fs;
use std::process::Command;

use serde_json::Value;
use support::{Daemon, Device, Records, Site, Wire, device, eventually, models};

const PROFILE: &str = "name = 'meter'\n[[point]]\nname = 'voltage'\naddress = 0\n";

fn meter(voltage: u16) -> Device {
    Device::default().with(0, &[voltage])
}

/// A device section for a [`meter`].
fn metered(name: &str, unit: u8) -> String {
    device(name, "meter.toml", unit) + "interval = '50ms'\n"
}

fn site(config: &str) -> Site {
    Site::new(config).with("meter.toml", PROFILE)
}

/// Polls `feeder`, a meter with an event log and a clock that may be set.
fn event_site(outputs: &str) -> (Wire, Site) {
    let wire = Wire::tcp([(1, models::meter())]);
    let feeder = device("feeder", "harmonic-meter", 1);
    let keys = "points = ['frequency']\nwritable = ['set_clock']\n";
    let site = Site::new(&(wire.bus("b") + &feeder + keys + outputs));
    (wire, site)
}

/// Gives that meter's log this many records, a second apart.
fn log_events(wire: &Wire, count: u16) {
    let records = (0..count).rev().flat_map(|second| [0x0102, 26, 12, 19, 8, 0, second]);
    let words: Vec<_> = [count].into_iter().chain(records).collect();
    wire.device(1, |meter| meter.set(1024, &words));
}

/// Runs `command` as `"$@"` of a shell script, which is started by `launcher` if there is one.
fn scripted(launcher: &[&str], script: &str, command: &Command) -> Command {
    let words = [launcher, &["sh", "-c", script, "sh"]].concat();
    let mut shell = Command::new(words[0]);
    shell.args(&words[1..]).arg(command.get_program()).args(command.get_args());
    shell.env_remove("NOTIFY_SOCKET").env_remove("JOURNAL_STREAM");
    shell
}

/// A device's entry in `status --json`, or `Null` while the daemon does not answer.
fn status_of(site: &Site, device: &str) -> Value {
    let status: Value = serde_json::from_str(&site.run("status --json").stdout).unwrap_or_default();
    let buses = status["buses"].as_array().into_iter().flatten();
    let mut devices = buses.flat_map(|bus| bus["devices"].as_array().unwrap());
    devices.find(|entry| entry["name"] == device).cloned().unwrap_or_default()
}

/// Waits for more polls by the daemon's own count, for tests that cannot see its records.
fn wait_for_counted_polls(site: &Site, device: &str, more: u64) {
    let polls = || status_of(site, device)["polls"].as_u64();
    let so_far = eventually("the daemon to answer", polls);
    eventually("more polls", || polls().filter(|&now| now >= so_far + more));
}

/// The whole lines of a file so far.
fn records_in(site: &Site, file: &str) -> Records {
    let text = fs::read_to_string(site.path(file)).unwrap_or_default();
    Records::parse(text.split_inclusive('\n').filter(|line| line.ends_with('\n')))
}

fn wait_for_values_in(site: &Site, file: &str, device: &str) {
    let has_values = || !records_in(site, file).of("values", device).is_empty();
    eventually(&format!("values in {file}"), || has_values().then_some(()));
}

#[track_caller]
fn assert_logged_once(daemon: &Daemon, part: &str) {
    assert_eq!(daemon.log().matches(part).count(), 1, "`{part}`");
}
