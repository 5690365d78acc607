//! Metrics, the API and the token.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::client::request;
use crate::gateway::{Gateway, five_devices, small_meter};
use crate::support::{Output, PATIENCE, eventually};

const VOLTAGE: &str = r#"device="meter",point="voltage",unit="V"} 230.1"#;

fn wait_for_metric(gateway: &Gateway, part: &str) -> String {
    eventually(part, || Some(gateway.get("/metrics")).filter(|text| text.contains(part)))
}

#[test]
fn the_values_of_a_silent_device_leave_the_metrics_and_go_stale_in_the_api() {
    let (wire, buses) = small_meter();
    let gateway = Gateway::polling(&buses);
    assert!(wait_for_metric(&gateway, VOLTAGE).contains("} 18446744073709551615\n"));

    wire.device(1, |meter| meter.online = false);
    let meter = eventually("the meter to be offline", || {
        Some(gateway.json("/api/devices/meter")).filter(|meter| meter["online"] == false)
    });
    assert!(!gateway.get("/metrics").contains("point="));
    assert_eq!(meter["values"]["voltage"]["quality"], "stale");
    assert_eq!(meter["values"]["voltage"]["value"], 230.1);
    assert!(meter["errors"]["timeout"].as_u64().unwrap() > 0);

    wire.device(1, |meter| meter.online = true);
    wait_for_metric(&gateway, VOLTAGE);
}

#[test]
fn a_stream_follows_a_reload_and_does_not_hold_up_the_end() {
    let (_wire, buses) = small_meter();
    let mut gateway = Gateway::polling(&buses);
    let mut socket = TcpStream::connect(gateway.address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(b"GET /api/stream?kind=values HTTP/1.0\r\n\r\n").unwrap();
    let mut lines = BufReader::new(socket).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains(r#""device":"meter","values":{"voltage":230.1,"#)));

    gateway.site.set_config(&Gateway::config(&buses.replace("meter", "renamed"), "listen = 0"));
    gateway.daemon.signal(Signal::SIGHUP);
    eventually("the new name", || lines.next().unwrap().contains("renamed").then_some(()));
    assert!(!wait_for_metric(&gateway, &VOLTAGE.replace("meter", "renamed")).contains("\"meter\""));
    gateway.daemon.stop();
}

#[test]
fn a_token_from_a_file_guards_the_metrics_and_stays_out_of_the_log() {
    let (_wire, buses) = small_meter();
    let site = Gateway::site(&buses, "listen = 0\ntoken_file = 'token'").with("token", "hunter2\n");
    let gateway = Gateway::start(site);
    let status = |headers| request(gateway.address, "GET /metrics", headers, "").0;
    assert_eq!((status(""), status("Authorization: Bearer hunter2\r\n")), (401, 200));
    assert_eq!(gateway.get("/healthz"), "ok\n");
    assert!(!gateway.daemon.log().contains("hunter2"));
}

#[test]
fn check_warns_of_an_open_listener() {
    let (_wire, buses) = small_meter();
    Gateway::site(&buses, "listen = '0.0.0.0:9502'").run("check").expect(0, &["without a token"]);
}

#[test]
#[ignore = "needs promtool: run tests/run.sh"]
fn promtool_accepts_the_metrics_of_all_five_models() {
    let (_wire, buses) = five_devices();
    let gateway = Gateway::polling(&buses);
    for name in ["regulator", "room", "feeder", "incomer", "capacitors"] {
        wait_for_metric(&gateway, &format!("device=\"{name}\",point="));
    }
    wait_for_metric(&gateway, r#"point="voltage_harmonic",order="11",unit="%"} 1.7"#);
    wait_for_metric(&gateway, r#"point="ups.output_voltage_l1",ups="1",unit="V"}"#);
    gateway.site.write("scrape", &wait_for_metric(&gateway, r#"point="mode",text="#));
    let scrape = File::open(gateway.site.path("scrape")).unwrap();
    let verdict = Output::of(Command::new("promtool").args(["check", "metrics"]).stdin(scrape));
    assert_eq!(verdict.expect(0, &[]).stderr, "");
}
