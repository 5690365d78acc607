//! What a profile says about typed values and conditions holds on the wire.
#![cfg(test)]

mod support;

use support::{Device, Site, Wire, device};

const PROFILE: &str = r#"
name = "heater"
point = [
  { address = 0, name = "temp" },
  { address = 1, name = "mode", enum = { 0 = "local", 1 = "remote" } },
  { address = 2, name = "ct_primary_current", unit = "A", writable = true, range = [5, 6300] },
  { address = 3, name = "power", writable = true, range = [0, 9], requires = "0 < temp < 50" },
  { address = 4, name = "fan", writable = true, range = [0, 9], requires = "mode != 'Local'" },
]

[[block]]
name = "extra"
present = "mode != 'Remote'"
point = [{ address = 5, name = "level" }]
"#;

/// A heater at 900 degrees, in local mode.
fn heater() -> (Wire, Site) {
    let wire = Wire::serial([(1, Device::default().with(0, &[900, 0, 50, 0, 0, 7]))]);
    let device = device("d", "heater.toml", 1);
    let site = Site::new(&format!("{}timeout = '2s'\n{device}writable = ['*']\n", wire.bus("b")));
    (wire, site.with("heater.toml", PROFILE))
}

#[test]
fn a_hex_number_keeps_a_last_digit_that_is_also_the_unit() {
    let (wire, site) = heater();
    site.run("write d ct_primary_current 0x1FA --yes").expect(0, &["confirmed"]);
    assert_eq!(wire.device(1, |device| device.writes.clone()), [(6, 2, 506)]);
}

#[test]
fn a_write_needs_every_comparison_of_a_chain() {
    let (wire, site) = heater();
    site.run("write d power 1 --yes").expect(1, &["refused", "temp is 900"]);
    assert!(wire.device(1, |device| device.write_requests()).is_empty());
    wire.device(1, |device| device.set(0, &[20]));
    site.run("write d power 1 --yes").expect(0, &["confirmed"]);
}

#[test]
fn an_unknown_name_is_a_warning_that_allows_no_write_and_stops_no_poll() {
    let (wire, site) = heater();
    site.run("check").expect(0, &["warning", "heater.toml:8", "did you mean `local`?"]);
    site.run("write d fan 1 --yes").expect(1, &["refused"]);
    assert!(wire.device(1, |device| device.write_requests()).is_empty());
    let polled = site.run("run --once").expect(0, &[r#""temp":900"#]);
    assert!(!polled.stdout.contains(r#""extra.level":7"#), "{}", polled.stdout);
}

#[test]
fn read_fails_only_when_every_point_is_refused() {
    let (wire, site) = heater();
    wire.device(1, |device| device.holding.remove(&0));
    site.run("read d temp mode").expect(0, &["refused", "local"]);
    site.run("read d temp").expect(1, &["illegal address", "gave no value"]);
}
