//! What the daemon tells its service manager.

use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Instant;

use nix::sys::signal::Signal;

use crate::support::{Act, Daemon, PATIENCE, Site, Wire};
use crate::{meter, metered, site};

const WATCHDOG: &str = "WATCHDOG=1";

/// The manager's end of the notify socket.
struct Manager(UnixDatagram);

impl Manager {
    /// Returns it with the command that starts the daemon under it.
    fn of(site: &Site) -> (Self, Command) {
        let socket = UnixDatagram::bind(site.path("notify")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut command = site.command(&["run"]);
        command.env("NOTIFY_SOCKET", site.path("notify")).env("WATCHDOG_USEC", "200000");
        command.env_remove("WATCHDOG_PID");
        (Self(socket), command)
    }

    /// The messages up to and with the first that has this line.
    #[track_caller]
    fn until(&self, line: &str) -> Vec<String> {
        let (deadline, mut messages) = (Instant::now() + PATIENCE, Vec::<String>::new());
        while !messages.last().is_some_and(|last| last.lines().any(|said| said == line)) {
            let mut bytes = [0; 4096];
            let length = self.0.recv(&mut bytes).ok().filter(|_| Instant::now() < deadline);
            let length = length.unwrap_or_else(|| panic!("no {line} after {messages:?}"));
            messages.push(String::from_utf8(bytes[..length].into()).unwrap());
        }
        messages
    }
}

#[test]
fn it_is_ready_and_feeds_the_watchdog_with_every_device_dead() {
    let (unplugged, hanging) = (Wire::serial([]), Wire::tcp([(1, meter(230))]));
    unplugged.unplug();
    hanging.fault(|_| vec![Act::Freeze]);
    let buses = [unplugged.bus("a"), metered("x", 1), hanging.bus("b"), metered("y", 1)];
    let site = site(&buses.concat());
    let (manager, mut command) = Manager::of(&site);
    let daemon = Daemon::spawn(&mut command);
    assert_eq!(manager.until("READY=1"), ["READY=1\nSTATUS=0 of 2 devices online\n"]);
    // Whatever is ordered after the service can use it at once.
    site.run("status").expect(0, &["0 of 2 devices online"]);
    while !daemon.log().contains("y: offline") {
        manager.until(WATCHDOG);
    }
    // More than the socket can have queued before the devices went offline.
    (0..30).for_each(|_| drop(manager.until(WATCHDOG)));
}

#[test]
fn the_status_line_follows_the_devices() {
    let wire = Wire::tcp((1..=5).map(|unit| (unit, meter(230))));
    wire.device(5, |device| device.online = false);
    let devices = (1..=5).map(|unit| metered(&format!("meter-{unit}"), unit));
    let site = site(&(wire.bus("b") + &devices.collect::<String>()));
    let (manager, mut command) = Manager::of(&site);
    let _daemon = Daemon::spawn(&mut command);
    manager.until("STATUS=4 of 5 devices online");
    wire.device(5, |device| device.online = true);
    manager.until("STATUS=5 of 5 devices online");
}

#[test]
fn a_reload_ends_in_ready_even_if_it_fails_and_a_stop_is_announced() {
    let wire = Wire::tcp([(1, meter(230))]);
    let config = wire.bus("b") + &metered("x", 1);
    let site = site(&config);
    let (manager, mut command) = Manager::of(&site);
    let mut daemon = Daemon::spawn(&mut command);
    manager.until("READY=1");
    for config in [config.clone() + &metered("y", 2), config + "baud = ="] {
        site.set_config(&config);
        daemon.signal(Signal::SIGHUP);
        assert!(manager.until("RELOADING=1").pop().unwrap().contains("\nMONOTONIC_USEC="));
        let after = manager.until("READY=1");
        assert!(after.len() == 1 && after[0].ends_with(" of 2 devices online\n"), "{after:?}");
        manager.until(WATCHDOG);
    }
    daemon.signal(Signal::SIGTERM);
    manager.until("STOPPING=1");
    assert_eq!(daemon.wait_for_exit(), Some(0));
}

#[test]
fn a_mistake_in_the_config_is_status_2_and_never_ready() {
    let site = site("bus = 7\n");
    let (manager, mut command) = Manager::of(&site);
    assert_eq!(Daemon::spawn(&mut command).wait_for_exit(), Some(2));
    manager.0.set_nonblocking(true).unwrap();
    assert!(manager.0.recv(&mut [0; 64]).is_err());
}

#[test]
fn a_manager_that_reads_nothing_stops_no_bus() {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&(wire.bus("b") + &metered("x", 1)));
    let (_manager, mut command) = Manager::of(&site);
    // A sender's own buffer may fill before the receiver's queue does.
    let send = || {
        let sender = UnixDatagram::unbound().unwrap();
        sender.set_nonblocking(true).unwrap();
        sender.send_to(b"", site.path("notify"))
    };
    while send().is_ok() {}
    let mut daemon = Daemon::spawn(&mut command);
    daemon.wait_for_polls("x", "voltage", 5);
    daemon.stop();
}
