//! Files and pipes that fail or stall cost their own output, and nothing else.

use std::fs;
use std::io::{PipeWriter, pipe};
use std::os::unix::fs::symlink;

use crate::support::{Daemon, Site, Wire, device};
use crate::{
    assert_logged_once, meter, metered, scripted, site, wait_for_counted_polls, wait_for_values_in,
};

/// Starts the daemon with the pipe as its descriptor 1 or 2.
fn start_into(pipe: PipeWriter, descriptor: u8, site: &Site, args: &[&str]) -> Daemon {
    let script = format!(r#"exec "$@" {descriptor}>&0 </dev/null"#);
    Daemon::spawn(scripted(&[], &script, &site.command(args)).stdin(pipe))
}

#[test]
fn a_full_disk_is_logged_once_and_so_is_its_end() {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&(wire.bus("b") + &metered("x", 1) + "[output.jsonl]\npath = 'records'\n"));
    symlink("/dev/full", site.path("records")).unwrap();
    let mut daemon = site.start();
    daemon.wait_for_log("No space left on device");
    wait_for_counted_polls(&site, "x", 10);
    fs::remove_file(site.path("records")).unwrap();
    wait_for_values_in(&site, "records", "x");
    daemon.stop();
    assert_logged_once(&daemon, "cannot write records");
    assert_logged_once(&daemon, "records again; ");
}

#[test]
fn a_disk_that_stays_full_does_not_stop_a_clean_exit_or_another_output() {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&(wire.bus("b") + &metered("x", 1) + "[output.jsonl]\npath = '/dev/full'\n"));
    let mut daemon = site.start();
    daemon.wait_for_log("cannot write records to /dev/full");
    wire.unplug();
    daemon.wait_for_log("x: offline");
    daemon.stop();
    assert_logged_once(&daemon, "/dev/full");
}

#[test]
fn a_closed_pipe_is_logged_once() {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&(wire.bus("b") + &metered("x", 1)));
    let mut daemon = start_into(pipe().unwrap().1, 1, &site, &["run"]);
    daemon.wait_for_log("cannot write records to standard output: Broken pipe");
    wait_for_counted_polls(&site, "x", 10);
    daemon.stop();
    assert_logged_once(&daemon, "standard output");
}

#[test]
fn a_pipe_that_nobody_reads_is_logged_once_and_again_for_what_the_exit_leaves() {
    let wire = Wire::tcp([(1, meter(230))]);
    let point = |number| format!("[[point]]\nname = '{}_{number}'\naddress = 0\n", "a".repeat(50));
    let wide = "name = 'wide'\n".to_owned() + &(0..500).map(point).collect::<String>();
    let config = wire.bus("b") + &device("x", "wide.toml", 1) + "interval = '0s'\n";
    let site = Site::new(&config).with("wide.toml", &wide);
    let (_unread, writer) = pipe().unwrap();
    let mut daemon = start_into(writer, 1, &site, &["run"]);
    daemon.wait_for_log("standard output is not being read fast enough");
    wait_for_counted_polls(&site, "x", 100);
    daemon.stop();
    assert_logged_once(&daemon, "is not being read fast enough");
    assert_logged_once(&daemon, "standard output did not take the last records");
}

#[test]
fn a_log_that_is_closed_or_unread_stops_no_bus() {
    for is_closed in [true, false] {
        let wire = Wire::tcp([(1, meter(230))]);
        let site = site(&(wire.bus("b") + &device("x", "meter.toml", 1) + "interval = '0s'\n"));
        let (reader, writer) = pipe().unwrap();
        let _unread = (!is_closed).then_some(reader);
        let mut daemon = start_into(writer, 2, &site, &["run", "--trace", "b"]);
        // Two lines each: more than the pipe and the log's queue hold.
        daemon.wait_for_polls("x", "voltage", 3000);
        daemon.stop();
    }
}
