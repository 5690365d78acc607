//! Puts numbers into a device's registers, and checks what a profile makes of them.

use serde_json::Value;

use crate::support::{Device, Site, Wire, device};

/// Every register reads as 0 until it is set.
pub fn blank() -> Device {
    Device { lenient: true, ..Device::default() }
}

/// The same registers, but for function 04 alone.
pub fn as_input(device: Device) -> Device {
    Device { functions: vec![4], ..device }
}

fn words(bytes: impl IntoIterator<Item = u8>) -> Vec<u16> {
    let bytes: Vec<_> = bytes.into_iter().collect();
    bytes.chunks(2).map(|pair| u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)])).collect()
}

pub fn f32s(numbers: &[f32]) -> Vec<u16> {
    words(numbers.iter().flat_map(|number| number.to_be_bytes()))
}

pub fn f64s(numbers: &[f64]) -> Vec<u16> {
    words(numbers.iter().flat_map(|number| number.to_be_bytes()))
}

pub fn i32s(numbers: &[i32]) -> Vec<u16> {
    words(numbers.iter().flat_map(|number| number.to_be_bytes()))
}

pub fn i32s_low_word_first(numbers: &[i32]) -> Vec<u16> {
    numbers.iter().flat_map(|&number| [number as u16, (number >> 16) as u16]).collect()
}

pub fn i64s(numbers: &[i64]) -> Vec<u16> {
    words(numbers.iter().flat_map(|number| number.to_be_bytes()))
}

pub fn text(text: &str) -> Vec<u16> {
    words(text.bytes())
}

/// Polls once. In `expected`, `null` is a bad value. Gives the requests that were sent.
#[track_caller]
pub fn expect(profile: &str, registers: Device, expected: Value) -> Vec<Vec<u8>> {
    let wire = Wire::tcp([(1, registers)]);
    let latest = Site::new(&(wire.bus("b") + &device("d", profile, 1))).once().latest("d");
    for (point, expected) in expected.as_object().unwrap() {
        let found = latest.get(point).unwrap_or_else(|| panic!("{profile} gave no {point}"));
        let is_right = match found {
            Ok(Value::Number(number)) => number.as_f64() == expected.as_f64(),
            Ok(value) => value == expected,
            Err(_) => expected.is_null(),
        };
        assert!(is_right, "{profile}: {point} is {found:?}, not {expected}");
    }
    assert!(wire.device(1, |device| device.write_requests().is_empty()));
    wire.device(1, |device| device.requests.clone())
}
