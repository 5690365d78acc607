use serde_json::{Value, json};

use crate::registers::{blank, f32s, i32s, text};
use crate::support::{Device, Output, Wire, models, pollgate};

/// The profiles that fit each unit.
fn scan(wire: &Wire, units: &str) -> Value {
    let args = ["scan", "--tcp", &wire.address(), "--units", units, "--timeout", "5s", "--json"];
    let found = Output::of(pollgate().args(args)).expect(0, &[]).json();
    found.as_array().unwrap().iter().map(|unit| unit["profiles"].clone()).collect()
}

#[test]
fn a_model_is_named_by_its_own_code_or_name() {
    let wire = Wire::tcp((1..).zip([
        blank().with(0x8960, &text("B24 ")),
        blank().with(532, &text("Smart-UPS X 3000")),
        blank().with(768, &[1, 32807]),
        blank().with(49, &text("iEM3155")),
        blank().with(89, &[15244]),
        blank().with(0xC350, &[0x53, 0x4F, 0x43, 0x4F]).with(50520, &i32s(&[23_000])),
    ]));
    let named = json!([
        ["abb-b2x"],
        ["apc-smart-ups"],
        ["deepsea-genset"],
        ["schneider-iem3000"],
        ["schneider-pm5000"],
        ["socomec-diris"],
    ]);
    assert_eq!(scan(&wire, "1-6"), named);
}

#[test]
fn plausible_values_or_the_code_of_another_model_name_nothing() {
    let wire = Wire::tcp((1..).zip([
        blank(),
        blank().with(0, &f32s(&[230.0, 231.0, 232.0])).with(70, &f32s(&[50.0])),
        blank().with(0x8960, &text("A44 ")).with(89, &[15250]).with(768, &[2, 32807]),
        // A Diris B has the maker's mark, but not the map.
        Device::default().with(0xC350, &[0x53, 0x4F, 0x43, 0x4F]),
    ]));
    assert_eq!(scan(&wire, "1-4"), json!([[], [], [], []]));
}

#[test]
fn a_unit_that_is_known_already_is_not_asked_for_model_codes() {
    let wire = Wire::tcp([(1, models::compensator()), (2, Device::default())]);
    assert_eq!(scan(&wire, "1-2"), json!([["reactive-compensator"], []]));
    let asked = |unit| {
        let is_for_a_code = |request: &&Vec<u8>| {
            let address = u16::from_be_bytes([request[1], request[2]]);
            [49, 89, 532, 768, 0x8960, 0xC350].contains(&address)
        };
        wire.device(unit, |device| device.requests.iter().filter(is_for_a_code).count())
    };
    assert_eq!([asked(1), asked(2)], [0, 6]);
}
