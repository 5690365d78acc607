//! The daemon's main job, through the real binary on each kind of link.
#![cfg(test)]

mod support;

use nix::sys::signal::Signal;
use serde_json::json;
use support::{Device, Site, Wire, device, models};

const FOUR_TABLES: &str = "name = 'four'
point = [
  { name = 'coil', table = 'coil', address = 9 },
  { name = 'discrete', table = 'discrete', address = 9 },
  { name = 'holding', address = 9, scale = 0.1 },
  { name = 'input', table = 'input', address = 9, type = 'u64' },
]";

fn every_wire(devices: &[(u8, Device)]) -> [Wire; 3] {
    [
        Wire::serial(devices.to_vec()),
        Wire::tcp(devices.to_vec()),
        Wire::rtu_over_tcp(devices.to_vec()),
    ]
}

#[test]
fn functions_01_to_04_work_on_every_link_for_any_unit() {
    let mut four = Device::default().with(9, &[2301]);
    four.input.extend((9..13).map(|address| (address, 0xFFFF)));
    four.coils.insert(9, 1);
    four.discrete.insert(9, 0);
    for wire in every_wire(&[(0, four.clone()), (255, four)]) {
        let config = wire.bus("b")
            + &device("lowest", "four.toml", 0)
            + &device("highest", "four.toml", 255);
        let output =
            Site::new(&config).with("four.toml", FOUR_TABLES).run("run --once").expect(0, &[]);
        let values = r#""values":{"coil":true,"discrete":false,"holding":230.1,"input":18446744073709551615},"bad":{}"#;
        assert_eq!(output.stdout.matches(values).count(), 2, "{}", output.stdout);
        assert!(wire.state().connections <= 1);
    }
}

#[test]
fn the_kr102s_live_registers_come_in_one_scattered_read_on_every_link() {
    for wire in every_wire(&[(1, models::kr102().with(0x201, &[398]).with(0x604, &[17]))]) {
        let config = wire.bus("b") + &device("kr", "kr-102", 1) + "groups = ['live', 'harmonics']";
        let records = Site::new(&config).once();
        assert_eq!(
            [records.value("kr", "voltage_l1_l3"), records.value("kr", "voltage_harmonic.11")],
            [json!(398), json!(1.7)]
        );
        // On RTU, two probes first use up any replies that are left from another process.
        let probes = if wire.bus("b").contains("baud") { vec![0x01; 2] } else { Vec::new() };
        assert_eq!(
            wire.device(1, |kr| kr.requests.iter().map(|request| request[0]).collect::<Vec<_>>()),
            [probes, vec![0x01, 0x41]].concat()
        );
    }
}

#[test]
fn five_models_share_a_line_with_no_refusal_no_write_and_no_password() {
    let mut host = models::ontek(&[101, 3901]);
    host.lenient = true;
    let devices =
        [models::kr102(), host, models::meter(), models::breaker(), models::compensator()];
    let profiles = ["kr-102", "ontek-grid", "harmonic-meter", "breaker-2h", "reactive-compensator"];
    let wire = Wire::serial((1..).zip(devices));
    let config = (1..)
        .zip(profiles)
        .fold(wire.bus("b"), |config, (unit, profile)| config + &device(profile, profile, unit));
    let output = Site::new(&config).run("run --once --trace b").expect(0, &[]);
    for (unit, profile) in (1..).zip(profiles) {
        assert_eq!(
            wire.device(unit, |device| (device.refusals, device.write_requests().len())),
            (0, 0),
            "{profile}"
        );
        assert!(output.records().latest(profile).len() > 90, "{profile}");
    }
    // 7319 is 1C 97.
    assert!(
        !output.stdout.contains("7319")
            && !output.stderr.contains("7319")
            && !output.stderr.contains("1C 97")
    );
    let reads_register_100 = |request: &Vec<u8>| {
        let [start, count] = [1, 3].map(|at| u16::from_be_bytes([request[at], request[at + 1]]));
        request[0] == 3 && (start..start + count).contains(&100)
    };
    assert!(!wire.device(2, |host| host.requests.iter().any(reads_register_100)));
}

