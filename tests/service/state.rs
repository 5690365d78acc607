//! The state folder and its control socket.

use std::os::unix::fs::{FileTypeExt, MetadataExt};

use nix::sys::signal::Signal;

use crate::support::{Daemon, Wire};
use crate::{meter, metered, scripted, site};

#[test]
fn a_second_daemon_is_refused_before_it_touches_a_bus_or_the_socket() {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&(wire.bus("b") + "timeout = '20s'\n" + &metered("x", 1)));
    let mut daemon = site.start();
    daemon.wait_for_value("x", "voltage", 230);
    let folder = site.path("state").display().to_string();
    for second in ["run", "run --once"] {
        site.run(second).expect(1, &["another pollgate is already running", &folder]);
    }
    site.run("status").expect(0, &["1 of 1 device"]);
    assert_eq!(wire.state().connections, 1);
    daemon.stop();
}

#[test]
fn the_socket_is_for_the_user_and_the_group_whatever_the_umask() {
    let wire = Wire::tcp([(1, meter(230))]);
    for umask in ["0000", "0027"] {
        let site = site(&(wire.bus("b") + &metered("x", 1)));
        let script = format!(r#"umask {umask} && exec "$@""#);
        let mut daemon = Daemon::spawn(&mut scripted(&[], &script, &site.command(&["run"])));
        daemon.wait_for_value("x", "voltage", 230);
        let [folder, socket] =
            ["state", "state/control.sock"].map(|name| site.path(name).metadata().unwrap());
        assert!(socket.file_type().is_socket());
        assert_eq!([folder.mode() & 0o7777, socket.mode() & 0o7777], [0o750, 0o660]);
        daemon.stop();
        assert!(!site.path("state/control.sock").exists());
    }
}

#[test]
fn after_kill_9_commands_see_no_daemon_and_a_new_one_starts() {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&(wire.bus("b") + &metered("x", 1)));
    let mut killed = site.start();
    killed.wait_for_value("x", "voltage", 230);
    assert_eq!(killed.end_with(Signal::SIGKILL), None);
    assert!(site.path("state/control.sock").exists());
    site.run("status").expect(1, &["the daemon is not running"]);
    site.run("read x").expect(0, &["230"]);

    let mut daemon = site.start();
    daemon.wait_for_value("x", "voltage", 230);
    site.run("status").expect(0, &["1 of 1 device"]);
    daemon.stop();
    assert!(!daemon.log().contains("ERROR"));
}

#[test]
fn a_state_folder_that_cannot_be_made_stops_no_bus() {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&(wire.bus("b") + &metered("x", 1))).with("state", "a file in its way");
    let mut daemon = site.start();
    daemon.wait_for_log("cannot use the state folder");
    daemon.wait_for_polls("x", "voltage", 3);
    daemon.stop();
}
