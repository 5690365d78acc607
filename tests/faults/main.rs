//! Bad lines and bad servers, through a pseudo-terminal or a socket. No fault may give a wrong value.
#![cfg(test)]

mod ascii;
mod interruptions;
mod rtu;
#[path = "../support/mod.rs"]
mod support;
mod tcp;
mod udp;

use std::time::Duration;

use support::{
    Act, Daemon, Device, Exchange, Framing, Output, Records, Site, Transport, Wire, device,
    eventually, models, pollgate, with_crc, with_lrc,
};

/// Three requests whose replies look alike.
const PROFILE: &str = "name = 'alike'
point = [
  { name = 'a', address = 0, type = 'u32' },
  { name = 'b', address = 1000, type = 'u32' },
  { name = 'c', address = 2000, type = 'u32' },
]";
const POINTS: [(&str, u16); 3] = [("a", 0), ("b", 1000), ("c", 2000)];

fn right_value(unit: u8, address: u16) -> u16 {
    address + u16::from(unit)
}

fn units() -> [(u8, Device); 2] {
    let fill = |unit| {
        POINTS.iter().fold(Device::default(), |device, &(_, at)| {
            device.with(at, &[0, right_value(unit, at)])
        })
    };
    [1, 2].map(|unit| (unit, fill(unit)))
}

struct Run {
    daemon: Daemon,
    site: Site,
}

impl Run {
    fn on(wire: &Wire) -> Self {
        Self::with(wire, "", "")
    }

    fn with(wire: &Wire, bus_keys: &str, keys_of_u1: &str) -> Self {
        let unit = |unit| device(&format!("u{unit}"), "alike.toml", unit) + "interval = '50ms'\n";
        let config = format!(
            "{}timeout = '200ms'\n{bus_keys}\n{}{keys_of_u1}\n{}",
            wire.bus("b"),
            unit(1),
            unit(2)
        );
        let site = Site::new(&config).with("alike.toml", PROFILE);
        Self { daemon: site.start(), site }
    }

    /// Waits for more of every point of both units.
    #[track_caller]
    fn values_arrive(&self, polls: usize) {
        let so_far = self.daemon.records();
        self.daemon.wait_until("more of every point", |records| {
            let has_more = |name, point| {
                records.history(name, point).len() >= so_far.history(name, point).len() + polls
            };
            ["u1", "u2"].iter().all(|name| POINTS.iter().all(|(point, _)| has_more(name, point)))
        });
    }

    #[track_caller]
    fn all_were_right(mut self) -> Records {
        let records = self.daemon.stop();
        for (unit, (point, address)) in
            [1, 2].into_iter().flat_map(|unit| POINTS.map(|point| (unit, point)))
        {
            let history = records.history(&format!("u{unit}"), point);
            assert!(
                history.iter().all(|value| *value == right_value(unit, address)),
                "u{unit} {point}: {history:?}"
            );
        }
        records
    }
}

/// Spoils every seventh exchange, several times over, and then mends the wire.
#[track_caller]
fn survives(wire: &Wire, spoil: fn(Exchange) -> Vec<Act>) -> Records {
    let run = Run::on(wire);
    let (spoilt, count) = std::sync::mpsc::channel();
    wire.fault(move |exchange| match exchange.number % 7 {
        3 => spoilt.send(()).map(|()| spoil(exchange)).unwrap_or_default(),
        _ => vec![Act::Send(exchange.reply)],
    });
    (0..6).for_each(|_| count.recv_timeout(support::PATIENCE).unwrap());
    wire.mend();
    run.values_arrive(3);
    run.all_were_right()
}

/// With the fault on every exchange, from the first.
#[track_caller]
fn works_through(wire: &Wire, fault: fn(Exchange) -> Vec<Act>) {
    wire.fault(fault);
    let run = Run::on(wire);
    run.values_arrive(4);
    run.all_were_right();
}

/// The device carries out a write whose acknowledgement never comes.
#[track_caller]
fn an_unanswered_write_is_sent_once(wire: &Wire) {
    wire.fault(|exchange| vec![Act::Send(exchange.reply); usize::from(exchange.function == 3)]);
    let profile = "name = 'w'\npoint = [{ name = 'limit', address = 1, writable = true, range = [0, 99] }, { name = 'a', address = 1000, type = 'u32' }]";
    let config =
        wire.bus("b") + "timeout = '200ms'\n" + &device("d", "w.toml", 1) + "writable = ['limit']";
    Site::new(&config)
        .with("w.toml", profile)
        .run("write d limit 42 --yes")
        .expect(0, &["confirmed"]);
    assert_eq!(wire.device(1, |device| device.write_requests()).len(), 1);
}

fn without_config(args: &str) -> Output {
    Output::of(pollgate().args(args.split(' ')))
}

fn rtu_wires() -> [Wire; 2] {
    [Wire::serial(units()), Wire::rtu_over_tcp(units())]
}

#[test]
fn a_bus_that_hangs_holds_up_no_other() {
    let (stuck, working) = (Wire::serial([]), Wire::tcp([(1, models::compensator())]));
    let config = stuck.bus("stuck")
        + "timeout = '60s'\n"
        + &device("dead", "kr-102", 1)
        + &working.bus("working")
        + &device("caps", "reactive-compensator", 1)
        + "interval = '20ms'";
    let site = Site::new(&config);
    let mut daemon = site.start();
    daemon.wait_for_polls("caps", "frequency", 20);
    assert!(daemon.stop().statuses("dead").is_empty());
}

#[test]
fn refused_points_are_named_and_come_back() {
    let mut caps = models::compensator().with(7, &[2301]);
    caps.holding.remove(&37);
    let wire = Wire::serial([
        (1, caps),
        (2, Device { functions: vec![1, 3], ..models::kr102().with(0x201, &[398]) }),
    ]);
    let site = Site::new(
        &(wire.bus("b") + &device("caps", "reactive-compensator", 1) + &device("kr", "kr-102", 2)),
    );
    let daemon = site.start();
    daemon.wait_for_log(
        "caps: cannot read 1 point (refused: illegal address (exception 02)): frequency",
    );
    daemon.wait_for_log("kr: does not take function 0x41");
    daemon.wait_for_value("caps", "voltage_l1", 230.1);
    daemon.wait_for_value("kr", "voltage_l1_l3", 398);
    wire.device(1, |caps| caps.set(37, &[4999]));
    daemon.wait_for_value("caps", "frequency", 49.99);
}

#[test]
fn an_overloaded_bus_says_so_once() {
    let wire =
        Wire::serial([(1, Device { latency: Duration::from_millis(60), ..models::compensator() })]);
    let site = Site::new(
        &(wire.bus("b") + &device("caps", "reactive-compensator", 1) + "interval = '10ms'"),
    );
    site.run("check").expect(0, &["cannot keep its intervals"]);
    let daemon = site.start();
    daemon.wait_for_log("overloaded");
    daemon.wait_for_polls("caps", "frequency", 20);
    assert_eq!(daemon.log().matches("overloaded").count(), 1);
}
