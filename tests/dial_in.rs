//! Serial servers and modems that dial in.
#![cfg(test)]

mod support;

use std::io::{Read, Write, copy};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::ops::Range;
use std::thread::{JoinHandle, spawn};

use support::{
    Act, Daemon, Device, Framing, PATIENCE, Site, Transport, Wire, device, eventually, free_port,
};

/// Two requests whose replies look alike.
const PROFILE: &str = "name = 'alike'
point = [
  { name = 'a', address = 0, type = 'u32' },
  { name = 'b', address = 1000, type = 'u32' },
  { name = 'limit', address = 2000, type = 'u16', writable = true, range = [0, 9] },
]";
const B: u32 = 1000;

fn meter(a: u32) -> [(u8, Device); 1] {
    let words = [(a >> 16) as u16, a as u16];
    [(1, Device::default().with(0, &words).with(1000, &[0, B as u16]).with(2000, &[5]))]
}

/// The bus and its one device have the same name.
fn bus(name: &str, port: u16, keys: &str) -> String {
    let device = device(name, "alike.toml", 1);
    format!(
        "[[bus]]\nname = '{name}'\naccept = '127.0.0.1:{port}'\n{keys}\n\
         {device}interval = '50ms'\nwritable = ['limit']\n"
    )
}

fn site(config: &str) -> Site {
    Site::new(config).with("alike.toml", PROFILE)
}

fn call(port: u16, greeting: &[u8]) -> TcpStream {
    let mut stream = eventually("the port", || TcpStream::connect(("127.0.0.1", port)).ok());
    stream.set_nodelay(true).unwrap();
    stream.write_all(greeting).unwrap();
    stream
}

#[track_caller]
fn assert_turned_away(mut stream: TcpStream) {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let error = stream.read(&mut [0]).expect_err("a stranger was sent a request");
    assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
}

/// Joins one call to the devices on a wire. It never dials again.
struct Modem {
    call: TcpStream,
    requests: JoinHandle<()>,
}

impl Modem {
    fn dial(port: u16, greeting: &[u8], wire: &Wire) -> Self {
        let (call, line) = (call(port, greeting), TcpStream::connect(wire.address()).unwrap());
        let relay = |from: &TcpStream, to: &TcpStream| {
            let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
            spawn(move || drop(copy(&mut from, &mut to)))
        };
        relay(&line, &call);
        Self { requests: relay(&call, &line), call }
    }

    fn is_connected(&self) -> bool {
        !self.requests.is_finished()
    }
}

impl Drop for Modem {
    fn drop(&mut self) {
        let _ = self.call.shutdown(Shutdown::Both);
    }
}

#[track_caller]
fn only_right_values_arrive(daemon: &Daemon, device: &str, a: u32, polls: usize) {
    daemon.wait_for_polls(device, "b", polls);
    for (point, right) in [("a", a), ("b", B)] {
        let history = daemon.records().history(device, point);
        assert!(!history.is_empty() && history.iter().all(|value| *value == right), "{history:?}");
    }
}

#[test]
fn buses_share_a_port_and_a_stranger_disturbs_none() {
    let port = free_port();
    let site = site(
        &(bus("one", port, "greeting = 'DTU-1'")
            + &bus("twelve", port, "greeting = 'DTU-12'")
            + &bus("hex", port, "greeting_hex = 'AA 00 FF'\nallow_from = '127.0.0.0/8'")
            + &bus("far", port, "greeting = 'FAR'\nallow_from = '127.0.0.2'")),
    );
    assert_eq!(
        site.run("check").expect(0, &[]).stderr.matches("can pose as the device").count(),
        1
    );
    let wires = [1, 12, 3].map(|a| Wire::rtu_over_tcp(meter(a)));
    let mut daemon = site.start();
    let modems = [
        Modem::dial(port, b"DTU-1", &wires[0]),
        Modem::dial(port, b"DTU-12\r\n", &wires[1]),
        Modem::dial(port, b"\xAA\x00\xFF", &wires[2]),
    ];
    daemon.wait_for_value("one", "a", 1);
    for (greeting, line) in [
        (&b"DTU-13"[..], "no bus has greeting = \"DTU-13\""),
        (b"\x1b[2J\n", "no bus has greeting_hex = \"1B 5B 32 4A 0A\""),
        (b"FAR", "`allow_from` does not list it"),
    ] {
        assert_turned_away(call(port, greeting));
        daemon.wait_for_log(line);
    }
    for (name, a) in [("one", 1), ("twelve", 12), ("hex", 3)] {
        only_right_values_arrive(&daemon, name, a, 3);
    }
    daemon.wait_for_log("no modem has dialled in to");
    assert!(modems.iter().all(Modem::is_connected));
    daemon.stop();
}

