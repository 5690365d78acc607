//! A clock that is not set, and then steps. libfaketime shows it to one process alone.

use std::fs;
use std::process::Command;

use jiff::Timestamp;
use serde_json::Value;

use crate::support::{Daemon, Output, Site};
use crate::{event_site, log_events};

fn set_clock(site: &Site, offset_seconds: i64) {
    site.write("clock.new", &format!("{offset_seconds:+}\n"));
    fs::rename(site.path("clock.new"), site.path("clock")).unwrap();
}

fn in_1970(site: &Site, args: &[&str]) -> Command {
    set_clock(site, 3600 - Timestamp::now().as_second());
    let mut folders = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let library = folders.find_map(|folder| {
        Some(folder.join("faketime/libfaketimeMT.so.1")).filter(|path| path.exists())
    });
    let mut command = site.command(args);
    command.env("LD_PRELOAD", library.expect("libfaketime is not installed"));
    command.env("FAKETIME_TIMESTAMP_FILE", site.path("clock"));
    command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    command
}

#[track_caller]
fn assert_corrected(record: &Value, start: Timestamp, end: Timestamp) {
    let time: Timestamp = record["time"].as_str().unwrap().parse().unwrap();
    assert!(start <= time && time <= end && record.get("clock_unset").is_none(), "{record}");
}

#[test]
#[ignore = "needs libfaketime: run tests/run.sh"]
fn what_leaves_before_the_step_is_marked_and_what_is_stored_is_corrected_for_good() {
    let ((wire, site), start) = (event_site(""), Timestamp::now());
    log_events(&wire, 1);
    let mut daemon = Daemon::spawn(&mut in_1970(&site, &["run"]));
    daemon.wait_for_log("the clock is not set");
    daemon.wait_until("an event", |records| !records.of("event", "feeder").is_empty());
    site.run("command feeder set_clock --yes").expect(2, &["clock is not set"]);
    assert!(wire.device(1, |meter| meter.write_requests().is_empty()));
    site.run("events").expect(0, &["1970-01-0", "(clock unset)"]);
    for record in daemon.records().0 {
        assert!(record["clock_unset"].is_string(), "{record}");
    }

    let step = Timestamp::now();
    set_clock(&site, 0);
    daemon.wait_for_log("the clock has stepped");
    let stored = site.run("events --json").records().0;
    assert_eq!(stored.len(), 2);
    stored.iter().for_each(|record| assert_corrected(record, start, step));
    let store = rusqlite::Connection::open(site.path("state/pollgate.db")).unwrap();
    crate::eventually("the rows to be corrected", || {
        let sql = "SELECT min(time_ms) FROM journal";
        let oldest: i64 = store.query_row(sql, [], |row| row.get(0)).ok()?;
        (oldest >= start.as_millisecond()).then_some(())
    });
    daemon.stop();
}

#[test]
#[ignore = "needs libfaketime: run tests/run.sh"]
fn a_step_while_the_daemon_is_down_corrects_what_it_had_stored() {
    let ((wire, site), start) =
        (event_site("[output.jsonl]\npath = '/dev/full'\n"), Timestamp::now());
    log_events(&wire, 1);
    Output::of(&mut in_1970(&site, &["run", "--once"])).expect(0, &["the clock is not set"]);
    let step = Timestamp::now();
    let config = fs::read_to_string(site.path("pollgate.toml")).unwrap();
    site.write("pollgate.toml", &config.replace("/dev/full", "-"));
    assert_corrected(site.once().of("event", "feeder")[0], start, step);
}
