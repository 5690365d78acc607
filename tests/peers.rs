//! Modbus peers that this project did not write: pymodbus as a server, and mbpoll as a client.
#![allow(clippy::unwrap_used, clippy::expect_used)]

#[path = "peers/simulator.rs"]
mod simulator;
mod support;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::json;
use simulator::Simulator;
use support::{Output, Site, device};

const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/venv/bin/python");
const SERVER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/server.py");

const PROFILE: &str = "name = 'peer'
point = [
  { name = 'relay', table = 'coil', address = 7, count = 2, writable = true },
  { name = 'contact', table = 'discrete', address = 8, count = 2 },
  { name = 'voltage', address = 100, scale = 0.1, writable = true, range = [0, 4000] },
  { name = 'power', address = 101, type = 'i32', writable = true, range = [-99999, 99999] },
  { name = 'float', address = 103, type = 'f32' },
  { name = 'counter', address = 105, type = 'u64' },
  { name = 'model', address = 109, type = 'string', length = 3 },
  { name = 'missing', address = 500 },
  { name = 'temperature', table = 'input', address = 100, type = 'i16', scale = 0.1 },
  { name = 'double', table = 'input', address = 101, type = 'f64' },
]";

/// `link` is the bus's key in the config.
fn use_pymodbus(link: &str, framing: &str, line: &str) {
    let mut command = Command::new(PYTHON);
    command.args([SERVER, link, framing]).stdin(Stdio::piped()).stdout(Stdio::piped());
    // The server ends when its standard input closes, so also if this test fails.
    let mut server = command.spawn().expect("tests/run.sh installs pymodbus");
    let address = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let bus = format!(
        "[[bus]]\nname = 'b'\n{link} = '{address}'\nframing = '{framing}'\n{line}\ntimeout = '10s'\n"
    );
    let site = Site::new(
        &(bus + &device("peer", "peer.toml", 17) + "writable = ['relay.*', 'voltage', 'power']"),
    )
    .with("peer.toml", PROFILE);
    let mut readings = site.once().latest("peer");
    for write in ["relay.1 true", "voltage 231.5", "power 70000"] {
        site.run(&format!("write peer {write} --yes")).expect(0, &["confirmed"]);
    }
    let written = site.once();
    let written = ["relay.1", "voltage", "power"].map(|point| written.value("peer", point));
    assert_eq!(written, [json!(true), json!(231.5), json!(70000)]);
    assert!(server.wait().unwrap().success());

    let refusal = "refused: illegal address (exception 02)";
    assert_eq!(readings.remove("missing"), Some(Err(refusal.into())));
    let values: serde_json::Value =
        readings.into_iter().map(|(name, value)| (name, value.unwrap())).collect();
    let expected = json!({
        "relay.1": false, "relay.2": true, "contact.1": false, "contact.2": true,
        "voltage": 230.1, "power": -775, "float": -12.5, "counter": u64::MAX, "model": "PEER-1",
        "temperature": -5.2, "double": 0.1,
    });
    assert_eq!(values, expected);
}

#[test]
#[ignore = "needs pymodbus: run tests/run.sh"]
fn pymodbus_is_read_and_written_over_tcp() {
    use_pymodbus("tcp", "tcp", "");
}

#[test]
#[ignore = "needs pymodbus: run tests/run.sh"]
fn pymodbus_is_read_and_written_with_rtu_over_tcp() {
    use_pymodbus("rtu_over_tcp", "rtu", "");
}

#[test]
#[ignore = "needs pymodbus: run tests/run.sh"]
fn pymodbus_is_read_and_written_on_a_serial_line() {
    use_pymodbus("serial", "rtu", "");
}

#[test]
#[ignore = "needs pymodbus: run tests/run.sh"]
fn pymodbus_is_read_and_written_in_ascii() {
    use_pymodbus("serial", "ascii", "");
    use_pymodbus("serial", "ascii", "data_bits = 7\nparity = 'even'");
    use_pymodbus("tcp", "ascii", "");
}

