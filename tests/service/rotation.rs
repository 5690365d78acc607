//! The signal that only reopens files, and the shipped script that sends it.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;

use crate::support::{Daemon, Output, Wire};
use crate::{meter, metered, site, wait_for_values_in};

/// Runs logrotate's script, with a `systemctl` that names this process as the service.
fn after_rotation(pid: u32) {
    let config = include_str!("../../config/pollgate.logrotate");
    let script = config.split_once("postrotate").unwrap().1.split_once("endscript").unwrap().0;
    let script = format!("systemctl() {{ echo {pid}; }}\n{script}");
    Output::of(Command::new("sh").args(["-c", &script])).expect(0, &[]);
}

#[test]
fn a_rotation_reopens_the_file_and_applies_no_config() {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&(wire.bus("b") + &metered("x", 1) + "[output.jsonl]\npath = 'records'\n"));
    let mut daemon = site.start();
    wait_for_values_in(&site, "records", "x");
    site.set_config(&(wire.bus("b") + &metered("half_saved", 1)));
    fs::rename(site.path("records"), site.path("records.1")).unwrap();
    after_rotation(daemon.pid());
    wait_for_values_in(&site, "records", "x");
    daemon.stop();
    assert!(!daemon.log().contains("reload"));
}

#[test]
fn a_daemon_that_does_not_catch_the_signal_gets_a_hangup() {
    let mut older = Command::new("sleep").arg("60").stdout(Stdio::null()).spawn().unwrap();
    after_rotation(older.id());
    assert_eq!(older.wait().unwrap().signal(), Some(Signal::SIGHUP as i32));
}

#[test]
fn the_signal_ends_no_command() {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&(wire.bus("b") + &metered("x", 1)));
    let watch = Daemon::spawn(&mut site.command(&["read", "x", "--watch", "--json"]));
    watch.wait_until("a reading", |records| !records.0.is_empty());
    watch.signal(Signal::SIGUSR1);
    let so_far = watch.records().0.len();
    watch.wait_until("more readings", |records| records.0.len() > so_far + 1);
}
