//! Replies and requests that outlive their exchange, or belong to someone else.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpListener;

use nix::sys::signal::Signal;

use super::*;

#[test]
fn a_reply_to_a_killed_process_passes_for_nothing_in_the_next() {
    for wire in rtu_wires() {
        let mut first = Run::on(&wire);
        first.values_arrive(1);
        let (asked, is_asked) = std::sync::mpsc::channel();
        let mut held = None;
        // The unit stays one reply behind from the moment that `c` is asked for.
        wire.fault(move |exchange| match (&mut held, exchange.unit, exchange.address) {
            (None, 1, 2000) => {
                held = Some(exchange.reply);
                asked.send(()).map(|()| Vec::new()).unwrap()
            }
            (Some(held), 1, _) => {
                vec![Act::Send(std::mem::take(held)), Act::Pause(40), Act::Send(exchange.reply)]
            }
            _ => vec![Act::Send(exchange.reply)],
        });
        is_asked.recv_timeout(support::PATIENCE).unwrap();
        first.daemon.end_with(Signal::SIGKILL);
        let second = Run::on(&wire);
        second.values_arrive(3);
        second.all_were_right();
    }
}

#[test]
fn a_daemon_that_is_stopped_finishes_its_exchange() {
    let wire = Wire::serial(units());
    let mut run = Run::with(&wire, "", "timeout = '2s'");
    run.values_arrive(1);
    let (asked, is_asked) = std::sync::mpsc::channel();
    wire.device(1, |device| device.set(2000, &[0, 7]));
    wire.fault(move |exchange| match (exchange.unit, exchange.address) {
        (1, 2000) => {
            let _ = asked.send(());
            vec![Act::Pause(400), Act::Send(exchange.reply)]
        }
        _ => vec![Act::Send(exchange.reply)],
    });
    is_asked.recv_timeout(support::PATIENCE).unwrap();
    assert_eq!(run.daemon.stop().value("u1", "c"), 7);
}

#[test]
fn a_gateway_that_gives_a_late_reply_the_newest_transaction_id() {
    let wire = Wire::tcp(units());
    let run = Run::on(&wire);
    run.values_arrive(1);
    let mut behind: Option<Vec<u8>> = None;
    wire.fault(move |Exchange { number, unit, request, reply, .. }| {
        if unit != 1 || (behind.is_none() && number % 20 != 0) {
            return vec![Act::Send(reply)];
        }
        let stamped = |reply: &[u8]| Act::Send([&request[..2], &reply[2..]].concat());
        match behind.replace(reply.clone()) {
            None => Vec::new(),
            Some(late) if late.len() == reply.len() => vec![stamped(&late)],
            Some(late) => {
                behind = None;
                vec![stamped(&late), stamped(&reply)]
            }
        }
    });
    run.values_arrive(20);
    run.all_were_right();
}

#[test]
fn another_clients_replies_are_noticed_and_kept_out() {
    let wire = Wire::rtu_over_tcp(units());
    let run = Run::on(&wire);
    run.values_arrive(1);
    let (foreign, mut is_first) = (with_crc(&[1, 3, 4, 0x12, 0x34, 0x56, 0x78]), true);
    wire.fault(move |exchange| match exchange.unit {
        // Before it is known, a second master cannot be told from the unit.
        1 if std::mem::take(&mut is_first) => {
            vec![Act::Send([exchange.reply, foreign.clone()].concat())]
        }
        1 if exchange.number % 5 == 0 => {
            vec![Act::Send(foreign.clone()), Act::Pause(5), Act::Send(exchange.reply)]
        }
        _ => vec![Act::Pause(40), Act::Send(exchange.reply)],
    });
    run.daemon.wait_for_log("second master");
    run.values_arrive(12);
    assert_eq!(run.daemon.log().matches("second master").count(), 1);
    assert_eq!(run.all_were_right().statuses("u1"), [true]);
}

const KEYPAD: &str = "name = 'keypad'
point = [
  { name = 'level', address = 0 },
  { name = 'key', address = 9, writable = true, write_only = true, range = [0, 9] },
]";

#[test]
fn an_echo_that_lost_its_first_byte_does_not_make_the_next_an_acknowledgement() {
    let wire = Wire::serial([(1, Device::default().with(0, &[5]).with(9, &[0]))]);
    wire.fault(|exchange| match exchange.function {
        6 => vec![Act::Send(exchange.request)],
        _ => vec![Act::Send([&exchange.request[1..], &exchange.reply].concat())],
    });
    let config = wire.bus("b") + &device("d", "keypad.toml", 1) + "writable = ['key']";
    let site = Site::new(&config).with("keypad.toml", KEYPAD);
    site.run("write d key 3 --yes").expect(1, &["unknown", "not acknowledged"]);
}

/// Only a reset makes the kernel drop what it has not yet been able to deliver.
#[test]
fn the_connection_is_reset_after_a_write_without_a_reply() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!("[[bus]]\nname = 'b'\ntcp = '{}'\n", listener.local_addr().unwrap())
        + &device("d", "keypad.toml", 1)
        + "writable = ['key']";
    let server = std::thread::spawn(move || {
        let (mut stream, mut request) = (listener.accept().unwrap().0, [0; 12]);
        while stream.read_exact(&mut request).is_ok() && request[7] == 3 {
            stream.write_all(&[&request[..5], &[5, 1, 3, 2, 0, 5]].concat()).unwrap();
        }
        (request[7], stream.read(&mut request).map_err(|error| error.kind()))
    });
    let site = Site::new(&config).with("keypad.toml", KEYPAD);
    site.run("write d key 3 --yes").expect(1, &["unknown"]);
    assert_eq!(server.join().unwrap(), (6, Err(ErrorKind::ConnectionReset)));
}

#[test]
fn an_alarm_that_ends_while_the_gateway_is_down_is_cleared() {
    let wire = Wire::tcp([(1, models::ontek(&[101, 3101]))]);
    for base in [101, 3101] {
        wire.device(1, |host| host.set_coils(base, &[1, 1, 1]));
    }
    let site = Site::new(&(wire.bus("b") + &device("d", "ontek-grid", 1)));
    let alarms = |records: &Records, active: bool| {
        let alarms = records.of("alarm", "d").into_iter().filter(|alarm| alarm["active"] == active);
        let mut points: Vec<_> = alarms.map(|alarm| alarm["point"].to_string()).collect();
        points.sort();
        points
    };
    let mut daemon = site.start();
    daemon.wait_until("two alarms", |records| alarms(records, true).len() == 2);
    let raised = alarms(&daemon.records(), true);
    daemon.end_with(Signal::SIGKILL);
    // One alarm ends, and the other's sub-device is taken out.
    wire.device(1, |host| host.set_coils(101, &[1, 1, 0]));
    wire.device(1, |host| host.set_coils(3101, &[0]));
    let mut daemon = site.start();
    daemon.wait_until("both to be cleared", |records| alarms(records, false) == raised);
    daemon.stop();
    let mut daemon = site.start();
    daemon.wait_for_polls("d", "ups.1.general_alarm", 2);
    assert!(daemon.stop().of("alarm", "d").is_empty());
}