#[test]
fn a_single_run_fails_if_a_device_is_dead_but_still_reads_the_others() {
    let wire = Wire::tcp([(1, models::compensator())]);
    let config = wire.bus("b")
        + "timeout = '100ms'\n"
        + &device("dead", "kr-102", 9)
        + &device("live", "reactive-compensator", 1);
    let records =
        Site::new(&config).run("run --once").expect(1, &["no answer from dead"]).records();
    assert_eq!(records.of("status", "dead")[0]["reason"], "no reply in 100 ms");
    assert_eq!(records.value("live", "overvoltage_limit"), 250);
}

#[test]
fn the_log_tells_of_start_readings_alarms_and_outages_but_not_of_polls() {
    let wire = Wire::serial([(4, models::compensator().with(1, &[1]).with(7, &[2301]))]);
    let config = wire.bus("panel")
        + "timeout = '300ms'\n"
        + &device("caps", "reactive-compensator", 4)
        + "interval = '50ms'";
    let site = Site::new(&config);
    let mut daemon = site.start();
    daemon.wait_for_log("caps: alarm raised: overvoltage_alarm");
    wire.device(4, |caps| caps.set(1, &[0]));
    daemon.wait_for_log("caps: alarm cleared: overvoltage_alarm");
    wire.device(4, |caps| caps.online = false);
    daemon.wait_for_log("caps: offline: no reply in 300 ms");
    daemon.wait_for_log("bus panel: no unit answers; check the wiring");
    wire.device(4, |caps| caps.online = true);
    daemon.wait_for_polls("caps", "voltage_l1", 30);
    assert_eq!(daemon.end_with(Signal::SIGINT), Some(0));

    let (log, records) = (daemon.log(), daemon.records());
    assert!(
        log.contains("started")
            && log.contains("voltage_l1 230.1 V")
            && log.contains("online again"),
        "{log}"
    );
    assert!(log.lines().count() <= 12, "{log}");
    assert_eq!(records.statuses("caps"), [true, false, true]);
    let alarms: Vec<_> = records
        .of("alarm", "caps")
        .into_iter()
        .map(|alarm| (alarm["point"].clone(), alarm["active"].clone()))
        .collect();
    assert_eq!(alarms, [true, false].map(|active| (json!("overvoltage_alarm"), json!(active))));
}

#[test]
fn a_summary_comes_now_and_then_and_the_log_can_be_json() {
    let wire = Wire::tcp([(1, models::compensator())]);
    let config = wire.bus("b")
        + &device("two\\nlines", "reactive-compensator", 1)
        + "[log]\nsummary = '1s'\nformat = 'JSON'\n";
    let site = Site::new(&config);
    let mut daemon = site.start();
    daemon.wait_for_log("summary: 1 of 1 device online");
    daemon.stop();
    let lines = support::Records::parse(daemon.log().lines()).0;
    assert!(lines.iter().any(|line| line["device"] == "two\nlines"
        && line["bus"] == "b"
        && line["level"] == "info"));
}

#[test]
fn a_user_chooses_points_narrows_repeats_and_corrects_scales() {
    let wire =
        Wire::tcp([(1, models::ontek(&[5401, 3901]).with(5601, &[2301]).with(3901, &[235]))]);
    let config = wire.bus("b")
        + &device("room", "ontek-grid", 1)
        + "points = ['distribution.*.branch', 'climate.*.temperature']
        exclude = ['*_alarm', '*.closed', '*power', '*energy', '*.load', '*.current']
        repeats = { 'distribution.*.branch' = 2, climate = [1, 3] }
        override.'climate.*.temperature' = { scale = 0.01, unit = 'K' }";
    let latest = Site::new(&config).once().latest("room");
    let expected = [
        ("climate.1.temperature", json!(2.35)),
        ("distribution.1.branch.1.voltage", json!(230.1)),
        ("distribution.1.branch.2.voltage", json!(0)),
    ];
    assert_eq!(latest, expected.map(|(name, value)| (name.to_owned(), Ok(value))).into());
}
