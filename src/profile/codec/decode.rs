//! Registers to values.

use std::net::Ipv4Addr;

use rust_decimal::Decimal;

use super::{Codec, Digits, Kind, float, ones, significant};
use crate::model::{Fault, Number, Reading, Value};

const TOO_LARGE: Fault = Fault::Malformed("too large a number");
const NOT_BCD: Fault = Fault::Malformed("not a BCD number");

impl Codec {
    /// `words` are the point's own, all of them.
    #[inline]
    pub fn decode(&self, words: &[u16]) -> Reading {
        match self.scaled_register(words) {
            Some(number) => Ok(Value::exact(number)),
            None => self.decode_generally(words),
        }
    }

    fn decode_generally(&self, words: &[u16]) -> Reading {
        if self.array.is_none() {
            return self.element(words);
        }
        let elements = words.chunks(usize::from(self.words)).map(|words| self.element(words));
        elements.collect::<Result<_, _>>().map(Value::List)
    }

    /// The whole number in the registers, before scaling.
    pub fn integer(&self, words: &[u16]) -> Option<i128> {
        let Kind::Integer(digits) = self.kind else { return None };
        self.whole(digits, self.joined(words)).ok()
    }

    /// A whole register times a short scale, as most points are, without the general arithmetic.
    /// `None` for any other point.
    #[inline(always)]
    pub fn scaled_register(&self, words: &[u16]) -> Option<Decimal> {
        let is_plain = self.width == 16
            && self.array.is_none()
            && !self.is_enumeration
            && !self.scale_is_rounded
            && self.offset.is_zero();
        let (&[word], true) = (words, is_plain && self.invalid.is_empty() && self.named.is_empty())
        else {
            return None;
        };
        let whole = match self.kind {
            Kind::Integer(Digits::Unsigned) => i64::from(self.order.word(word)),
            Kind::Integer(Digits::Signed) => i64::from(self.order.word(word).cast_signed()),
            _ => return None,
        };
        let scale = self.scale.unpack();
        if scale.mid != 0 || scale.hi != 0 {
            return None;
        }
        let (size, is_negative) =
            (whole.unsigned_abs() * u64::from(scale.lo), (whole < 0) != scale.negative);
        Some(Decimal::from_parts(size as u32, (size >> 32) as u32, 0, is_negative, scale.scale))
    }

    fn element(&self, words: &[u16]) -> Reading {
        match &self.kind {
            Kind::Integer(digits) => self.number(*digits, words),
            Kind::Bool { invert } => {
                Ok(Value::Bool((self.field(self.joined(words)) != 0) != *invert))
            }
            Kind::Float => self.float(self.joined(words)),
            Kind::Text if !self.bit_names.is_empty() => {
                Ok(self.bit_names.decode(self.field(self.joined(words))))
            }
            Kind::Text => Ok(Value::text(&self.text.decode(&self.in_text_order(words))?)),
            Kind::Epoch(epoch) => {
                let joined = self.joined(words);
                let digits = if epoch.is_signed { Digits::Signed } else { Digits::Unsigned };
                self.meaning(joined).unwrap_or_else(|| epoch.decode(self.whole(digits, joined)?))
            }
            Kind::Ipv4 => self.ipv4(words),
            Kind::Time(layout) => layout.decode(words.iter().map(|&word| self.order.word(word))),
        }
    }

    fn joined(&self, words: &[u16]) -> u64 {
        self.order.join(&words[..words.len().min(usize::from(self.field_words()))])
    }

    fn field(&self, joined: u64) -> u64 {
        joined >> self.shift & ones(self.width)
    }

    /// What a pattern means if the profile says so, and `None` if it is an ordinary number.
    fn meaning(&self, pattern: u64) -> Option<Reading> {
        if self.invalid.iter().any(|codes| codes.contains(pattern)) {
            return Some(Err(Fault::NoReading));
        }
        match self.named.iter().find(|named| named.codes.contains(pattern)) {
            Some(named) => Some(Ok(named.name.clone())),
            None => self.is_enumeration.then_some(Err(Fault::UnknownCode(pattern))),
        }
    }

