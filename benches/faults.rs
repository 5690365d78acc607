//! A million polls on bad lines, every value checked.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use serde_json::Value;

use crate::process::{Process, total};
use crate::report;
use crate::support::{Act, Device, Exchange, Site, Wire, device, with_crc};

const POLLS: u64 = 1_000_000;
const ONE_FAULT_IN: u32 = 200;
/// Two requests whose replies look alike. Each register holds its own address, which is its name.
const PROFILE: &str = "name = 'alike'
point = [{ name = 'r', address = 0, count = 4, first = 0 }, { name = 'r', address = 1000, count = 4, first = 1000 }]";

fn bad_wire(make: fn([(u8, Device); 1]) -> Wire, is_rtu: bool, seed: u64) -> Wire {
    let wire =
        make([(1, Device::default().with(0, &[0, 1, 2, 3]).with(1000, &[1000, 1001, 1002, 1003]))]);
    let mut dice = fastrand::Rng::with_seed(seed);
    wire.fault(move |Exchange { request, mut reply, .. }| {
        let place = dice.usize(..reply.len());
        match dice.u32(..8 * ONE_FAULT_IN) {
            0 => return vec![Act::Pause(dice.u64(110..400)), Act::Send(reply)],
            1 => reply.clear(),
            2 => reply.truncate(place),
            3 => {
                return vec![
                    Act::Send(reply[..place].into()),
                    Act::Pause(30),
                    Act::Send(reply[place..].into()),
                ];
            }
            4 if is_rtu => reply[place] ^= 1 << dice.u8(..8),
            5 if is_rtu => reply = [request, reply].concat(),
            6 if is_rtu => {
                reply = [vec![dice.u8(..), dice.u8(..)], reply, vec![dice.u8(..)]].concat()
            }
            7 if is_rtu => reply = with_crc(&[2, 3, 8, 9, 9, 9, 9, 9, 9, 9, 9]),
            4 => reply = reply.repeat(2),
            5 => (reply[1], reply[10]) = (reply[1].wrapping_add(1), 99),
            6 => return vec![Act::HangUp],
            7 => (reply[6], reply[10]) = (2, 99),
            _ => {}
        }
        vec![Act::Send(reply)]
    });
    wire
}

fn libmodbus_wrong_share() -> f64 {
    let wire = bad_wire(Wire::serial, true, 0);
    let mut baseline = Process::baseline(&["alike", &wire.address()]);
    let verdicts = BufReader::new(baseline.0.stdout.take().unwrap()).lines().take(50_000);
    verdicts.filter(|verdict| verdict.as_ref().unwrap() == "wrong").count() as f64 / 50_000.0
}

pub fn a_million_polls() {
    let wires: Vec<_> = (0..48)
        .map(|seed| match seed % 3 {
            0 => bad_wire(Wire::serial, true, seed),
            1 => bad_wire(Wire::rtu_over_tcp, true, seed),
            _ => bad_wire(Wire::tcp, false, seed),
        })
        .collect();
    let bus = |(number, wire): (usize, &Wire)| {
        wire.bus(&format!("b{number}"))
            + "timeout = '100ms'\n"
            + &device(&format!("d{number}"), "alike.toml", 1)
            + "interval = '4ms'\n"
    };
    let site = Site::new(&wires.iter().enumerate().map(bus).collect::<String>())
        .with("alike.toml", PROFILE);
    let mut gateway = Process::gateway(&site);
    let mut lines = BufReader::new(gateway.0.stdout.take().unwrap()).lines();
    let (mut polls, mut wrong, mut memory) = (0, 0, Vec::new());
    while polls < POLLS {
        let record: Value = serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap();
        let Some(values) = record["values"].as_object() else { continue };
        wrong += values.iter().filter(|(name, value)| name[2..] != value.to_string()).count();
        if values.contains_key("r.1000") {
            polls += 1;
            if polls % (POLLS / 5) == 0 {
                memory.push(gateway.resident_mib());
                for wire in &wires {
                    wire.state().silences.clear();
                    wire.device(1, |device| device.requests.clear());
                }
            }
        }
    }
    let faults = total(&site, "requests") / u64::from(ONE_FAULT_IN);
    drop((gateway, wires));
    std::thread::sleep(Duration::from_millis(500));
    report(
        &format!("A million polls, about {} thousand faults", faults / 1000),
        &format!(
            "{wrong} wrong values; {:.1} MiB after a fifth, {:.1} MiB at the end",
            memory[0], memory[4]
        ),
        &format!(
            "libmodbus on one such line: {:.1} % of reads wrong",
            libmodbus_wrong_share() * 100.0
        ),
        "none wrong; flat",
        wrong == 0 && memory[4] <= memory[0] * 1.1,
    );
}
