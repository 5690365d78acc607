//! SIGHUP and `pollgate reload`.

use std::fs;
use std::net::TcpStream;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{Act, Daemon, Wire, device, eventually, free_port};
use crate::{
    PROFILE, assert_logged_once, meter, metered, records_in, site, status_of, wait_for_values_in,
};

/// Waits until it has been applied or refused.
fn reload(daemon: &Daemon) {
    let ended = || ["reloaded: ", "reload failed"].map(|words| daemon.log().matches(words).count());
    let before = ended();
    daemon.signal(Signal::SIGHUP);
    eventually("the reload", || (ended() != before).then_some(()));
}

#[test]
fn devices_and_buses_come_and_go() {
    let (first, second) =
        (Wire::serial([(1, meter(1)), (2, meter(2))]), Wire::tcp([(1, meter(3))]));
    let site = site(&(first.bus("first") + &metered("x", 1)));
    let daemon = site.start();
    daemon.wait_for_value("x", "voltage", 1);

    let added = second.bus("second") + &metered("z", 1);
    site.set_config(&(first.bus("first") + &metered("y", 2) + &added));
    reload(&daemon);
    daemon.wait_for_value("y", "voltage", 2);
    daemon.wait_for_value("z", "voltage", 3);
    let asked_of_x = first.device(1, |x| x.requests.len());
    daemon.wait_for_polls("y", "voltage", 3);
    assert_eq!(first.device(1, |x| x.requests.len()), asked_of_x);
    site.run("read x").expect(2, &["x"]);

    site.set_config(&added);
    reload(&daemon);
    daemon.wait_for_log("reloaded: 1 device on 1 bus, 1 unchanged");
    // The port is free again.
    crate::site(&(first.bus("first") + &metered("x", 1))).once();
}

#[test]
fn a_changed_profile_is_applied() {
    let wire = Wire::tcp([(1, meter(2301))]);
    let site = site(&(wire.bus("b") + "timeout = '20s'\n" + &metered("x", 1)));
    let daemon = site.start();
    daemon.wait_for_value("x", "voltage", 2301);
    site.write("meter.toml", &format!("{PROFILE}scale = 0.1\n"));
    reload(&daemon);
    daemon.wait_for_value("x", "voltage", json!(230.1));
    daemon.wait_for_log("reloaded: 1 device on 1 bus, 0 unchanged");
}

#[test]
fn an_unchanged_bus_keeps_its_connection_and_misses_no_poll() {
    let (steady, changing) = (Wire::tcp([(1, meter(230))]), Wire::tcp([]));
    let kept = steady.bus("steady") + "timeout = '20s'\n" + &device("x", "meter.toml", 1);
    let site = site(&kept);
    let mut daemon = site.start();
    daemon.wait_for_value("x", "voltage", 230);
    let mut unit = 0;
    while unit < 3 || daemon.records().history("x", "voltage").len() < 4 {
        unit = unit % 200 + 1;
        // The largest profile, and moving the kept section down, which does not change it.
        site.set_config(&(changing.bus("changing") + &device("y", "ontek-grid", unit) + &kept));
        reload(&daemon);
    }
    let published = daemon.records().history("x", "voltage").len() as u64;
    let status = status_of(&site, "x");
    assert!(status["polls"].as_u64().unwrap() >= published, "the counts began again: {status}");
    assert_eq!(status["missed_polls"], 0);
    assert_eq!(steady.state().connections, 1);
    assert_eq!(daemon.stop().statuses("x"), [true]);
    assert!(!daemon.log().contains("0 unchanged"));
}

#[test]
fn a_broken_file_is_logged_with_its_line_and_the_old_config_goes_on() {
    let wire = Wire::tcp([(1, meter(230))]);
    let config = wire.bus("b") + "timeout = '20s'\n" + &metered("x", 1);
    let site = site(&config);
    let mut daemon = site.start();
    daemon.wait_for_value("x", "voltage", 230);
    let refused = |parts: &[&str]| {
        reload(&daemon);
        let log = daemon.log();
        let line = log.lines().rfind(|line| line.contains("ERROR reload failed")).unwrap();
        assert!(parts.iter().all(|part| line.contains(part)), "{line}");
        daemon.wait_for_polls("x", "voltage", 2);
    };

    site.set_config(&config.replace("interval", "intervall"));
    refused(&["pollgate.toml:10:1", "`intervall`", "`interval`"]);
    site.run("status").expect(0, &["1 of 1 device"]);
    fs::remove_file(site.path("pollgate.toml")).unwrap();
    refused(&["pollgate.toml"]);
    site.set_config(&config);
    site.write("meter.toml", &format!("{PROFILE}scale = 'much'\n"));
    refused(&["meter.toml:5:9"]);
    assert_eq!(wire.state().connections, 1);

    site.write("meter.toml", &format!("{PROFILE}scale = 2\n"));
    reload(&daemon);
    daemon.wait_for_value("x", "voltage", 460);
    daemon.stop();
}

