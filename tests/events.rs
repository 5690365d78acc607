//! Events across restarts, crashes and a store in trouble. Their order is tested on simulated time.
#![cfg(test)]

mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use nix::sys::signal::Signal;
use serde_json::json;
use support::{Records, Site, Wire, device, models};

fn meter() -> (Wire, Site) {
    let wire = Wire::tcp([(1, models::meter())]);
    let site = Site::new(
        &(wire.bus("b") + &device("feeder", "harmonic-meter", 1) + "points = ['frequency']"),
    );
    (wire, site)
}

/// Fills the log with this many records, newest first.
fn log_up_to(wire: &Wire, count: u16) {
    let records = (0..count).rev().flat_map(|second| [0x0102, 26, 12, 19, 8, 0, second]);
    wire.device(1, |meter| {
        meter.set(1024, &[count].into_iter().chain(records).collect::<Vec<_>>())
    });
}

fn seconds(records: &Records) -> Vec<u16> {
    records
        .of("event", "feeder")
        .iter()
        .map(|event| event["data"]["time"].as_str().unwrap()[17..].parse().unwrap())
        .collect()
}

#[test]
fn events_are_published_once_logged_in_words_and_listed() {
    let (wire, site) = meter();
    log_up_to(&wire, 2);
    let mut daemon = site.start();
    daemon.wait_for_log("feeder: event: soe at 2026-12-19T08:00:01: source input_2, state on");
    log_up_to(&wire, 3);
    daemon.wait_until("a third event", |records| seconds(records).len() == 3);
    site.run("events feeder").expect(0, &["soe at 2026-12-19T08:00:02"]);
    let first_run = daemon.stop();
    let event = first_run.of("event", "feeder")[0];
    assert_eq!(
        (&event["name"], &event["data"]),
        (
            &json!("soe"),
            &json!({"source": "input_2", "state": "on", "time": "2026-12-19T08:00:00"})
        )
    );
    assert_eq!(seconds(&first_run), [0, 1, 2]);

    log_up_to(&wire, 5);
    assert_eq!(seconds(&site.once()), [3, 4]);
    assert!(seconds(&site.once()).is_empty());
    assert_eq!(seconds(&site.run("events --json").records()), [0, 1, 2, 3, 4]);
    assert_eq!(seconds(&site.run("events --json --limit 1").records()), [4]);
}

#[test]
fn a_kill_at_any_moment_loses_no_event_and_a_repeat_has_the_same_id() {
    let (wire, site) = meter();
    let mut all = Records::default();
    for round in 1..=25 {
        log_up_to(&wire, 2 * round);
        let mut daemon = site.start();
        daemon.wait_for_log("started");
        std::thread::sleep(std::time::Duration::from_millis(u64::from(round) * 3));
        daemon.end_with(Signal::SIGKILL);
        all.0.extend(daemon.records().0);
    }
    all.0.extend(site.once().0);
    let mut ids: BTreeMap<u16, BTreeSet<&str>> = BTreeMap::new();
    for (second, event) in seconds(&all).into_iter().zip(all.of("event", "feeder")) {
        ids.entry(second).or_default().insert(event["id"].as_str().unwrap());
    }
    assert_eq!(ids.keys().copied().collect::<Vec<_>>(), (0..50).collect::<Vec<_>>());
    assert!(ids.values().all(|ids| ids.len() == 1));
}

#[test]
fn a_damaged_store_is_set_aside_and_events_keep_their_ids() {
    let (wire, site) = meter();
    log_up_to(&wire, 1);
    let id = |records: Records| records.of("event", "feeder")[0]["id"].clone();
    let first = id(site.once());
    let mut damaged = fs::read(site.path("state/pollgate.db")).unwrap();
    damaged[4096..].fill(0xA5);
    fs::write(site.path("state/pollgate.db"), &damaged).unwrap();

    assert_eq!(id(site.run("run --once").expect(0, &["damaged"]).records()), first);
    let mut files = fs::read_dir(site.path("state")).unwrap().map(|entry| entry.unwrap().path());
    assert_eq!(
        fs::read(files.find(|path| path.to_string_lossy().contains("damaged")).unwrap()).unwrap(),
        damaged
    );
}