    fn number(&self, digits: Digits, words: &[u16]) -> Reading {
        let joined = self.joined(words);
        let field = self.field(joined);
        // With an exponent, a pattern takes in the exponent's bits too, but zero is zero.
        let has_exponent = matches!(digits, Digits::Exponent { .. });
        if let Some(meaning) = self.meaning(if has_exponent && field != 0 { joined } else { field })
        {
            return meaning;
        }
        let whole = self.whole(digits, joined)?;
        let mut number = Decimal::try_from_i128_with_scale(whole, 0).map_err(|_| TOO_LARGE)?;
        if let (Digits::Fraction(fraction), Some(&last)) = (digits, words.last()) {
            let part = Decimal::from(self.order.word(last)).checked_mul(fraction);
            number = part.and_then(|part| number.checked_add(part)).ok_or(TOO_LARGE)?;
        }
        self.scaled(number).map(Value::exact).ok_or(TOO_LARGE)
    }

    fn whole(&self, digits: Digits, joined: u64) -> Result<i128, Fault> {
        let field = self.field(joined);
        match digits {
            Digits::Unsigned | Digits::Fraction(_) => Ok(field.into()),
            Digits::Signed => {
                let unused = 64 - u32::from(self.width);
                Ok(((field << unused).cast_signed() >> unused).into())
            }
            Digits::SignMagnitude => {
                let size = i128::from(field & ones(self.width) >> 1);
                Ok(if field >> (self.width - 1) == 1 { -size } else { size })
            }
            Digits::Mod10000 { signed } => from_mod10000(field, self.words, signed),
            Digits::Bcd => from_bcd(field).map(i128::from),
            Digits::Exponent { shift, width } => {
                let power = 10i128.checked_pow((joined >> shift & ones(width)) as u32);
                power.and_then(|power| power.checked_mul(field.into())).ok_or(TOO_LARGE)
            }
        }
    }

    fn scaled(&self, number: Decimal) -> Option<Decimal> {
        let mut scaled = number.checked_mul(self.scale)?;
        if self.scale_is_rounded {
            scaled = significant(scaled.as_f64()).unwrap_or(scaled);
        }
        if self.offset.is_zero() { Some(scaled) } else { scaled.checked_add(self.offset) }
    }

    fn float(&self, bits: u64) -> Reading {
        const NOT_FINITE: Fault = Fault::Malformed("not a finite number");
        if let Some(meaning) = self.meaning(bits) {
            return meaning;
        }
        let number = float::decode(bits, self.width).ok_or(NOT_FINITE)?;
        if self.scale == Decimal::ONE && self.offset.is_zero() {
            return Ok(Value::Number(number));
        }
        let fits = |decimal: &Decimal| {
            self.scale_is_rounded || decimal.scale() + self.scale.scale() <= Decimal::MAX_SCALE
        };
        if let Some(exact) =
            number.to_decimal().filter(fits).and_then(|decimal| self.scaled(decimal))
        {
            return Ok(Value::exact(exact));
        }
        let rough = number.to_f64() * self.scale.as_f64() + self.offset.as_f64();
        Number::double(rough).map(Value::Number).ok_or(NOT_FINITE)
    }

    fn ipv4(&self, words: &[u16]) -> Reading {
        let address = if words.len() == 4 {
            let octets = words.iter().map(|&word| u8::try_from(word).ok().map(u32::from));
            octets.into_iter().try_fold(0, |address, octet| Some(address << 8 | octet?))
        } else {
            Some(self.order.join(words) as u32)
        };
        let address = address.ok_or(Fault::Malformed("not an IPv4 address"))?;
        Ok(Value::text(&Ipv4Addr::from_bits(address).to_string()))
    }
}

pub(super) fn from_bcd(packed: u64) -> Result<u64, Fault> {
    (0..16).rev().map(|place| packed >> (4 * place) & 0xF).try_fold(0, |number, digit| {
        if digit < 10 { Ok(number * 10 + digit) } else { Err(NOT_BCD) }
    })
}

fn from_mod10000(field: u64, registers: u16, signed: bool) -> Result<i128, Fault> {
    let mut number = 0i128;
    for place in (0..registers).rev() {
        let word = (field >> (16 * place)) as u16;
        let part = if signed { i128::from(word.cast_signed()) } else { i128::from(word) };
        let signs_differ = part.signum() * number.signum() < 0;
        if place + 1 < registers && (part.abs() > 9999 || signs_differ) {
            return Err(Fault::Malformed("not a number modulo 10000"));
        }
        number = number * 10_000 + part;
    }
    Ok(number)
}