#[test]
fn a_flood_of_strangers_takes_few_descriptors_and_the_modem_gets_in() {
    let (port, wire) = (free_port(), Wire::rtu_over_tcp(meter(1)));
    let site = site(&bus("m", port, "greeting = 'M'"));
    let daemon = site.start();
    let _flood: Vec<_> = (0..300).map(|_| call(port, b"")).collect();
    let _modem = Modem::dial(port, b"M", &wire);
    only_right_values_arrive(&daemon, "m", 1, 2);
    assert!(std::fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap().count() < 120);
    assert!((1..=2).contains(&daemon.log().matches("turned away a call").count()));
}

/// The value of `a` is the heartbeat's own bytes. Every fourth reply gets a heartbeat, each time at
/// another place but the `spared` ones, and in turn glued and in pieces.
fn heartbeats_corrupt_nothing(wire: &Wire, keys: &str, spared: Range<usize>) -> serde_json::Value {
    const PING: u32 = u32::from_be_bytes(*b"ping");
    wire.device(1, |meter| meter.set(0, &[(PING >> 16) as u16, PING as u16]));
    wire.fault(move |exchange| {
        let turn = exchange.number / 4;
        let place = turn / 2 % (exchange.reply.len() + 1);
        if exchange.number % 4 != 3 || spared.contains(&place) {
            return vec![Act::Send(exchange.reply)];
        }
        let (before, after) = exchange.reply.split_at(place);
        let pieces = [before, b"ping", after];
        match turn % 2 {
            0 => vec![Act::Send(pieces.concat())],
            _ => {
                pieces.iter().flat_map(|&piece| [Act::Send(piece.into()), Act::Pause(5)]).collect()
            }
        }
    });
    let port = free_port();
    let site = site(&bus("m", port, &format!("greeting = 'M-1'\n{keys}")));
    let daemon = site.start();
    let modem = Modem::dial(port, b"M-1", wire);
    eventually("each place", || wire.device(1, |meter| meter.requests.len() > 200).then_some(()));
    only_right_values_arrive(&daemon, "m", PING, 2);
    assert!(modem.is_connected());
    site.run("status --json").json()["buses"][0]["devices"][0]["errors"].clone()
}

#[test]
fn a_known_heartbeat_costs_no_reply_that_has_a_checksum_wherever_it_falls() {
    for (framing, name) in [(Framing::Rtu, "rtu"), (Framing::Ascii, "ascii")] {
        let keys = format!("framing = '{name}'\nheartbeat = 'ping'\ntimeout = '5s'");
        let errors =
            heartbeats_corrupt_nothing(&Wire::new(Transport::Tcp, framing, meter(0)), &keys, 0..0);
        assert!(errors.as_object().unwrap().values().all(|count| count == 0), "{name}: {errors}");
    }
}

#[test]
fn an_unknown_heartbeat_gives_no_wrong_value() {
    heartbeats_corrupt_nothing(&Wire::rtu_over_tcp(meter(0)), "timeout = '300ms'", 0..0);
}

#[test]
fn a_heartbeat_inside_a_modbus_tcp_reply_is_never_a_value() {
    let keys = "framing = 'tcp'\nheartbeat = 'ping'\ntimeout = '300ms'";
    // Inside the header it can leave the frames' boundaries in doubt, which ends the call.
    let errors = heartbeats_corrupt_nothing(&Wire::tcp(meter(0)), keys, 1..7);
    assert_ne!(errors["bad_reply"].as_u64().unwrap(), 0);
}

#[test]
fn a_modem_whose_unit_is_silent_keeps_its_call() {
    let (port, wire) = (free_port(), Wire::rtu_over_tcp(meter(1)));
    let site = site(&bus("m", port, "greeting = 'M-1'"));
    let daemon = site.start();
    let modem = Modem::dial(port, b"M-1", &wire);
    daemon.wait_for_value("m", "a", 1);
    wire.fault(|exchange| {
        vec![Act::Send(if exchange.function == 3 { exchange.reply } else { Vec::new() })]
    });
    site.run("write m limit 7 --yes");
    assert_eq!(wire.device(1, |meter| meter.write_requests().len()), 1);
    wire.fault(|_| vec![Act::Send(b"M-1".into())]);
    daemon.wait_for_log("no reply in 500 ms");
    wire.mend();
    daemon.wait_for_status("m", true);
    only_right_values_arrive(&daemon, "m", 1, 2);
    assert!(modem.is_connected());
}

