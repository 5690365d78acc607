//! `pollgate probe`, against devices that refuse, ignore and answer late.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod support;

use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::{Act, Daemon, Device, Output, Site, Wire, device, pollgate, with_crc};

fn probe(line: &str) -> Output {
    Output::of(pollgate().arg("probe").args(line.split(' ')))
}

/// Each of its registers holds its own address plus 1000.
fn numbered(addresses: impl IntoIterator<Item = u16>) -> Device {
    let holding =
        addresses.into_iter().map(|address| (address, address.wrapping_add(1000))).collect();
    Device { holding, ..Device::default() }
}

/// The addresses that were read, each of which must have its own value.
#[track_caller]
fn found(report: &Value) -> Vec<u16> {
    let address = |register: &Value| {
        let address = register["address"].as_u64().unwrap() as u16;
        assert_eq!(register["u16"], address.wrapping_add(1000), "at {address}");
        address
    };
    report["registers"].as_array().unwrap().iter().map(address).collect()
}

#[test]
fn every_decoding_is_shown_and_the_plausible_ones_are_marked() {
    let words = [0x4366, 0x199A, 0xFCF9, 0xFFFF, 0x534E, 0x3132];
    let wire = Wire::tcp([(7, Device::default().with(100, &words))]);
    let line = format!("--tcp {} --unit 7 --timeout 10s holding 100-0x69", wire.address());
    probe(&line).expect(0, &["4366", "17254", "0100001101100110", "230.1*", "-775*", "\"SN\"*"]);
    let report = probe(&format!("{line} --json")).expect(0, &[]).json();
    let pairs = report["pairs"].as_array().unwrap();
    let float = json!({ "address": 100, "order": "ABCD", "u32": 0x4366199A, "i32": 0x4366199A, "f32": 230.1, "plausible": ["f32"] });
    assert_eq!((pairs.len(), &pairs[0]), (20, &float));
    assert_eq!(
        [1, 2, 3].map(|order| &pairs[order]["u32"]),
        [0x199A4366_u32, 0x66439A19, 0x9A196643]
    );
    assert!(pairs[1..4].iter().all(|pair| pair["plausible"] == json!([])));
    assert_eq!((&pairs[9]["i32"], &pairs[9]["plausible"]), (&json!(-775), &json!(["i32"])));
    assert_eq!(wire.device(7, |device| device.requests.clone()), [[3, 0, 100, 0, 6]; 2]);
}

#[test]
fn each_table_is_read_with_its_own_function() {
    let (coils, discrete) = ([(0, 1), (1, 0)].into(), [(0, 0)].into());
    let wire = Wire::tcp([(
        1,
        Device { coils, discrete, input: [(0, 1000)].into(), ..Device::default() },
    )]);
    let read =
        |what| probe(&format!("--tcp {} --timeout 10s --json {what}", wire.address())).json();
    assert_eq!(
        read("coil 0-2")["bits"],
        json!([{ "address": 0, "value": true }, { "address": 1, "value": false }])
    );
    assert_eq!(read("discrete 0")["bits"], json!([{ "address": 0, "value": false }]));
    assert_eq!(found(&read("input 0")), [0]);
}

#[test]
fn refused_addresses_are_told_from_those_that_exist() {
    let exist: Vec<_> = (3..=170).chain([175, 65_535]).collect();
    let wire = Wire::tcp([(1, Device { max_read: 40, ..numbered(exist.clone()) })]);
    let read =
        |range| probe(&format!("--tcp {} --timeout 10s --json holding {range}", wire.address()));
    let report = read("0-180").expect(0, &[]).json();
    assert_eq!(found(&report), exist[..exist.len() - 1]);
    let gap = |from, to| json!({ "from": from, "to": to, "reason": "refused: illegal address (exception 02)" });
    assert_eq!(report["missing"], json!([gap(0, 2), gap(171, 174), gap(176, 180)]));
    assert_eq!(found(&read("65530-65535").json()), [65_535]);
    read("500-503").expect(1, &["refuses all of these addresses"]);
    assert!(wire.device(1, |device| device.requests.iter().all(|request| request[0] == 3)));
}

#[test]
fn ignored_addresses_are_told_from_those_that_exist() {
    let exist = [2, 3, 4, 5, 7];
    let wire = Wire::rtu_over_tcp([(1, Device { silent_on_error: true, ..numbered(exist) })]);
    let line = format!("--rtu-over-tcp {} --timeout 400ms --json holding 0-8", wire.address());
    assert_eq!(found(&probe(&line).expect(0, &["no reply"]).json()), exist);
}

#[test]
fn a_unit_that_serves_only_whole_pairs_is_read_from_any_address() {
    let wire = Wire::rtu_over_tcp([(1, numbered((0..6).chain(10..14)))]);
    wire.fault(|exchange| {
        let is_whole = exchange.address % 2 == 0 && exchange.request[5] % 2 == 0;
        vec![Act::Send(if is_whole { exchange.reply } else { with_crc(&[1, 0x83, 2]) })]
    });
    let report =
        probe(&format!("--rtu-over-tcp {} --timeout 2s --json holding 1-12", wire.address()))
            .json();
    assert_eq!(found(&report), [1, 2, 3, 4, 5, 10, 11, 12]);
}

