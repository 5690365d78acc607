//! A device's own dates and times, which have no zone.

use jiff::civil::{Date, DateTime, Time};

use super::decode::from_bcd;
use super::ones;
use crate::document::{Node, Parsed};
use crate::model::{Fault, Reading, Value};

const PARTS: [&str; 8] =
    ["year", "month", "day", "hour", "minute", "second", "millisecond", "invalid"];
const YEAR: usize = 0;
const HOUR: usize = 3;
const SECOND: usize = 5;
/// Without a `SECOND`, it counts through the whole minute.
const MILLISECOND: usize = 6;
/// A flag by which the device says that its time is wrong.
const INVALID: usize = 7;

/// Which part stands in which bits of which register.
#[derive(Clone, Debug)]
pub(crate) struct TimeLayout {
    registers: Vec<Vec<Field>>,
    bcd: bool,
    /// A year that has more than a byte is written in full, unless this is set.
    short_year: bool,
}

#[derive(Clone, Copy, Debug)]
struct Field {
    /// An index into `PARTS`.
    part: usize,
    shift: u8,
    width: u8,
}

impl Field {
    fn mask(self) -> u16 {
        (ones(self.width) << self.shift) as u16
    }
}

/// Reads `year`, `hour/minute`, `-/year` or `month:8-11/day:0-4`.
fn read_register(register: &Node) -> Parsed<Vec<Field>> {
    let written: Vec<_> = register.text()?.split('/').map(str::trim).collect();
    let mut fields: Vec<Field> = Vec::new();
    for (place, text) in written.iter().enumerate().filter(|(_, text)| **text != "-") {
        let (name, bits) = match (text.split_once(':'), written.len()) {
            (Some((name, bits)), _) => (name.trim(), read_bits(bits)),
            (None, 1) => (*text, Some((0, 16))),
            (None, 2) => (*text, Some((if place == 0 { 8 } else { 0 }, 8))),
            (None, _) => (*text, None),
        };
        let part =
            PARTS.iter().position(|part| part.eq_ignore_ascii_case(name)).ok_or_else(|| {
                register.mistake(format!("`{name}` is no part of a date")).suggest(name, PARTS)
            })?;
        let (shift, width) = bits.ok_or_else(|| {
            let help = "give bits from 0 to 15, as in \"month:8-11/day:0-4\"";
            register.mistake(format!("it is not clear which bits hold `{name}`")).help(help)
        })?;
        let field = Field { part, shift, width };
        if fields.iter().any(|other| other.mask() & field.mask() != 0) {
            return Err(register.mistake(format!("`{name}` shares bits with another part")));
        }
        fields.push(field);
    }
    Ok(fields)
}

/// The lowest bit and the width of `8-11` or `7`.
fn read_bits(text: &str) -> Option<(u8, u8)> {
    let bit = |text: &str| text.trim().parse::<u8>().ok().filter(|&bit| bit < 16);
    let (one, other) = text.split_once('-').unwrap_or((text, text));
    let (one, other) = (bit(one)?, bit(other)?);
    Some((one.min(other), one.abs_diff(other) + 1))
}

impl TimeLayout {
    pub fn read(parts: &Node, bcd: bool, short_year: bool) -> Parsed<Self> {
        let registers = parts.each(read_register)?;
        if registers.len() > 125 {
            return Err(parts.mistake("this is more than one request can read"));
        }
        let mut given: Vec<_> = registers.iter().flatten().map(|field| field.part).collect();
        given.sort_unstable();
        given.pop_if(|part| *part == INVALID);
        if given.pop_if(|part| *part == MILLISECOND).is_some() && !given.contains(&SECOND) {
            given.push(SECOND);
        }
        if !matches!(
            given[..],
            [0, 1, 2] | [0, 1, 2, 3, 4] | [0, 1, 2, 3, 4, 5] | [3, 4] | [3, 4, 5]
        ) {
            let help =
                "give year, month and day; or hour, minute and perhaps second; or both, each once";
            return Err(parts.mistake("these parts make no date or time").help(help));
        }
        Ok(Self { registers, bcd, short_year })
    }

    pub fn words(&self) -> u16 {
        self.registers.len() as u16
    }

    /// For each register, the bits that belong to the time.
    pub fn mask(&self) -> impl Iterator<Item = u16> {
        self.registers.iter().map(|fields| fields.iter().fold(0, |mask, field| mask | field.mask()))
    }

    fn has(&self, part: usize) -> bool {
        self.registers.iter().flatten().any(|field| field.part == part)
    }

