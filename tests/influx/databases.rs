//! What real databases make of the lines.

use std::collections::BTreeSet;

use jiff::Timestamp;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::clock::{in_1970, set_clock};
use crate::server::{Product, Server};
use crate::support::{Daemon, Records, eventually};
use crate::{PROFILE, Plant};

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Sample {
    millisecond: i64,
    count: i64,
}

fn sample(time: &Value, count: &Value) -> Sample {
    Sample { millisecond: time.as_i64().unwrap(), count: count.as_f64().unwrap() as i64 }
}

fn polled(records: &Records) -> BTreeSet<Sample> {
    let of = |record: &Value| {
        let time: Timestamp = record["time"].as_str().unwrap().parse().unwrap();
        sample(&time.as_millisecond().into(), &record["values"]["count"])
    };
    records.of("values", "meter").into_iter().map(of).collect()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn in_influxdb(server: &Server) -> BTreeSet<Sample> {
    let series = server.query("SELECT count FROM pollgate");
    items(&series["values"]).map(|row| sample(&row[0], &row[1])).collect()
}

fn in_victoria_metrics(server: &Server) -> BTreeSet<Sample> {
    let mut samples = BTreeSet::new();
    for series in server.export("pollgate_count") {
        let pairs = items(&series["timestamps"]).zip(items(&series["values"]));
        samples.extend(pairs.map(|(time, count)| sample(time, count)));
    }
    samples
}

#[test]
#[ignore = "needs influxdb: run tests/run.sh"]
fn influxdb_has_no_gap_after_a_late_database_a_kill_and_a_restart() {
    let mut server = Server::running(Product::InfluxDb);
    let plant = Plant::new("meter", PROFILE, &server.url_key());
    let mut daemon = plant.site.start();
    daemon.wait_for_log("database not found");
    server.query("CREATE DATABASE site");
    daemon.wait_for_log("writing to InfluxDB");
    daemon.wait_for_polls("meter", "count", 10);
    server.kill();
    daemon.wait_for_log("Connection refused");
    assert_ne!(plant.site.run("write meter count 1 --yes").code, 0);
    let mut expected = polled(&daemon.stop());

    let daemon = plant.site.start();
    daemon.wait_for_polls("meter", "count", 10);
    server.start();
    expected.extend(polled(&daemon.records()));
    eventually("every poll", || in_influxdb(&server).is_superset(&expected).then_some(()));
    let writes = server.query("SELECT count, target, outcome FROM pollgate_write");
    assert_eq!(items(&writes["values"]).map(|row| &row[2]).collect::<Vec<_>>(), ["count"]);
    assert_eq!(server.query("SELECT online FROM pollgate_status")["values"][0][1], true);
}

#[test]
#[ignore = "needs victoria-metrics: run tests/run.sh"]
fn victoria_metrics_gets_all_that_it_had_not_acknowledged_when_killed() {
    let mut server = Server::running(Product::VictoriaMetrics);
    let plant = Plant::new("meter", PROFILE, &server.url_key());
    let daemon = plant.site.start();
    eventually("a first poll", || in_victoria_metrics(&server).pop_first());
    // It acknowledges before it saves, so only what comes after this point is promised.
    daemon.signal(Signal::SIGSTOP);
    let killed = Timestamp::now().as_millisecond();
    server.kill();
    daemon.signal(Signal::SIGCONT);
    daemon.wait_for_polls("meter", "count", 30);
    server.start();
    let mut expected = polled(&daemon.records());
    expected.retain(|sample| sample.millisecond > killed);
    assert!(expected.len() >= 20);
    eventually("every poll", || in_victoria_metrics(&server).is_superset(&expected).then_some(()));
}

#[test]
#[ignore = "needs influxdb and victoria-metrics: run tests/run.sh"]
fn both_databases_read_odd_names_alike() {
    const ODD: &str = r#"name = 'odd'
point = [
  { name = 'time', address = 0, scale = 0.1 },
  { name = 'a b,c="d\', address = 1 },
]"#;
    let (device, tag) = ("щит \"1\", a=b\\c\\,\n\\", "щит \"1\", a=b\\c%5C,%0A%5C");
    let field = "a b,c=%22d%5C";

    let influx = Server::running(Product::InfluxDb);
    influx.query("CREATE DATABASE site");
    Plant::new(device, ODD, &influx.url_key()).site.once();
    let series = influx.query("SELECT * FROM pollgate GROUP BY *");
    assert_eq!(series["tags"], json!({ "gateway": "plant", "device": tag }));
    assert_eq!(series["columns"], json!(["time", field, "time_"]));
    assert_eq!(series["values"][0][2], 230.1);

    let victoria = Server::running(Product::VictoriaMetrics);
    Plant::new(device, ODD, &victoria.url_key()).site.once();
    let all = eventually("both", || {
        Some(victoria.export("pollgate_[at].*")).filter(|all| all.len() == 2)
    });
    assert!(all.iter().all(|series| series["metric"]["device"] == tag), "{all:?}");
    assert!(all.iter().any(|series| series["metric"]["__name__"] == format!("pollgate_{field}")));
}

#[test]
#[ignore = "needs influxdb: run tests/run.sh"]
fn lines_with_a_type_conflict_wait_until_it_is_mended() {
    let server = Server::running(Product::InfluxDb);
    server.query("CREATE DATABASE site");
    server.post("/write?db=site", &["--data-binary", "pollgate voltage=\"high\""]).unwrap();
    let plant = Plant::new("meter", PROFILE, &server.url_key());
    let daemon = plant.site.start();
    daemon.wait_for_log("field type conflict");
    daemon.wait_for_log("it begins `pollgate,gateway=plant,device=meter voltage=230.1");
    assert_eq!(server.query("SELECT online FROM pollgate_status")["values"][0][1], true);
    let expected = polled(&daemon.records());
    // InfluxDB 1.6 remembers a field's type even when its measurement is dropped.
    server.query("DROP DATABASE site; CREATE DATABASE site");
    eventually("every poll", || in_influxdb(&server).is_superset(&expected).then_some(()));
}

#[test]
#[ignore = "needs victoria-metrics and libfaketime: run tests/run.sh"]
fn victoria_metrics_keeps_nothing_at_the_time_of_an_unset_clock() {
    let (server, start) = (Server::running(Product::VictoriaMetrics), Timestamp::now());
    let plant = Plant::new("meter", PROFILE, &server.url_key());
    let mut command = in_1970(&plant.site, &["run"]);
    // A stale date, which is within the database's retention period.
    let stale: Timestamp = "2025-06-01T00:00:00Z".parse().unwrap();
    set_clock(&plant.site, stale.as_second() - start.as_second());
    let daemon = Daemon::spawn(&mut command);
    daemon.wait_for_log("the database drops lines that seem so old");
    daemon.wait_for_polls("meter", "count", 10);
    set_clock(&plant.site, 0);
    let samples = eventually("the polls", || {
        Some(in_victoria_metrics(&server))
            .filter(|all| all.last().is_some_and(|last| last.millisecond > start.as_millisecond()))
    });
    assert!(samples.iter().all(|sample| sample.millisecond > start.as_millisecond()));
}

#[test]
#[ignore = "needs influxdb, victoria-metrics and libfaketime: run tests/run.sh"]
fn lines_that_would_be_dropped_as_too_old_wait_for_the_clock() {
    for product in [Product::InfluxDb, Product::VictoriaMetrics] {
        let (server, start) = (Server::running(product), Timestamp::now().as_millisecond());
        let held = if product == Product::InfluxDb {
            server.query("CREATE DATABASE site WITH DURATION 30d");
            in_influxdb
        } else {
            in_victoria_metrics
        };
        let plant = Plant::new("meter", PROFILE, &server.url_key());
        let daemon = Daemon::spawn(&mut in_1970(&plant.site, &["run"]));
        daemon.wait_for_log("the database drops lines that seem so old");
        daemon.wait_for_polls("meter", "count", 10);
        let counts = |samples: &BTreeSet<Sample>| samples.iter().map(|s| s.count).collect();
        let expected: BTreeSet<i64> = counts(&polled(&daemon.records()));
        set_clock(&plant.site, 0);
        let samples = eventually("every poll", || {
            Some(held(&server)).filter(|samples| expected.is_subset(&counts(samples)))
        });
        let since_start = start..=Timestamp::now().as_millisecond();
        assert!(samples.iter().all(|sample| since_start.contains(&sample.millisecond)));
    }
}
