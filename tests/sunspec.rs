//! `pollgate import sunspec`, and the daemon on the profile that it prints.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod support;

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::{Value, json};
use support::{Device, Output, Site, Wire, device, pollgate};

const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/venv/bin/python");
const PEER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/sunspec.py");
const MARKER: [u16; 2] = [0x5375, 0x6E53];
const END: [u16; 2] = [0xFFFF, 0];

/// Zeros, but for the registers given by their offset from the model's id.
fn model(id: u16, length: u16, registers: &[(usize, i32)]) -> Vec<u16> {
    let mut words = vec![id, length];
    words.resize(usize::from(length) + 2, 0);
    registers.iter().for_each(|&(offset, word)| words[offset] = word as u16);
    words
}

/// 230.1 V and 3.68 kW, and no second phase.
fn inverter() -> Vec<u16> {
    model(103, 50, &[(10, 2301), (11, 0xFFFF), (13, -1), (14, 368), (15, 1), (38, 4)])
}

fn chain(base: u16, models: &[Vec<u16>]) -> Device {
    Device::default().with(base, &[&MARKER[..], &models.concat(), &END].concat())
}

fn import(wire: &Wire) -> Output {
    Output::of(pollgate().args(["import", "sunspec", "--timeout", "10s", "--tcp", &wire.address()]))
}

fn site_for(wire: &Wire) -> Site {
    let profile = import(wire).expect(0, &[]).stdout;
    let config = wire.bus("b") + "timeout = '10s'\n" + &device("pv", "pv.toml", 1);
    let site = Site::new(&config).with("pv.toml", &profile);
    let checked = site.run("check").expect(0, &[]);
    assert!(
        !checked.stderr.contains("warning") && !checked.stdout.contains("warning"),
        "{checked:?}"
    );
    site
}

fn readings(device: Device) -> BTreeMap<String, Result<Value, String>> {
    site_for(&Wire::tcp([(1, device)])).once().latest("pv")
}

#[test]
fn a_chain_is_found_at_each_base_and_other_models_are_listed() {
    for base in [40_000, 0, 50_000] {
        let wire = Wire::tcp([(1, chain(base, &[model(120, 26, &[]), inverter()]))]);
        import(&wire).expect(0, &[&format!("#   model 120 at {}", base + 2), "headline"]);
        let values = site_for(&wire).once().latest("pv");
        assert_eq!(values["voltage_l1"], Ok(json!(230.1)));
        assert_eq!(values["active_power"], Ok(json!(3.68)));
        assert_eq!(values["state"], Ok(json!("producing")));
        assert!(values["voltage_l2"].is_err() && values["active_energy"].is_err());
        assert!(wire.device(1, |device| device.requests.iter().all(|request| request[0] == 3)));
    }
}

#[test]
fn a_scale_factor_comes_with_its_value_however_short_the_reads() {
    let wire = Wire::tcp([(1, Device { max_read: 8, ..chain(0, &[inverter()]) })]);
    assert_eq!(site_for(&wire).once().value("pv", "voltage_l1"), 230.1);
    let (voltage, scale_factor) = (12, 15);
    for request in wire.device(1, |device| device.requests.clone()) {
        let read = request[2]..request[2] + request[4];
        assert!(!read.contains(&voltage) || read.contains(&scale_factor), "{read:?}");
    }
}

#[test]
fn values_turn_bad_when_their_model_moves() {
    let wire = Wire::tcp([(1, chain(40_000, &[model(1, 65, &[]), inverter()]))]);
    let site = site_for(&wire);
    wire.device(1, |device| *device = chain(40_000, &[model(1, 66, &[]), inverter()]));
    let values = site.once().latest("pv");
    assert!(values.values().all(Result::is_err), "{values:?}");
    assert!(values["active_power"].as_ref().unwrap_err().contains("has moved"));
}

#[test]
fn a_short_model_is_read_as_far_as_it_goes() {
    // The frequency is there, but its scale factor is not.
    let mut short = inverter()[..17].to_vec();
    short[1] = 15;
    let values = readings(chain(40_000, &[short, model(160, 19, &[(3, -1), (20, 3015)])]));
    assert_eq!(values["active_power"], Ok(json!(3.68)));
    assert_eq!(values["mppt.1.dc_voltage"], Ok(json!(301.5)));
    assert!(!values.contains_key("frequency") && !values.contains_key("mppt.1.dc_power"));
}