    pub fn decode(&self, words: impl Iterator<Item = u16>) -> Reading {
        let mut parts = [0u64; 7];
        for (register, word) in self.registers.iter().zip(words) {
            for field in register {
                let bits = u64::from((word & field.mask()) >> field.shift);
                match field.part {
                    INVALID if bits != 0 => return Err(Fault::NoReading),
                    INVALID => {}
                    part => parts[part] = if self.bcd { from_bcd(bits)? } else { bits },
                }
            }
        }
        if !self.has(SECOND) {
            (parts[SECOND], parts[MILLISECOND]) =
                (parts[MILLISECOND] / 1000, parts[MILLISECOND] % 1000);
        }
        if self.has(YEAR) && parts == [0; 7] {
            return Err(Fault::NotRecorded);
        }
        let text = self.worded(parts).ok_or(Fault::Malformed("not a valid date or time"))?;
        Ok(Value::text(&text))
    }

    fn worded(&self, [year, rest @ .., millisecond]: [u64; 7]) -> Option<String> {
        let [month, day, hour, minute, second] = rest.map(|part| i8::try_from(part).unwrap_or(-1));
        let time =
            Time::new(hour, minute, second, (millisecond * 1_000_000).try_into().ok()?).ok()?;
        let places = if self.has(MILLISECOND) { 3 } else { 0 };
        if !self.has(YEAR) {
            return Some(match self.has(SECOND) || self.has(MILLISECOND) {
                true => format!("{time:.places$}"),
                false => time.strftime("%H:%M").to_string(),
            });
        }
        let year =
            if year < 100 { year + 2000 } else { Some(year).filter(|&year| year >= 1900)? };
        let date = Date::new(year.try_into().ok()?, month, day).ok()?;
        Some(if self.has(HOUR) {
            format!("{:.places$}", date.to_datetime(time))
        } else {
            date.to_string()
        })
    }

    pub fn encode(&self, text: &str) -> Result<Vec<u16>, String> {
        let example = self.worded([26, 12, 19, 8, 30, 0, 0]).unwrap_or_default();
        let unreadable = || format!("`{text}` is not written like {example}, without a zone");
        let time_of_day = match text.split_once(['T', 't', ' ']) {
            Some((_, time)) => time,
            None if self.has(YEAR) => "",
            None => text,
        };
        // The parser would drop a zone, and take second 60 for 59.
        let second_is_60 = time_of_day.replace(':', "").get(4..6) == Some("60");
        if time_of_day.contains(['+', '-', '[']) || second_is_60 {
            return Err(unreadable());
        }
        let moment = match self.has(YEAR) {
            true => text.parse::<DateTime>(),
            false => text.parse::<Time>().map(|time| Date::ZERO.to_datetime(time)),
        };
        let moment = moment.map_err(|_| unreadable())?;
        if self.has(YEAR) && moment.year() < 1900 {
            return Err(unreadable());
        }
        let rest = [moment.month(), moment.day(), moment.hour(), moment.minute(), moment.second()];
        let mut parts: Vec<i32> =
            [moment.year().into()].into_iter().chain(rest.map(i32::from)).collect();
        parts.extend([moment.millisecond().into(), 0]);
        if !self.has(SECOND) {
            parts[MILLISECOND] += 1000 * std::mem::take(&mut parts[SECOND]);
        }
        let too_fine = (HOUR..=MILLISECOND).any(|part| parts[part] != 0 && !self.has(part));
        if too_fine || moment.subsec_nanosecond() % 1_000_000 != 0 {
            return Err(format!("the registers hold no more than in {example}"));
        }
        let mut words = Vec::new();
        for register in &self.registers {
            let mut word = 0;
            for &field in register {
                word |= self.encode_field(field, parts[field.part])?;
            }
            words.push(word);
        }
        Ok(words)
    }

    fn encode_field(&self, field: Field, mut number: i32) -> Result<u16, String> {
        if field.part == YEAR && (self.short_year || field.width <= 8) {
            number -= 2000;
            if !(0..100).contains(&number) {
                return Err("the registers hold the years 2000 to 2099".into());
            }
        }
        let bits = u64::from_str_radix(&number.to_string(), if self.bcd { 16 } else { 10 }).ok();
        let bits = bits.filter(|&bits| bits <= ones(field.width));
        let bits =
            bits.ok_or_else(|| format!("the registers cannot hold this {}", PARTS[field.part]))?;
        Ok((bits << field.shift) as u16)
    }
}
