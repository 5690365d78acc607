//! IEEE 754 numbers of 16, 32 and 64 bits.

use crate::model::Number;

const HALF_SIGN: u16 = 0x8000;
const HALF_INFINITY: u16 = 0x7C00;

/// `None` for NaN and infinity.
pub(super) fn decode(bits: u64, width: u8) -> Option<Number> {
    match width {
        16 => Number::single(from_half(bits as u16)),
        32 => Number::single(f32::from_bits(bits as u32)),
        _ => Number::double(f64::from_bits(bits)),
    }
}

/// The bits of the float that is nearest to these digits.
pub(crate) fn nearest(digits: &str, width: u8) -> Option<u64> {
    Some(match width {
        16 => to_half(digits.parse().ok()?).into(),
        32 => digits.parse::<f32>().ok()?.to_bits().into(),
        _ => digits.parse::<f64>().ok()?.to_bits(),
    })
}

fn from_half(bits: u16) -> f32 {
    let (exponent, fraction) = (bits >> 10 & 0x1F, f32::from(bits & 0x3FF));
    let in_smallest_steps = match exponent {
        0 => fraction,
        0x1F => f32::INFINITY,
        _ => (1024.0 + fraction) * (1u32 << (exponent - 1)) as f32,
    };
    let size = in_smallest_steps / (1u32 << 24) as f32;
    if bits & HALF_SIGN == 0 { size } else { -size }
}

fn to_half(number: f32) -> u16 {
    // The patterns sort as their numbers do, so the last one that is not too large is found bit by bit.
    let (size, mut bits) = (number.abs(), 0);
    for bit in (0..15).rev() {
        if from_half(bits | 1 << bit) <= size {
            bits |= 1 << bit;
        }
    }
    if bits < HALF_INFINITY && from_half(bits + 1) - size < size - from_half(bits) {
        bits += 1;
    }
    if number < 0.0 { bits | HALF_SIGN } else { bits }
}
