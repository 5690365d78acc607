//! Values in engineering units.

use std::fmt;
use std::sync::Arc;

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::write_json_text;

/// A point's value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// A bit.
    Bool(bool),
    /// A measurement, counter or setting.
    Number(Number),
    /// An enumeration's name, a special value such as `off`, a date, an address or a string.
    Text(Arc<str>),
    /// An array, such as a waveform.
    List(Arc<[Value]>),
}

/// A finite number. It displays exactly: 2301 × 0.1 is `230.1`, and a counter keeps every digit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Number(Repr);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Repr {
    Exact(Decimal),
    Single(f32),
    Double(f64),
}

impl Number {
    /// The nearest `f64`.
    pub fn to_f64(self) -> f64 {
        const EXACT_IN_F64: i128 = 1 << 53;
        match self.0 {
            Repr::Exact(d) if d.mantissa().abs() < EXACT_IN_F64 && d.scale() <= 18 => {
                d.mantissa() as f64 / 10u64.pow(d.scale()) as f64
            }
            Repr::Exact(d) => d.to_f64().unwrap_or_default(),
            // By way of the digits, so that 0.1 stays 0.1.
            Repr::Single(x) => x.to_string().parse().unwrap_or(f64::from(x)),
            Repr::Double(x) => x,
        }
    }

    pub(crate) fn single(x: f32) -> Option<Self> {
        x.is_finite().then_some(Self(Repr::Single(x)))
    }

    pub(crate) fn double(x: f64) -> Option<Self> {
        x.is_finite().then_some(Self(Repr::Double(x)))
    }

    /// The number as it displays, unless that takes more than 28 digits.
    pub(crate) fn to_decimal(self) -> Option<Decimal> {
        match self.0 {
            Repr::Exact(d) => Some(d),
            Repr::Single(x) => Decimal::from_str_exact(&x.to_string()).ok(),
            Repr::Double(x) => Decimal::from_str_exact(&x.to_string()).ok(),
        }
    }

    #[inline(always)]
    pub(super) fn write_json(self, out: &mut Vec<u8>) {
        // Writing to a `Vec` cannot fail.
        let _ = match self.0 {
            Repr::Exact(d) => return write_decimal(out, d),
            Repr::Single(x) => serde_json::to_writer(out, &x),
            Repr::Double(x) => serde_json::to_writer(out, &x),
        };
    }
}

/// Several times quicker than `Decimal`'s own formatting, and this runs for every point.
#[inline(always)]
fn write_decimal(out: &mut Vec<u8>, decimal: Decimal) {
    let parts = decimal.unpack();
    // Seven digits and a point fit into one `u64`.
    if parts.hi != 0 || parts.mid != 0 || parts.lo >= 10_000_000 || parts.scale >= 7 {
        return write_long_decimal(out, decimal);
    }
    let (mut rest, mut places) = (parts.lo, parts.scale);
    while places > 0 && rest % 10 == 0 {
        (rest, places) = (rest / 10, places - 1);
    }
    if parts.negative && rest > 0 {
        out.push(b'-');
    }
    // The last character first, and each pushes the others on.
    let (mut text, mut end) = (0u64, out.len());
    let mut prepend = |byte: u8| (text, end) = (text << 8 | u64::from(byte), end + 1);
    if places > 0 {
        for _ in 0..places {
            prepend(b'0' + (rest % 10) as u8);
            rest /= 10;
        }
        prepend(b'.');
    }
    while rest >= 10 {
        prepend(b'0' + (rest % 10) as u8);
        rest /= 10;
    }
    prepend(b'0' + rest as u8);
    // A copy of a fixed size needs no call.
    out.extend_from_slice(&text.to_le_bytes());
    out.truncate(end);
}

fn write_long_decimal(out: &mut Vec<u8>, decimal: Decimal) {
    let mantissa = decimal.mantissa();
    let mut buffer = itoa::Buffer::new();
    let digits = match u64::try_from(mantissa.unsigned_abs()) {
        Ok(0) => return out.push(b'0'),
        Ok(short) => buffer.format(short),
        Err(_) => buffer.format(mantissa.unsigned_abs()),
    };
    let (mut digits, mut places) = (digits.as_bytes(), decimal.scale() as usize);
    while let (1.., [rest @ .., b'0']) = (places, digits) {
        (digits, places) = (rest, places - 1);
    }
    if mantissa < 0 {
        out.push(b'-');
    }
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(places));
    out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
    if places > 0 {
        out.push(b'.');
        out.resize(out.len() + places - fraction.len(), b'0');
        out.extend_from_slice(fraction);
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = Vec::new();
        self.write_json(&mut digits);
        f.pad(&String::from_utf8_lossy(&digits))
    }
}

