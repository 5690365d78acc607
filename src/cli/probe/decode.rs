//! Every way to read a register or a pair, and which of them look like a real value.

use std::ops::Range;

use serde::Serialize;

/// Text and integers, taken for floats, are mostly far outside this.
const PLAUSIBLE_FLOATS: Range<f32> = 1e-3..1e9;
const PLAUSIBLE_INTEGERS: Range<u32> = 1..100_000_000;
const PLAUSIBLE_NEGATIVES: Range<i16> = -10_000..-1;

#[derive(Serialize)]
pub(super) struct Register {
    pub address: u16,
    pub hex: String,
    pub u16: u16,
    pub i16: i16,
    pub bits: String,
    pub text: String,
    pub plausible: Vec<&'static str>,
}

impl Register {
    pub fn new(address: u16, word: u16, is_beside_text: bool) -> Self {
        let mut plausible = Vec::new();
        if PLAUSIBLE_NEGATIVES.contains(&word.cast_signed()) {
            plausible.push("i16");
        }
        if is_beside_text && is_text(word) {
            plausible.push("text");
        }
        let (hex, bits) = (format!("{word:04X}"), format!("{word:016b}"));
        let text = ascii(&word.to_be_bytes());
        Self { address, hex, u16: word, i16: word.cast_signed(), bits, text, plausible }
    }
}

pub(super) fn is_text(word: u16) -> bool {
    word.to_be_bytes().into_iter().all(is_printable)
}

fn is_printable(byte: u8) -> bool {
    matches!(byte, b' '..=b'~')
}

/// With a dot for each byte that is no character.
pub(super) fn ascii(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| if is_printable(byte) { char::from(byte) } else { '.' }).collect()
}

/// Two registers, from `address` on, in one word order.
#[derive(Serialize)]
pub(super) struct Pair {
    pub address: u16,
    pub order: &'static str,
    pub u32: u32,
    pub i32: i32,
    pub f32: f32,
    pub plausible: Vec<&'static str>,
}

pub(super) const ORDERS: [&str; 4] = ["ABCD", "CDAB", "BADC", "DCBA"];

impl Pair {
    pub fn in_every_order(address: u16, first: u16, second: u16) -> [Self; 4] {
        let ([a, b], [c, d]) = (first.to_be_bytes(), second.to_be_bytes());
        let values =
            [[a, b, c, d], [c, d, a, b], [b, a, d, c], [d, c, b, a]].map(u32::from_be_bytes);
        let size = |value: u32| value.cast_signed().unsigned_abs();
        std::array::from_fn(|index| {
            let (value, mut plausible) = (values[index], Vec::new());
            let (i32, f32) = (value.cast_signed(), f32::from_bits(value));
            // A wrong order moves the low bytes up, so the right one tends to give the least.
            let is_least = values.iter().all(|&other| size(value) <= size(other));
            if is_least && PLAUSIBLE_INTEGERS.contains(&size(value)) && value != u32::MAX {
                plausible.push(if i32 < 0 { "i32" } else { "u32" });
            }
            if PLAUSIBLE_FLOATS.contains(&f32.abs()) {
                plausible.push("f32");
            }
            Self { address, order: ORDERS[index], u32: value, i32, f32, plausible }
        })
    }
}