#[test]
fn a_new_call_in_the_middle_of_a_write_brings_no_second_write_and_no_old_reply() {
    let (port, wire) = (free_port(), Wire::rtu_over_tcp(meter(1)));
    let site = site(&bus("m", port, "greeting = 'M-1'"));
    let daemon = site.start();
    let old = Modem::dial(port, b"M-1", &wire);
    daemon.wait_for_value("m", "a", 1);
    wire.fault(|exchange| {
        vec![if exchange.function == 3 { Act::Send(exchange.reply) } else { Act::Freeze }]
    });
    let _new = std::thread::scope(|scope| {
        scope.spawn(|| site.run("write m limit 7 --yes"));
        eventually("the write", || wire.device(1, |meter| meter.write_requests().pop()));
        // The modem has kept a reply from some earlier call, and sends it before the first new one.
        let mut kept = Some(support::with_crc(&[1, 3, 4, 0, 0, 0, 99]));
        wire.fault(move |exchange| {
            vec![
                Act::Send(kept.take().unwrap_or_default()),
                Act::Pause(20),
                Act::Send(exchange.reply),
            ]
        });
        Modem::dial(port, b"M-1", &wire)
    });
    daemon.wait_for_value("m", "limit", 7);
    only_right_values_arrive(&daemon, "m", 1, 3);
    assert!(!old.is_connected());
    assert_eq!(wire.device(1, |meter| meter.write_requests().len()), 1);
}

#[test]
fn a_reload_changes_one_bus_of_a_port_and_the_other_calls_go_on() {
    let port = free_port();
    let wires = [1, 2, 3, 4].map(|a| Wire::rtu_over_tcp(meter(a)));
    let greeted = |name: &str| bus(name, port, &format!("greeting = '{name}'"));
    let site = site(&(greeted("kept") + &greeted("changed") + &greeted("gone")));
    let daemon = site.start();
    let dial = |name: &str, a: u32| {
        let modem = Modem::dial(port, name.as_bytes(), &wires[a as usize - 1]);
        daemon.wait_for_value(name, "a", a);
        modem
    };
    let [kept, changed, gone] = [dial("kept", 1), dial("changed", 2), dial("gone", 3)];
    site.set_config(
        &(greeted("kept") + &greeted("changed").replace("50ms", "60ms") + &greeted("new")),
    );
    site.run("reload").expect(0, &["1 unchanged"]);
    let _new = dial("new", 4);
    assert_turned_away(call(port, b"gone"));
    only_right_values_arrive(&daemon, "kept", 1, 2);
    only_right_values_arrive(&daemon, "changed", 2, 2);
    assert!(kept.is_connected() && changed.is_connected() && !gone.is_connected());

    site.set_config(&bus("kept", free_port(), ""));
    site.run("reload").expect(0, &[]);
    eventually("the port to be free", || TcpListener::bind(("127.0.0.1", port)).ok());
}

#[test]
fn a_port_in_use_is_a_status_until_it_is_free() {
    let other_program = TcpListener::bind("127.0.0.1:0").unwrap();
    let (port, wire) = (other_program.local_addr().unwrap().port(), Wire::rtu_over_tcp(meter(1)));
    let site = site(&bus("m", port, ""));
    let daemon = site.start();
    daemon.wait_for_log("another program has the port");
    drop(other_program);
    daemon.wait_for_log("no modem has dialled in");
    let _modem = Modem::dial(port, b"", &wire);
    only_right_values_arrive(&daemon, "m", 1, 2);
}

#[test]
fn a_write_without_a_daemon_gives_up_on_a_port_in_use() {
    let other_program = TcpListener::bind("127.0.0.1:0").unwrap();
    let site = site(&bus("m", other_program.local_addr().unwrap().port(), ""));
    site.run("write m limit 7 --yes").expect(1, &["is offline: cannot listen on"]);
}

#[test]
fn commands_without_a_daemon_wait_for_the_call() {
    let (port, wire) = (free_port(), Wire::rtu_over_tcp(meter(4321)));
    let site = site(&bus("m", port, "greeting = 'M-1'"));
    for (command, said) in
        [("read m a", "4321"), ("write m limit 7 --yes", "confirmed"), ("run --once", "4321")]
    {
        std::thread::scope(|scope| {
            let running = scope.spawn(|| site.run(command));
            let _modem = Modem::dial(port, b"M-1", &wire);
            running.join().unwrap().expect(0, &["waiting up to 30 s for the modem", said]);
        });
    }
    assert_eq!(wire.device(1, |meter| meter.write_requests().len()), 1);
}