impl Value {
    #[inline]
    pub(crate) fn exact(decimal: impl Into<Decimal>) -> Self {
        Self::Number(Number(Repr::Exact(decimal.into())))
    }

    pub(crate) fn text(text: &str) -> Self {
        Self::Text(text.into())
    }

    /// A number as the nearest `f64`, or a bit as 0 or 1.
    pub fn as_f64(&self) -> Option<f64> {
        match self {
            Self::Bool(bit) => Some(f64::from(u8::from(*bit))),
            Self::Number(number) => Some(number.to_f64()),
            Self::Text(_) | Self::List(_) => None,
        }
    }

    /// A number is true unless it is zero.
    pub(crate) fn as_bit(&self) -> Option<bool> {
        self.as_f64().map(|number| number != 0.0)
    }

    /// The set bits of a word, as against the samples of an array.
    pub(crate) fn is_list_of_names(&self) -> bool {
        matches!(self, Self::List(items) if items.iter().all(|item| matches!(item, Self::Text(_))))
    }

    /// Whether both say the same, however each holds its number.
    pub(crate) fn same_as(&self, other: &Self) -> bool {
        if let (Self::Text(stored), Self::List(_)) = (self, other) {
            return **stored == other.to_json();
        }
        self == other
            || match (self.as_decimal(), other.as_decimal()) {
                (Some(own), Some(other)) => own == other,
                _ => self.as_f64().is_some_and(|own| Some(own) == other.as_f64()),
            }
    }

    pub(crate) fn as_decimal(&self) -> Option<Decimal> {
        match self {
            Self::Bool(bit) => Some(Decimal::from(u8::from(*bit))),
            Self::Number(number) => number.to_decimal(),
            Self::Text(_) | Self::List(_) => None,
        }
    }

    pub(crate) fn write_json(&self, out: &mut Vec<u8>) {
        match self {
            Self::Bool(bit) => out.extend_from_slice(if *bit { b"true" } else { b"false" }),
            Self::Number(number) => number.write_json(out),
            Self::Text(text) => write_json_text(out, text),
            Self::List(items) => {
                out.push(b'[');
                for (index, item) in items.iter().enumerate() {
                    if index > 0 {
                        out.push(b',');
                    }
                    item.write_json(out);
                }
                out.push(b']');
            }
        }
    }

    pub(crate) fn to_json(&self) -> String {
        let mut json = Vec::new();
        self.write_json(&mut json);
        String::from_utf8_lossy(&json).into_owned()
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.pad(text),
            other => f.pad(&other.to_json()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn decimals_print_without_padding_or_rounding() {
        let cases = [
            (2301, 1, "230.1"),
            (-5, 3, "-0.005"),
            (5000, 3, "5"),
            (0, 2, "0"),
            (100, 0, "100"),
            (9_999_999, 6, "9.999999"),
            (-10_000_001, 1, "-1000000.1"),
            (1, 6, "0.000001"),
            (9_999_999, 7, "0.9999999"),
        ];
        for (mantissa, places, expected) in cases {
            assert_eq!(Value::exact(Decimal::new(mantissa, places)).to_string(), expected);
        }
        assert_eq!(Value::exact(u64::MAX).to_string(), "18446744073709551615");
    }

    #[test]
    fn a_float_that_is_not_finite_is_no_number() {
        assert_eq!(Number::single(f32::NAN), None);
        assert_eq!(Number::double(f64::INFINITY), None);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(512))]

        #[test]
        fn short_decimals_print_alike(mantissa in -(1i64 << 32)..1 << 32, shift in 0..33u32, places in 0..=10u32) {
            let decimal = Decimal::new(mantissa >> shift, places);
            prop_assert_eq!(Value::exact(decimal).to_string(), decimal.normalize().to_string());
        }

        #[test]
        fn decimals_print_as_the_decimal_crate_prints_them(
            mantissa in -(1i128 << 95)..1 << 95,
            shift in 0..95u32,
            places in 0..=28u32,
        ) {
            let decimal = Decimal::from_i128_with_scale(mantissa >> shift, places);
            prop_assert_eq!(Value::exact(decimal).to_string(), decimal.normalize().to_string());
        }
    }
}
