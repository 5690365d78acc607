//! `pollgate demo` and `pollgate simulate`.

#[path = "peers/simulator.rs"]
mod simulator;
mod support;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use simulator::Simulator;
use support::{Daemon, Output, Site, eventually, pollgate};

const VOLTAGES: [(&str, &str, f64); 5] = [
    ("breaker-2h", "voltage_l1", 230.0),
    ("harmonic-meter", "voltage_l1", 230.0),
    ("kr-102", "voltage_l1_l3", 398.0),
    ("ontek-grid", "ups.1.output_voltage_l1", 230.0),
    ("reactive-compensator", "voltage_l1", 230.0),
];

fn demo(temporary: &Path) -> Command {
    let mut command = pollgate();
    command.args(["demo", "--listen", "0"]).env("TMPDIR", temporary).current_dir(temporary);
    command
}

fn is_empty(folder: &Path) -> bool {
    folder.read_dir().is_ok_and(|mut entries| entries.next().is_none())
}

/// The word that the log has after `before`.
fn logged(daemon: &Daemon, before: &str) -> String {
    eventually(before, || {
        Some(daemon.log().split_once(before)?.1.split_whitespace().next()?.into())
    })
}

#[test]
fn the_demo_shows_five_devices_takes_a_command_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let mut daemon = Daemon::spawn(&mut demo(folder.path()));
    for (device, point, volts) in VOLTAGES {
        let is_near = |value: f64| (value - volts).abs() < 5.0;
        daemon.wait_until(device, |records| {
            records.value(device, point).as_f64().is_some_and(is_near)
        });
    }
    daemon
        .wait_until("a waveform", |records| records.value("kr-102", "voltage_waveform").is_array());

    let config = logged(&daemon, "with the config ");
    let open = ["command", "-c", &config, "breaker-2h", "open", "--yes"];
    Output::of(pollgate().args(open)).expect(0, &["confirmed"]);
    daemon.wait_for_value("breaker-2h", "closed", false);

    let page = logged(&daemon, "status page at http://");
    let (mut stream, mut reply) =
        (TcpStream::connect(page.trim_end_matches('/')).unwrap(), String::new());
    stream.write_all(b"GET /api/devices HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    assert!(VOLTAGES.iter().all(|(device, ..)| reply.contains(device)), "{reply}");

    let records = daemon.stop();
    for (device, ..) in VOLTAGES {
        let bad: Vec<_> =
            records.latest(device).into_iter().filter(|(_, reading)| reading.is_err()).collect();
        assert_eq!(bad, [], "{device}");
    }
    assert!(is_empty(folder.path()));
}

#[test]
fn the_demo_ends_when_its_time_is_up() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(
        Daemon::spawn(demo(folder.path()).args(["--for", "100ms"])).wait_for_exit(),
        Some(0)
    );
    assert!(is_empty(folder.path()));
}

#[test]
fn the_demo_ends_when_its_reader_leaves() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = demo(folder.path());
    command.args(["--for", "2min"]).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().unwrap();
    let first = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(first.starts_with(r#"{"kind":"#), "{first}");
    assert!(eventually("the demo to end", || child.try_wait().unwrap()).success());
    assert!(is_empty(folder.path()));
}

#[test]
fn the_printed_config_polls_the_simulator_on_every_link() {
    let own = Site::new("")
        .with("own.toml", "name = 'own'\npoint = [{ name = 'size', address = 9, typical = 42 }]");
    let (profile, link) = (own.path("own.toml"), own.path("line"));
    for place in [["--pty", link.to_str().unwrap()], ["--tcp", "0"], ["--rtu-over-tcp", "0"]] {
        let devices = [profile.to_str().unwrap(), "kr-102@1"];
        let mut simulator = Simulator::start(&[devices, place].concat());
        let patient = simulator.config.replace("\nunit", "\ntimeout = '10s'\nunit");
        let records = Site::new(&patient).once();
        assert_eq!(records.value("own-2", "size"), 42);
        assert_eq!(records.value("kr-102-1", "mode"), "remote");
        assert!(records.latest("kr-102-1").values().all(Result::is_ok));
        assert_eq!(simulator.end_with(Signal::SIGINT), Some(0));
        assert!(!link.is_symlink());
    }
}

#[test]
fn the_simulator_says_what_is_wrong_and_overwrites_nothing() {
    let simulate = |args: &[&str]| Output::of(pollgate().arg("simulate").args(args));
    simulate(&["kr-120"]).expect(2, &["no built-in profile", "kr-102"]);
    simulate(&["kr-102@256"]).expect(2, &["not a unit from 0 to 255"]);
    simulate(&["kr-102@3", "breaker-2h@3"]).expect(2, &["unit 3 is given twice"]);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    simulate(&["kr-102", "--tcp", &address]).expect(1, &["cannot listen on", "in use"]);
    let notes = Site::new("").with("notes", "keep");
    simulate(&["kr-102", "--pty", notes.path("notes").to_str().unwrap()]).expect(1, &["exists"]);
    assert_eq!(std::fs::read_to_string(notes.path("notes")).unwrap(), "keep");
}