#[test]
fn a_renamed_file_is_reopened_with_no_record_lost_even_if_the_config_is_broken() {
    let wire = Wire::tcp([(1, meter(0))]);
    // Each reply counts one up, so a gap would show.
    wire.fault(|mut exchange| {
        let value = exchange.reply.len() - 2;
        exchange.reply[value..].copy_from_slice(&(exchange.number as u16).to_be_bytes());
        vec![Act::Send(exchange.reply)]
    });
    let bus = wire.bus("b") + "timeout = '20s'\n" + &metered("x", 1);
    let site = site(&(bus + "[output.jsonl]\npath = 'records'\n"));
    let mut daemon = site.start();
    for rotated in ["records.2", "records.1"] {
        wait_for_values_in(&site, "records", "x");
        fs::rename(site.path("records"), site.path(rotated)).unwrap();
        reload(&daemon);
        site.set_config("broken");
    }
    wait_for_values_in(&site, "records", "x");
    daemon.stop();
    let files = ["records.2", "records.1", "records"];
    let counts = files.map(|file| records_in(&site, file).history("x", "voltage")).concat();
    assert_eq!(counts, (0..counts.len()).collect::<Vec<_>>());
}

#[test]
fn outputs_come_change_and_go_while_the_bus_runs_on() {
    let wire = Wire::tcp([(1, meter(230))]);
    let bus = wire.bus("b") + "timeout = '20s'\n" + &metered("x", 1);
    let site = site(&bus);
    let mut daemon = site.start();
    daemon.wait_for_value("x", "voltage", 230);
    let (http, modbus) = (free_port(), free_port());
    let wait_for_ports = |open: bool| {
        let is_open = |port| TcpStream::connect(("127.0.0.1", port)).is_ok();
        eventually("the ports", || ([http, modbus].map(is_open) == [open; 2]).then_some(()));
    };

    site.set_config(&format!(
        "{bus}[output.jsonl]\npath = 'records'\n[output.http]\nlisten = '127.0.0.1:{http}'\n\
         [output.modbus]\nlisten = '127.0.0.1:{modbus}'\n"
    ));
    reload(&daemon);
    wait_for_values_in(&site, "records", "x");
    wait_for_ports(true);

    site.set_config(&bus);
    reload(&daemon);
    wait_for_ports(false);
    daemon.wait_for_polls("x", "voltage", 3);
    let in_file = records_in(&site, "records").0.len();
    daemon.wait_for_polls("x", "voltage", 3);
    daemon.stop();
    assert_eq!(records_in(&site, "records").0.len(), in_file);
    assert_eq!(wire.state().connections, 1);
}

#[test]
fn the_log_format_changes_at_once_and_the_state_folder_only_with_a_restart() {
    let wire = Wire::tcp([(1, meter(230))]);
    let bus = wire.bus("b") + &metered("x", 1);
    let site = site(&bus);
    let daemon = site.start();
    daemon.wait_for_value("x", "voltage", 230);
    site.write("pollgate.toml", &format!("state_dir = 'other'\nlog.format = 'json'\n{bus}"));
    reload(&daemon);
    assert_logged_once(
        &daemon,
        r#""level":"warn","message":"state_dir changes only with a restart"}"#,
    );
    assert!(!site.path("other").exists());
}

#[test]
fn the_command_prints_the_outcome_and_others_say_when_the_files_differ() {
    let wire = Wire::tcp([(1, meter(230))]);
    let config = wire.bus("b") + "timeout = '20s'\n" + &metered("x", 1);
    let site = site(&config);
    site.run("reload").expect(1, &["not running"]);
    let daemon = site.start();
    daemon.wait_for_value("x", "voltage", 230);
    site.set_config(&format!("{config}# Only a comment.\n"));
    assert_eq!(site.run("read x").stderr, "");

    site.write("meter.toml", &format!("{PROFILE}scale = 'much'\n"));
    site.run("reload").expect(2, &["meter.toml:5:9", "the old config goes on"]);
    site.run("status").expect(0, &["reload failed at", "meter.toml:5:9"]);
    site.write("meter.toml", &format!("{PROFILE}scale = 2\n"));
    site.run("read x").expect(0, &["230", "differ from what the daemon has loaded"]);
    site.run("write x voltage 1 --yes").expect(2, &["differ from what the daemon has loaded"]);

    site.run("reload").expect(0, &["reloaded: 1 device on 1 bus, 0 unchanged"]);
    assert_eq!(site.run("read x").expect(0, &["460"]).stderr, "");
    assert_eq!(site.run("status --json").json()["failed_reload"], json!(null));
}
