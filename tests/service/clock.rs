//! A clock that is not set, and then steps. libfaketime shows it to one process alone.

use std::fs;

use jiff::Timestamp;
use serde_json::Value;

use crate::support::{Daemon, Output};
use crate::wrong_clock::{in_1970, set_clock};
use crate::{event_site, log_events};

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
