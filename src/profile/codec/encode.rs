//! Typed text to values, and values to registers. Nothing here rounds.

use std::net::Ipv4Addr;

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::{Codec, Codes, Digits, Kind, float, ones};
use crate::document::parse_decimal;
use crate::model::Value;

impl Codec {
    /// Reads a value as a user types it: a name in any case, or a number with or without `unit`.
    pub fn parse(&self, text: &str, unit: &str) -> Result<Value, String> {
        let typed = text.trim();
        if let Some(name) = self.find_name(typed)? {
            return Ok(name.clone());
        }
        match &self.kind {
            _ if self.array.is_some() => Err("an array cannot be written".into()),
            _ if self.is_enumeration => Err(self.not_a_choice(typed)),
            Kind::Bool { .. } => match typed.to_lowercase().as_str() {
                "true" | "on" | "1" => Ok(Value::Bool(true)),
                "false" | "off" | "0" => Ok(Value::Bool(false)),
                _ => Err(format!("`{typed}` is neither true (on) nor false (off)")),
            },
            Kind::Integer(_) | Kind::Float => parse_quantity(typed, unit).map(Value::exact),
            Kind::Text if !self.text.is_binary() && !self.bit_names.as_list => {
                Ok(Value::text(typed))
            }
            Kind::Text | Kind::Ipv4 | Kind::Time(_) | Kind::Epoch(_) => {
                let words = self.encode(&Value::text(typed))?;
                self.decode(&words).map_err(|fault| fault.to_string())
            }
        }
    }

    /// Letter case counts only where it tells two names apart, as in `mW` and `MW`.
    fn find_name(&self, typed: &str) -> Result<Option<&Value>, String> {
        if let Some(exact) = self.names().find(|name| name.to_string() == typed) {
            return Ok(Some(exact));
        }
        let mut alike =
            self.names().filter(|name| name.to_string().to_lowercase() == typed.to_lowercase());
        let Some(first) = alike.next() else { return Ok(None) };
        match alike.find(|other| *other != first) {
            Some(other) => Err(format!("`{typed}` may mean {first} or {other}; type it exactly")),
            None => Ok(Some(first)),
        }
    }

    /// The point's registers holding `value`, with 0 in the bits of other points.
    pub fn encode(&self, value: &Value) -> Result<Vec<u16>, String> {
        if let (Value::List(items), false) = (value, self.bit_names.as_list) {
            let words: Result<Vec<_>, _> = items.iter().map(|item| self.encode(item)).collect();
            return Ok(words?.concat());
        }
        if let Some(named) = self.named.iter().find(|named| named.name == *value) {
            return match named.codes {
                Codes::One(pattern) => Ok(self.placed(pattern << self.shift)),
                _ => Err(format!("`{value}` stands for several codes, so it cannot be written")),
            };
        }
        let words = match (&self.kind, value) {
            _ if self.is_enumeration => return Err(self.not_a_choice(&value.to_string())),
            (Kind::Bool { invert }, Value::Bool(bit)) => {
                return Ok(self.placed(u64::from(bit != invert) << self.shift));
            }
            (Kind::Time(layout), Value::Text(text)) => {
                return Ok(layout
                    .encode(text)?
                    .into_iter()
                    .map(|word| self.order.word(word))
                    .collect());
            }
            (Kind::Epoch(epoch), Value::Text(text)) => {
                let digits = if epoch.is_signed { Digits::Signed } else { Digits::Unsigned };
                let words = self.encode_whole(digits, epoch.encode(text)?);
                let words = words.filter(|words| self.decode(words).is_ok());
                return words.ok_or_else(|| format!("the registers cannot count as far as {text}"));
            }
            (Kind::Text, Value::Text(_) | Value::List(_)) if !self.bit_names.is_empty() => {
                return Ok(self.placed(self.bit_names.encode(value)? << self.shift));
            }
            (Kind::Text, Value::Text(text)) => {
                return Ok(self.in_text_order(&self.text.encode(text, self.words)?));
            }
            (Kind::Ipv4, Value::Text(text)) => return self.encode_ipv4(text),
            (Kind::Integer(_) | Kind::Float, Value::Number(number)) => {
                number.to_decimal().and_then(|number| self.encode_number(number))
            }
            _ => None,
        };
        // Decoding is the proof: it also catches a number that lands on a special pattern.
        let reads_back = |words: &Vec<u16>| {
            let decoded = Self { array: None, ..self.clone() }.decode(words);
            decoded.is_ok_and(|decoded| decoded.as_decimal() == value.as_decimal())
        };
        words.filter(reads_back).ok_or_else(|| match self.kind {
            Kind::Integer(Digits::Unsigned | Digits::Signed | Digits::Bcd) => format!(
                "the register cannot hold {value} exactly: it has {} bits, in steps of {}",
                self.width,
                self.scale.abs().normalize()
            ),
            _ => format!("the register cannot hold {value} exactly"),
        })
    }

    /// The registers for a whole number before scaling, if they can hold it.
    pub fn encode_integer(&self, number: i128) -> Option<Vec<u16>> {
        let Kind::Integer(digits) = self.kind else { return None };
        self.encode_whole(digits, number)
    }

