//! History and the filter of JSON lines, through the real binary.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "http/client.rs"]
mod client;
mod support;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::{Device, Site, Wire, device, eventually, free_port};

const PROFILE: &str = "name = 'meter'
point = [
  { name = 'voltage', address = 0, scale = 0.1, unit = 'V' },
  { name = 'current', address = 1, unit = '=A' },
]";

fn config(wire: &Wire, rest: &str) -> String {
    format!("{}{}interval = '50ms'\n{rest}", wire.bus("b"), device("m", "meter.toml", 1))
}

fn metered(rest: &str) -> (Wire, Site) {
    let wire = Wire::tcp([(1, Device::default().with(0, &[2301, 5]))]);
    let site = Site::new(&config(&wire, rest)).with("meter.toml", PROFILE);
    (wire, site)
}

/// The lowest minimum, the highest maximum and the last value.
fn extremes(steps: &[Value]) -> [f64; 3] {
    let each = |key: &'static str| steps.iter().map(move |step| step[key].as_f64().unwrap());
    [each("min").reduce(f64::min), each("max").reduce(f64::max), each("last").next_back()]
        .map(Option::unwrap)
}

fn voltages(site: &Site) -> Vec<Value> {
    let output = site.run("history m volt* --json").expect(0, &[]);
    output.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_dip_shows_with_the_daemon_over_http_and_after_a_stop() {
    let address = std::net::SocketAddr::from(([127, 0, 0, 1], free_port()));
    let (wire, site) = metered(&format!("[output.history]\n[output.http]\nlisten = '{address}'\n"));
    let mut daemon = site.start();
    daemon.wait_for_value("m", "voltage", 230.1);
    for (register, volts) in [(1805, 180.5), (2299, 229.9)] {
        wire.device(1, |meter| meter.set(0, &[register]));
        daemon.wait_for_value("m", "voltage", volts);
    }
    let expected = [180.5, 230.1, 229.9];
    eventually("the dip", || (extremes(&voltages(&site)) == expected).then_some(()));

    daemon.wait_for_log("status page at");
    let get = |query: &str| client::request(address, &format!("GET /api/history?{query}"), "", "");
    let reply: Value = serde_json::from_str(&get("device=m&point=voltage&since=30d").1).unwrap();
    assert_eq!([&reply["step_seconds"], &reply["series"][0]["unit"]], [&json!(3600), &json!("V")]);
    assert_eq!(extremes(reply["series"][0]["steps"].as_array().unwrap()), expected);
    assert_eq!(get("device=x&point=voltage").0, 404);
    assert_eq!(get("device=m&point=voltage&until=3h").0, 200);
    for bad in ["since=soon", "step=1s", "since=1h&until=2h", "since=90d&step=1m"] {
        assert_eq!(get(&format!("device=m&point=voltage&{bad}")).0, 400, "{bad}");
    }
    daemon.stop();

    assert_eq!(extremes(&voltages(&site)), expected);
    site.run("history m voltage --since 2h").expect(0, &["m: voltage in V", "MEAN", "180.5 ┤"]);
    site.run("history m current --csv")
        .expect(0, &["time,point,min,mean,max,last", ",current,5,5,5,5,'=A,1\n"]);
    site.run("history m voltage --until 3h").expect(0, &["no readings in this time"]);
    site.run("history m votlage").expect(2, &["voltage"]);
    site.run("history x voltage").expect(2, &["no device `x`"]);
}

#[test]
fn a_stop_waits_for_a_file_that_is_busy() {
    let (_wire, site) = metered("[output.history]\n");
    let mut daemon = site.start();
    daemon.wait_for_value("m", "voltage", 230.1);
    let path = site.path("state/history.db");
    eventually("the file", || path.exists().then_some(()));
    let backup = rusqlite::Connection::open(path).unwrap();
    eventually("its tables", || backup.execute_batch("SELECT * FROM series").ok());
    backup.execute_batch("BEGIN EXCLUSIVE").unwrap();
    daemon.signal(Signal::SIGTERM);
    std::thread::sleep(std::time::Duration::from_secs(3));
    drop(backup);
    assert_eq!(daemon.wait_for_exit(), Some(0));
    assert_eq!(extremes(&voltages(&site)), [230.1; 3]);
}

#[test]
fn a_corrected_scale_is_shown_apart() {
    let (wire, site) = metered("[output.history]\n");
    site.once();
    site.set_config(&config(&wire, "override.voltage.scale = 0.01\n[output.history]\n"));
    site.once();
    let steps: Vec<_> =
        voltages(&site).iter().map(|step| json!([step["scale"], step["max"]])).collect();
    assert!(
        steps.contains(&json!(["0.1", 230.1])) && steps.contains(&json!(["0.01", 23.01])),
        "{steps:?}"
    );
    site.run("history m voltage").expect(0, &["with scale 0.1,", "with scale 0.01,"]);
}

#[test]
fn a_reload_turns_history_on_and_off() {
    let address = std::net::SocketAddr::from(([127, 0, 0, 1], free_port()));
    let http = format!("[output.http]\nlisten = '{address}'\n");
    let (wire, site) = metered(&http);
    site.run("history m voltage").expect(1, &["history is off"]);
    assert!(!site.path("state").exists());
    let mut daemon = site.start();
    daemon.wait_for_log("status page at");
    for (history, expected) in
        [("[output.history]\n", "\"last\":230.1"), ("", "\"history\":\"off\"")]
    {
        site.set_config(&config(&wire, &format!("{history}{http}")));
        daemon.signal(Signal::SIGHUP);
        let get = || client::request(address, "GET /api/history?device=m&point=voltage", "", "").1;
        eventually(expected, || get().contains(expected).then_some(()));
    }
    daemon.stop();
    assert_eq!(extremes(&voltages(&site)), [230.1; 3]);
}

#[test]
fn json_lines_can_hold_only_what_has_changed() {
    let filter =
        "[output.jsonl]\nonly_changes = true\ndeadband = { voltage = 1 }\nheartbeat = '1h'\n";
    let (wire, site) = metered(filter);
    let mut daemon = site.start();
    daemon.wait_for_value("m", "voltage", 230.1);
    wire.device(1, |meter| meter.set(0, &[2305, 6]));
    daemon.wait_for_value("m", "current", 6);
    wire.device(1, |meter| meter.set(0, &[2315]));
    daemon.wait_for_value("m", "voltage", 231.5);
    let records = daemon.stop();
    assert_eq!(records.history("m", "voltage"), [230.1, 231.5]);
    assert_eq!(records.of("values", "m").len(), 3);
}
