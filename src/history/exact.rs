//! Numbers with just the digits that were published, whatever their size.

use std::cmp::Ordering;
use std::fmt;

use serde::ser::Error;
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

/// Aligned digits stay below this, so that their sums and differences fit.
const LIMIT: u128 = 10u128.pow(37);

/// `digits` × 10^`exponent`, without trailing zeros. `Decimal` would not hold every float.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Exact {
    digits: i128,
    exponent: i16,
}

impl Exact {
    pub(super) fn new(mut digits: i128, mut exponent: i16) -> Self {
        if digits == 0 {
            return Self::default();
        }
        while digits & 1 == 0 && digits % 10 == 0 {
            (digits, exponent) = (digits / 10, exponent.saturating_add(1));
        }
        Self { digits, exponent }
    }

    /// Reads a JSON number.
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let (mut digits, mut exponent, mut is_fraction) = (0i128, 0i16, false);
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        for (at, &byte) in unsigned.iter().enumerate() {
            match byte {
                b'0'..=b'9' if digits.unsigned_abs() < LIMIT / 10 => {
                    digits = digits * 10 + i128::from(byte - b'0');
                    exponent -= i16::from(is_fraction);
                }
                b'.' => is_fraction = true,
                b'e' => {
                    let power = str::from_utf8(&unsigned[at + 1..]).ok()?.parse().ok()?;
                    exponent = exponent.checked_add(power)?;
                    break;
                }
                _ => return None,
            }
        }
        Some(Self::new(if unsigned.len() < text.len() { -digits } else { digits }, exponent))
    }

    pub(super) fn exponent(self) -> i16 {
        self.exponent
    }

    /// The largest exponent at which all of them are whole numbers.
    pub(super) fn common_exponent(numbers: &[Self]) -> i16 {
        let nonzero = numbers.iter().filter(|number| number.digits != 0);
        nonzero.map(|number| number.exponent).min().unwrap_or(0)
    }

    /// As a multiple of 10^`exponent`, cut off if need be. `None` if that takes too many digits.
    pub(super) fn digits_at(self, exponent: i16) -> Option<i128> {
        if self.exponent == exponent || self.digits == 0 {
            return Some(self.digits);
        }
        let factor = 10i128.checked_pow(self.exponent.abs_diff(exponent).into())?;
        if exponent > self.exponent {
            return Some(self.digits / factor);
        }
        self.digits.checked_mul(factor).filter(|digits| digits.unsigned_abs() < LIMIT)
    }

    pub(super) fn checked_add(self, other: Self) -> Option<Self> {
        let exponent = Self::common_exponent(&[self, other]);
        Some(Self::new(self.digits_at(exponent)? + other.digits_at(exponent)?, exponent))
    }

    /// Subtracts before it rounds, so that a long counter's small steps survive.
    pub(super) fn minus(self, other: Self) -> f64 {
        let exponent = Self::common_exponent(&[self, other]);
        match (self.digits_at(exponent), other.digits_at(exponent)) {
            (Some(own), Some(other)) => Self { digits: own - other, exponent }.to_f64(),
            _ => self.to_f64() - other.to_f64(),
        }
    }

    /// Near enough for a mean or a plot.
    pub fn to_f64(self) -> f64 {
        // The short conversion is many times quicker.
        let digits = i64::try_from(self.digits).map_or_else(|_| self.digits as f64, |d| d as f64);
        digits * 10f64.powi(self.exponent.into())
    }
}

impl Ord for Exact {
    fn cmp(&self, other: &Self) -> Ordering {
        let exponent = self.exponent.min(other.exponent);
        match (self.digits_at(exponent), other.digits_at(exponent)) {
            (Some(own), Some(other)) => own.cmp(&other),
            // The one that overflows is by far the larger, so its sign decides.
            (None, _) => self.digits.cmp(&0),
            (_, None) => 0.cmp(&other.digits),
        }
    }
}

impl PartialOrd for Exact {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Exact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.digits < 0 { "-" } else { "" };
        let (digits, places) = (self.digits.unsigned_abs(), self.exponent.unsigned_abs().into());
        match self.exponent {
            0..=20 => write!(f, "{sign}{digits}{}", "0".repeat(places)),
            -28..0 => {
                let unit = 10u128.pow(places as u32);
                write!(f, "{sign}{}.{:0places$}", digits / unit, digits % unit)
            }
            exponent => write!(f, "{sign}{digits}e{exponent}"),
        }
    }
}

impl Serialize for Exact {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        RawValue::from_string(self.to_string()).map_err(S::Error::custom)?.serialize(serializer)
    }
}