#[test]
fn a_store_from_a_newer_version_is_left_untouched_while_polling_goes_on() {
    let (wire, site) = meter();
    site.once();
    let path = site.path("state/pollgate.db");
    rusqlite::Connection::open(&path).unwrap().execute_batch("PRAGMA user_version = 99").unwrap();
    let newer = fs::read(&path).unwrap();
    log_up_to(&wire, 1);
    let output = site.run("run --once").expect(0, &["newer pollgate", "\"frequency\""]);
    assert_eq!(
        (seconds(&output.records()), output.stderr.matches("newer pollgate").count()),
        (vec![0], 1)
    );
    site.run("events").expect(1, &["newer pollgate"]);
    assert_eq!(fs::read(&path).unwrap(), newer);
}

#[test]
fn two_devices_that_log_the_same_record_give_two_events() {
    let trip = models::breaker().with(0x1A, &[0x1006, 0x2315, 0x2459]);
    let wire = Wire::tcp([(1, trip.clone()), (2, trip)]);
    let records = Site::new(
        &(wire.bus("b") + &device("one", "breaker-2h", 1) + &device("two", "breaker-2h", 2)),
    )
    .once();
    let [one, two] = ["one", "two"].map(|name| records.of("event", name)[0]);
    assert!(
        one["id"] != two["id"]
            && one["data"] == two["data"]
            && one["data"]["time"] == "2010-06-23T15:24:59"
    );
}

#[test]
fn a_store_of_format_1_opens_whole() {
    let (wire, site) = meter();
    fs::create_dir(site.path("state")).unwrap();
    let store = rusqlite::Connection::open(site.path("state/pollgate.db")).unwrap();
    store.execute_batch(include_str!("stored/format-1.sql")).unwrap();
    log_up_to(&wire, 2);
    let records = site.once();
    assert_eq!(
        (seconds(&records), &records.of("write", "feeder")[0]["new"]),
        (vec![1], &json!(200))
    );
    site.run("events --json")
        .expect(0, &[r#""time":"2026-12-19T08:00:01.000Z","device":"feeder","id":"stored-1""#]);
}

#[test]
fn a_meter_that_takes_60_registers_at_most_gives_its_12_events() {
    let (wire, site) = meter();
    wire.device(1, |meter| (meter.max_read, meter.silent_on_error) = (60, false));
    log_up_to(&wire, 12);
    assert_eq!(seconds(&site.once()), (0..12).collect::<Vec<_>>());
}

#[test]
fn a_count_that_reads_0_for_one_run_repeats_no_event() {
    let (wire, site) = meter();
    log_up_to(&wire, 2);
    assert_eq!(seconds(&site.once()), [0, 1]);
    wire.device(1, |meter| meter.set(1024, &[0]));
    assert!(seconds(&site.once()).is_empty());
    log_up_to(&wire, 3);
    assert_eq!(seconds(&site.once()), [2]);
}

#[test]
fn a_log_that_cannot_be_read_whole_is_not_cleared() {
    let wire = Wire::tcp([(1, models::meter())]);
    let config = wire.bus("b") + &device("feeder", "harmonic-meter", 1);
    let site = Site::new(&(config + "writable = ['clear_events']"));
    log_up_to(&wire, 3);
    wire.device(1, |meter| {
        meter.silent_on_error = false;
        meter.holding.remove(&1040);
    });
    site.run("command feeder clear_events --yes").expect(1, &["unread events would be lost"]);
    assert!(wire.device(1, |meter| meter.write_requests().is_empty()));
}

#[test]
fn an_event_found_while_the_store_is_locked_is_stored_later_under_the_same_id() {
    let (wire, site) = meter();
    log_up_to(&wire, 1);
    let mut daemon = site.start();
    daemon.wait_until("the first event", |records| seconds(records).len() == 1);
    let store = rusqlite::Connection::open(site.path("state/pollgate.db")).unwrap();
    store.busy_timeout(std::time::Duration::from_secs(10)).unwrap();
    store.execute_batch("BEGIN IMMEDIATE").unwrap();
    log_up_to(&wire, 2);
    daemon.wait_until("the second event", |records| seconds(records).len() == 2);
    drop(store);
    log_up_to(&wire, 3);
    daemon.wait_until("the third event", |records| seconds(records).contains(&2));
    let published = daemon.stop();
    let ids = |records: &Records| -> BTreeSet<String> {
        records.of("event", "feeder").iter().map(|event| event["id"].to_string()).collect()
    };
    let stored = site.run("events --json").records();
    assert_eq!((seconds(&stored), ids(&stored)), (vec![0, 1, 2], ids(&published)));
    assert!(seconds(&site.once()).is_empty());
}