#[test]
#[ignore = "needs pymodbus: run tests/run.sh"]
fn pymodbus_is_read_and_written_over_udp() {
    for framing in ["tcp", "rtu", "ascii"] {
        use_pymodbus("udp", framing, "");
    }
}

#[test]
fn the_simulator_is_polled_scanned_and_probed_on_each_link() {
    for (served, key, line) in [
        (
            "--framing ascii --data-bits 7 --parity even --baud 115200",
            "--serial",
            "--framing ascii --data-bits 7 --parity even --baud 115200",
        ),
        ("--tcp 0 --framing ascii --baud 115200", "--tcp", "--framing ascii --baud 115200"),
        ("--udp 0", "--udp", ""),
        ("--udp 0 --framing rtu --baud 115200", "--udp", "--framing rtu --baud 115200"),
    ] {
        let simulator = Simulator::start(
            &["kr-102@8"].into_iter().chain(served.split(' ')).collect::<Vec<_>>(),
        );
        let site = Site::new(&simulator.config);
        assert!(site.once().value("kr-102-8", "voltage_l1_l3").is_number());
        let link = format!("{key} {} {line}", simulator.address());
        let link_lines = simulator.config.lines().skip(2).take_while(|line| !line.is_empty());
        site.run(format!("scan --units 8 {link}").trim_end())
            .expect(0, &link_lines.collect::<Vec<_>>());
        site.run(format!("probe holding 4 --unit 8 {link}").trim_end()).expect(0, &[]);
    }
}

/// Reads and writes a meter at unit 7 and a regulator at unit 8.
fn use_mbpoll(link: &[&str], target: &str) {
    let mbpoll = |options: &str, written: &[&str]| {
        let mut command = Command::new("mbpoll");
        command.args(["-1", "-0", "-o", "10"]).args(link).args(options.split(' '));
        Output::of(command.arg(target).args(written))
    };
    let read = |options| {
        let output = mbpoll(options, &[]).expect(0, &[]);
        let values = output.stdout.lines().filter_map(|line| line.split_once("]:"));
        values.map(|(_, value)| value.trim().parse().unwrap()).collect::<Vec<f64>>()
    };
    assert_eq!(read("-a 7 -t 0 -r 0 -c 4"), [1.0, 1.0, 0.0, 0.0]);
    assert_eq!(read("-a 7 -t 1 -r 1 -c 2"), [1.0, 0.0]);
    assert_eq!(read("-a 7 -t 3 -r 2 -c 3"), [1.0, 40.0, f64::from(0x0703)]);
    assert!((read("-a 7 -t 4:float -B -r 2000")[0] - 230.0).abs() < 3.0);

    mbpoll("-a 7 -t 0 -r 0", &["0"]).expect(0, &[]);
    mbpoll("-a 7 -t 0 -r 2", &["0", "1"]).expect(0, &[]);
    assert_eq!(read("-a 7 -t 0 -r 0 -c 4"), [0.0, 1.0, 0.0, 1.0]);
    mbpoll("-a 8 -t 4 -r 4", &["500"]).expect(0, &[]);
    mbpoll("-a 8 -t 4 -r 5", &["450", "300"]).expect(0, &[]);
    assert_eq!(read("-a 8 -t 4 -r 4 -c 3"), [500.0, 450.0, 300.0]);
    mbpoll("-a 8 -t 4 -r 43", &[]).expect(1, &["Illegal data address"]);
}

#[test]
#[ignore = "needs mbpoll: run tests/run.sh"]
fn mbpoll_uses_the_simulator_over_tcp() {
    let simulator = Simulator::start(&["harmonic-meter@7", "kr-102@8", "--tcp", "0"]);
    let (host, port) = simulator.address().split_once(':').unwrap();
    use_mbpoll(&["-m", "tcp", "-p", port], host);
}

#[test]
#[ignore = "needs mbpoll: run tests/run.sh"]
fn mbpoll_uses_the_simulator_on_a_serial_line() {
    let simulator = Simulator::start(&["harmonic-meter@7", "kr-102@8"]);
    use_mbpoll(&["-m", "rtu", "-b", "9600", "-P", "none"], simulator.address());
}
