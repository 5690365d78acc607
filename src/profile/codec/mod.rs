//! How one point lies in its registers.

mod bit_names;
mod codes;
mod decode;
mod encode;
mod epoch;
mod float;
mod text;
mod time;

use rust_decimal::Decimal;

pub(crate) use bit_names::BitNames;
pub(crate) use codes::Codes;
pub(crate) use epoch::Epoch;
pub(crate) use float::nearest as nearest_float;
pub(crate) use text::{Encoding, TextFormat};
pub(crate) use time::TimeLayout;

use crate::document::parse_decimal;
use crate::model::Value;

#[derive(Clone, Debug)]
pub(crate) struct Codec {
    pub kind: Kind,
    /// Registers or bits of one element, a fraction register included.
    pub words: u16,
    /// The number of elements, if the point is an array.
    pub array: Option<u16>,
    pub order: WordOrder,
    /// The field's lowest bit, once the words are in order.
    pub shift: u8,
    pub width: u8,
    /// Bit patterns of the field that mean "no reading".
    pub invalid: Vec<Codes>,
    /// Bit patterns of the field that have a name.
    pub named: Vec<NamedValue>,
    /// The named patterns are the only ones with a meaning.
    pub is_enumeration: bool,
    /// For text that names the set bits of the field, and is not made of characters.
    pub bit_names: BitNames,
    pub text: TextFormat,
    pub scale: Decimal,
    /// It stands for a fraction such as a third, so the last digits of a product mean nothing.
    pub scale_is_rounded: bool,
    pub offset: Decimal,
}

/// One entry of `enum` or `special`.
#[derive(Clone, Debug)]
pub(crate) struct NamedValue {
    pub codes: Codes,
    pub name: Value,
}

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    Bool { invert: bool },
    Integer(Digits),
    Float,
    Text,
    Ipv4,
    Time(TimeLayout),
    Epoch(Epoch),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Digits {
    Unsigned,
    Signed,
    /// The top bit is the sign, and the others are the size.
    SignMagnitude,
    /// Each register holds four decimal digits, and the highest may hold more.
    Mod10000 {
        signed: bool,
    },
    Bcd,
    /// Unsigned, times ten to the power held in other bits of the same registers.
    Exponent {
        shift: u8,
        width: u8,
    },
    /// Unsigned, plus one more register that counts this fraction.
    Fraction(Decimal),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WordOrder {
    pub low_word_first: bool,
    pub low_byte_first: bool,
}

impl WordOrder {
    #[inline]
    fn word(self, word: u16) -> u16 {
        if self.low_byte_first { word.swap_bytes() } else { word }
    }

    fn join(self, words: &[u16]) -> u64 {
        let append = |joined: u64, word: &u16| joined << 16 | u64::from(self.word(*word));
        if self.low_word_first {
            words.iter().rev().fold(0, append)
        } else {
            words.iter().fold(0, append)
        }
    }

    fn split(self, joined: u64, count: u16) -> Vec<u16> {
        let mut words: Vec<_> =
            (0..count).map(|i| self.word((joined >> (16 * i)) as u16)).collect();
        if !self.low_word_first {
            words.reverse();
        }
        words
    }
}

pub(super) fn ones(width: u8) -> u64 {
    u64::MAX.unbounded_shr(64 - u32::from(width))
}

/// The 15 digits of a float that can be trusted.
pub(super) fn significant(number: f64) -> Option<Decimal> {
    parse_decimal(&format!("{number:.14e}")).ok().map(|digits| digits.normalize())
}

impl Codec {
    /// Registers or bits of the whole point.
    pub fn count(&self) -> u32 {
        u32::from(self.words) * u32::from(self.array.unwrap_or(1))
    }

    pub fn names(&self) -> impl Iterator<Item = &Value> {
        self.named.iter().map(|named| &named.name)
    }

    pub fn is_named(&self, value: &Value) -> bool {
        self.names().any(|name| name == value)
    }

    /// A value such as `off`, which stands in place of a number and skips the formula.
    pub fn is_special(&self, value: &Value) -> bool {
        !self.is_enumeration && matches!(value, Value::Text(_)) && self.is_named(value)
    }

    /// Between the device's order and that of the text, either way. Only bytes can have their
    /// words in reverse.
    fn in_text_order(&self, words: &[u16]) -> Vec<u16> {
        let mut words: Vec<_> = words.iter().map(|&word| self.order.word(word)).collect();
        if self.order.low_word_first && self.text.is_binary() {
            words.reverse();
        }
        words
    }

    /// The registers that hold the field, without a fraction's.
    fn field_words(&self) -> u16 {
        self.words - u16::from(matches!(self.kind, Kind::Integer(Digits::Fraction(_))))
    }
}

#[cfg(test)]
mod tests;