#[test]
fn a_late_reply_is_never_shown_at_another_address() {
    let wire =
        Wire::rtu_over_tcp([(1, Device { max_read: 1, silent_on_error: true, ..numbered(0..4) })]);
    // It comes while the next address is being asked for.
    wire.fault(|exchange| {
        let is_late = exchange.address == 1 && !exchange.reply.is_empty();
        vec![Act::Pause(if is_late { 750 } else { 0 }), Act::Send(exchange.reply)]
    });
    let line = format!("--rtu-over-tcp {} --timeout 300ms --json holding 0-3", wire.address());
    assert_eq!(found(&probe(&line).json()), [0, 2, 3]);
}

#[test]
fn watching_follows_a_value_until_ctrl_c() {
    let wire = Wire::tcp([(1, numbered(0..2))]);
    let line = format!(
        "probe --tcp {} --timeout 10s --json --watch --every 20ms holding 0-2",
        wire.address()
    );
    let mut watch = Daemon::spawn(pollgate().args(line.split(' ')));
    watch.wait_until("a first reading", |reports| !reports.0.is_empty());
    wire.device(1, |device| device.set(1, &[42]));
    watch
        .wait_until("the change", |reports| reports.0.last().unwrap()["registers"][1]["u16"] == 42);
    assert_eq!(watch.end_with(Signal::SIGINT), Some(0));
}

#[test]
fn the_daemon_lends_its_bus_but_reads_no_password() {
    let profile = "name = 'p'\npoint = [{ name = 'a', address = 0 }, { name = 'pin', address = 2, secret = true }]";
    let wire = Wire::tcp([(1, numbered(0..5))]);
    let site = Site::new(&(wire.bus("b") + "timeout = '10s'\n" + &device("d", "p.toml", 1)))
        .with("p.toml", profile);
    let daemon = site.start();
    daemon.wait_for_value("d", "a", 1000);
    for table in ["holding", "input"] {
        let output =
            site.run(&format!("probe --bus b --json {table} 0-4")).expect(0, &["a password"]);
        assert_eq!(found(&output.json()), [0, 1, 3, 4]);
    }
    let requests = wire.device(1, |device| device.requests.clone());
    assert!(requests.iter().all(|request| !(request[2]..request[2] + request[4]).contains(&2)));
}

/// A serial server with an echo and a stray byte, whose unit answers in small pieces.
fn identifying(answer: fn(&[u8]) -> Vec<u8>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            stream.set_nodelay(true).unwrap();
            let mut request = [0; 16];
            while let Ok(len @ 4..) = stream.read(&mut request) {
                let reply = with_crc(&[&[1], &answer(&request[1..len - 2])[..]].concat());
                for piece in [&request[..len], &[0], &reply].concat().chunks(5) {
                    let _ = stream.write_all(piece);
                    std::thread::sleep(Duration::from_millis(2));
                }
            }
        }
    });
    address
}

#[test]
fn an_identity_is_read_page_by_page_and_stays_text() {
    let address = identifying(|request| match request {
        [0x2B, 0x0E, 1, 0] => b"\x2B\x0E\x01\x82\xFF\x02\x02\x00\x04ACME\x01\x06M\x1B[2J\n".into(),
        [0x2B, 0x0E, 1, 2] => b"\x2B\x0E\x01\x82\x00\x00\x01\x02\x031.4".into(),
        [0x2B, 0x0E, 2, 0] => b"\x2B\x0E\x02\x82\x00\x00\x01\x04\x05Meter".into(),
        [0x11] => b"\x11\x04\x2A\xFFOK".into(),
        _ => vec![request[0] | 0x80, 3],
    });
    let line = format!("--rtu-over-tcp {address} --timeout 2s identity");
    let text = probe(&line).expect(0, &["ACME", "M\\u{1b}[2J\\n", "2A FF 4F 4B"]).stdout;
    assert!(!text.contains('\x1B'));
    let report = probe(&format!("{line} --json")).json();
    let objects = json!({ "vendor": "ACME", "product_code": "M\x1B[2J\n", "revision": "1.4", "product_name": "Meter" });
    assert_eq!((&report["device_id"], &report["server_id"]["text"]), (&objects, &json!("*.OK")));
}

#[test]
fn an_identity_that_is_endless_or_missing_is_reported() {
    let endless = identifying(|request| match request[0] {
        0x2B => b"\x2B\x0E\x01\x01\xFF\x00\x01\x00\x04ACME".into(),
        function => vec![function | 0x80, 1],
    });
    probe(&format!("--rtu-over-tcp {endless} --timeout 2s"))
        .expect(0, &["ACME", "does not go on", "illegal function"]);
    let missing = identifying(|request| vec![request[0] | 0x80, 1]);
    probe(&format!("--rtu-over-tcp {missing} --timeout 2s")).expect(1, &["gives no identity"]);
}

#[test]
fn wrong_arguments_are_named() {
    probe("--serial none holding").expect(2, &["give the addresses too"]);
    probe("--serial none holding 9-3").expect(2, &["a rising range"]);
    probe("--serial none --baud 9600,19200 holding 1").expect(2, &["one --baud"]);
}