#[test]
fn a_repeated_model_gets_a_name_of_its_own() {
    let meter = |watts| model(203, 105, &[(18, watts)]);
    let values = readings(chain(0, &[meter(-1500), inverter(), meter(2500), inverter()]));
    let powers = ["", "inverter_2.", "meter.", "meter_2."]
        .map(|block| values[&format!("{block}active_power")].clone());
    assert_eq!(powers, [3.68, 3.68, -1.5, 2.5].map(|power| Ok(json!(power))));
}

#[test]
fn a_power_factor_is_a_fraction_and_a_wild_scale_factor_is_bad() {
    for (raw, scale_factor) in [(-950, -1), (-9500, -2), (-950, -3), (-9500, -4)] {
        let registers = [(22, raw), (23, scale_factor), (14, 1), (15, 11), (17, 0x8000)];
        let values = readings(chain(0, &[model(101, 50, &registers)]));
        assert_eq!(values["power_factor"], Ok(json!(-0.95)));
        assert!(values["active_power"].is_err() && values["frequency"].is_err());
    }
}

#[test]
fn a_chain_without_a_proper_end_gives_what_it_has() {
    let endless = model(64_000, 0, &[]).repeat(500);
    let tails = [
        (vec![], "cannot be read"),
        (vec![0, 0], "holds 0"),
        (vec![120, 60_000], "past the last address"),
        (endless, "no end"),
    ];
    for (tail, cause) in tails {
        let device = Device::default().with(40_000, &[MARKER.into(), inverter(), tail].concat());
        let output = import(&Wire::tcp([(1, device)])).expect(0, &["active_power"]);
        assert!(output.stderr.contains(cause) && output.stdout.contains(cause), "{output:?}");
    }
    import(&Wire::tcp([(1, Device::default())])).expect(1, &["no SunSpec marker"]);
    import(&Wire::tcp([(1, chain(0, &[model(701, 4, &[])]))])).expect(1, &["it has 701"]);
}

#[test]
fn the_name_of_the_device_stays_text() {
    let name = [(2, 0x4122), (3, 0x0A5B), (4, 0x5C7F), (5, 0xC300)];
    let values = readings(chain(0, &[model(1, 66, &name), inverter()]));
    assert_eq!(values["active_power"], Ok(json!(3.68)));
    assert_eq!(values["serial_number"], Err("not implemented".into()));
}

#[test]
fn a_text_that_is_erased_or_spread_out_is_bad() {
    let mut texts = vec![(2, 0x53), (3, 0x4E), (4, 0x31)];
    texts.extend((18..34).map(|offset| (offset, 0xFFFF)));
    let values = readings(chain(0, &[model(1, 66, &texts), inverter()]));
    assert!(values["manufacturer"].as_ref().is_err_and(|cause| cause.contains("after a zero")));
    assert_eq!(values["model"], Err("not implemented".into()));
}

#[test]
#[ignore = "needs pysunspec2: run tests/run.sh"]
fn every_model_agrees_with_pysunspec2() {
    let peer = Output::of(Command::new(PYTHON).arg(PEER)).expect(0, &[]).json();
    assert_eq!(peer.as_array().unwrap().len(), 32);
    for case in peer.as_array().unwrap() {
        let words: Vec<u16> = serde_json::from_value(case["registers"].clone()).unwrap();
        let (id, mut values) = (words[0], readings(chain(40_000, &[words])));
        for (name, expected) in case["values"].as_object().unwrap() {
            let value = values.remove(name).expect(name).unwrap_or(Value::Null);
            let agrees = match (value.as_f64(), expected.as_f64()) {
                (Some(ours), Some(theirs)) => (ours - theirs).abs() <= 1e-6 * theirs.abs(),
                _ => value == *expected,
            };
            assert!(agrees, "model {id}: {name} is {value}, not {expected}");
        }
        assert!(values.is_empty(), "model {id}: nothing was expected of {values:?}");
    }
}