    fn encode_whole(&self, digits: Digits, number: i128) -> Option<Vec<u16>> {
        let fitting =
            |field: i128| u64::try_from(field).ok().filter(|&field| field <= ones(self.width));
        let joined = match digits {
            Digits::Unsigned | Digits::Fraction(_) => fitting(number)? << self.shift,
            Digits::Signed => {
                fitting(number.checked_add(1 << (self.width - 1))?)?;
                (number as u64 & ones(self.width)) << self.shift
            }
            Digits::SignMagnitude => {
                let size =
                    fitting(number.checked_abs()?).filter(|size| size >> (self.width - 1) == 0)?;
                (u64::from(number < 0) << (self.width - 1) | size) << self.shift
            }
            Digits::Mod10000 { signed } => to_mod10000(number, self.words, signed)?,
            Digits::Bcd => {
                fitting(i128::from_str_radix(&number.to_string(), 16).ok()?)? << self.shift
            }
            Digits::Exponent { shift, width } => {
                (0..=ones(width).min(28)).find_map(|exponent| {
                    let power = 10i128.pow(exponent as u32);
                    let mantissa = fitting(number / power).filter(|_| number % power == 0)?;
                    Some(exponent << shift | mantissa << self.shift)
                })?
            }
        };
        Some(self.placed(joined))
    }

    /// The bits of the point's registers that are its own.
    pub fn mask(&self) -> Vec<u16> {
        let field = ones(self.width) << self.shift;
        let mut mask = match self.kind {
            Kind::Integer(Digits::Exponent { shift, width }) => {
                self.placed(field | ones(width) << shift)
            }
            Kind::Text if !self.bit_names.is_empty() => self.placed(field),
            Kind::Integer(Digits::Fraction(_)) | Kind::Float | Kind::Text | Kind::Ipv4 => {
                Vec::new()
            }
            Kind::Time(ref layout) => layout.mask().map(|mask| self.order.word(mask)).collect(),
            Kind::Bool { .. } | Kind::Integer(_) | Kind::Epoch(_) => self.placed(field),
        };
        mask.resize(self.count() as usize, u16::MAX);
        mask
    }

    fn placed(&self, joined: u64) -> Vec<u16> {
        let mut words = self.order.split(joined, self.field_words());
        words.resize(self.words.into(), 0);
        words
    }

    /// The registers for a number, which may hold only something near it.
    pub fn encode_number(&self, number: Decimal) -> Option<Vec<u16>> {
        let mut unscaled = number.checked_sub(self.offset)?.checked_div(self.scale)?;
        if let Kind::Float = self.kind {
            return Some(self.placed(float::nearest(&unscaled.to_string(), self.width)?));
        }
        if self.scale_is_rounded {
            unscaled = unscaled.round_dp(4);
        }
        let mut words = self.encode_integer(unscaled.trunc().to_i128()?)?;
        if let Kind::Integer(Digits::Fraction(fraction)) = self.kind {
            *words.last_mut()? = self.order.word(unscaled.fract().checked_div(fraction)?.to_u16()?);
        }
        Some(words)
    }

    fn encode_ipv4(&self, text: &str) -> Result<Vec<u16>, String> {
        let address: Ipv4Addr =
            text.parse().map_err(|_| format!("`{text}` is not an IPv4 address"))?;
        Ok(match self.words {
            4 => address.octets().map(u16::from).into(),
            _ => self.placed(address.to_bits().into()),
        })
    }

    fn not_a_choice(&self, typed: &str) -> String {
        let names: Vec<_> = self.names().map(Value::to_string).collect();
        format!("`{typed}` is not one of {}", names.join(", "))
    }
}

fn to_mod10000(mut number: i128, registers: u16, signed: bool) -> Option<u64> {
    let mut field = 0;
    for place in 0..registers {
        let part = if place + 1 < registers { number % 10_000 } else { number };
        let word = if signed {
            i16::try_from(part).ok()?.cast_unsigned()
        } else {
            u16::try_from(part).ok()?
        };
        field |= u64::from(word) << (16 * place);
        number /= 10_000;
    }
    Some(field)
}

/// A number, perhaps with its unit. A unit never takes digits away: `0x1FA` is 506 also in amperes.
fn parse_quantity(typed: &str, unit: &str) -> Result<Decimal, String> {
    let whole = parse_decimal(typed);
    let (Err(_), Some(number)) = (&whole, typed.strip_suffix(unit.trim())) else { return whole };
    let Ok(quantity) = parse_decimal(number) else { return whole };
    let is_hex = number.contains(['x', 'X']);
    let continues_number =
        |c: char| c.is_ascii_digit() || c == '.' || (is_hex && c.is_ascii_hexdigit());
    if unit.trim().starts_with(continues_number) && !number.ends_with(char::is_whitespace) {
        return Err(format!(
            "in `{typed}` the number runs into the unit {unit}; put a space between them"
        ));
    }
    Ok(quantity)
}
