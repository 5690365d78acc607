//! The tree's single values. Quotes around a number and the case of a keyword make no difference.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use rust_decimal::Decimal;

use super::Parsed;
use super::node::{Item, Node};

const LONGEST_DURATION: Duration = Duration::from_secs(366 * 24 * 3600);

impl Node {
    pub fn text(&self) -> Parsed<&str> {
        match &self.item {
            Item::Text(text) | Item::Number(text) => Ok(text),
            _ => Err(self.mistake("expected text in quotes")),
        }
    }

    pub fn string(&self) -> Parsed<String> {
        self.text().map(str::to_owned)
    }

    /// Text that names something: not empty, and without the spaces around it.
    pub fn name(&self) -> Parsed<&str> {
        match self.text()?.trim() {
            "" => Err(self.mistake("this cannot be empty")),
            name if name.len() > 1024 => Err(self.mistake("this is longer than 1024 bytes")),
            name => Ok(name),
        }
    }

    pub fn flag(&self) -> Parsed<bool> {
        match self.item {
            Item::Flag(flag) => Ok(flag),
            _ => self
                .keyword(&[("true", true), ("false", false), ("yes", true), ("no", false)])
                .map_err(|_| self.mistake("expected true or false")),
        }
    }

    pub fn keyword<T: Copy>(&self, choices: &[(&str, T)]) -> Parsed<T> {
        let written = self.text()?.trim();
        let choice = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(written));
        choice.map(|(_, meaning)| *meaning).ok_or_else(|| {
            self.mistake(format!("`{written}` is not known here"))
                .suggest(written, choices.iter().map(|(name, _)| *name))
        })
    }

    pub fn decimal(&self) -> Parsed<Decimal> {
        let written = self.text().map_err(|_| self.mistake("expected a number"))?;
        parse_decimal(written).map_err(|cause| self.mistake(cause))
    }

    pub fn integer<T>(&self, range: RangeInclusive<T>) -> Parsed<T>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        let number = self.decimal()?.normalize();
        if !self.is_number() && self.text()?.contains('.') && self.text()?.ends_with("00") {
            return Err(self.mistake("this point may mark thousands or decimals; leave it out"));
        }
        let whole = (number.scale() == 0).then(|| T::try_from(number.mantissa()).ok()).flatten();
        whole.filter(|whole| range.contains(whole)).ok_or_else(|| {
            let (least, most) = (range.start(), range.end());
            let given =
                if self.place.is_private() { String::new() } else { format!(", not {number}") };
            self.mistake(format!("expected a whole number from {least} to {most}{given}"))
        })
    }

    pub fn duration(&self) -> Parsed<Duration> {
        const EXAMPLES: &str = "write a time with its unit, as in \"500ms\", \"1s\" or \"5min\"";
        let written = self.text().map_err(|_| self.mistake("expected a time").help(EXAMPLES))?;
        let written = written.trim().to_lowercase();
        match parse_decimal(&written) {
            Ok(number) if number.is_zero() => return Ok(Duration::ZERO),
            Ok(_) => return Err(self.mistake(format!("`{written}` has no unit")).help(EXAMPLES)),
            Err(cause) if written.contains(',') => return Err(self.mistake(cause)),
            Err(_) => {}
        }
        match humantime::parse_duration(&written) {
            Ok(duration) if duration <= LONGEST_DURATION => Ok(duration),
            Ok(_) => Err(self.mistake("this is longer than a year")),
            Err(_) => Err(self.mistake(format!("`{written}` is not a time")).help(EXAMPLES)),
        }
    }

    pub fn duration_up_to(&self, seconds: u64) -> Parsed<Duration> {
        let duration = self.duration()?;
        if duration > Duration::from_secs(seconds) {
            return Err(self.mistake(format!("this may be {seconds}s at most")));
        }
        Ok(duration)
    }
}

/// Reads `230.1`, `1e-3`, `0x1F`, `0b101` or `1_000` exactly, or says why not.
pub(crate) fn parse_decimal(written: &str) -> Result<Decimal, String> {
    let text = written.trim().replace('_', "").replace('−', "-").to_lowercase();
    if text.contains(',') {
        return Err(format!(
            "the comma in `{written}` may mark decimals or thousands; write a decimal point, as in 0.1"
        ));
    }
    let in_radix = |digits, radix| u64::from_str_radix(digits, radix).ok().map(Decimal::from);
    let number = match text.split_at_checked(2) {
        Some(("0x", digits)) => in_radix(digits, 16),
        Some(("0o", digits)) => in_radix(digits, 8),
        Some(("0b", digits)) => in_radix(digits, 2),
        _ => match text.split_once('e') {
            Some((digits, exponent)) => with_exponent(digits, exponent),
            None => Decimal::from_str_exact(&text).ok(),
        },
    };
    number.ok_or_else(|| format!("`{written}` is not a number of at most 28 digits"))
}

fn with_exponent(digits: &str, exponent: &str) -> Option<Decimal> {
    let number = Decimal::from_str_exact(digits).ok()?;
    let places = i64::from(number.scale()) - i64::from(exponent.parse::<i32>().ok()?);
    let zeros = 10i128.checked_pow(u32::try_from((-places).max(0)).ok()?)?;
    let mantissa = number.mantissa().checked_mul(zeros)?;
    Decimal::try_from_i128_with_scale(mantissa, u32::try_from(places.max(0)).ok()?).ok()
}
