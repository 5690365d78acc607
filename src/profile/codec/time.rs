//! A device's own dates and times, which have no zone.

use jiff::civil::{Date, DateTime, Time};

use super::decode::from_bcd;
use crate::document::{Node, Parsed};
use crate::model::{Fault, Reading, Value};

const PARTS: [&str; 6] = ["year", "month", "day", "hour", "minute", "second"];
const YEAR: usize = 0;
const HOUR: usize = 3;
const SECOND: usize = 5;

/// Which part stands in which register, or in which byte of it.
#[derive(Clone, Debug)]
pub(crate) struct TimeLayout {
    /// For each register, one index into `PARTS`, or those of its high and low byte.
    registers: Vec<Vec<usize>>,
    bcd: bool,
    /// A year that has a register to itself is written in full, unless this is set.
    short_year: bool,
}

impl TimeLayout {
    pub fn read(parts: &Node, bcd: bool, short_year: bool) -> Parsed<Self> {
        let registers = parts.each(|register| {
            let index = |name: &str| {
                let found = PARTS.iter().position(|part| part.eq_ignore_ascii_case(name.trim()));
                found.ok_or_else(|| {
                    register.mistake(format!("`{name}` is no part of a date")).suggest(name, PARTS)
                })
            };
            register.text()?.splitn(2, '/').map(index).collect::<Parsed<Vec<_>>>()
        })?;
        let mut given = registers.concat();
        given.sort_unstable();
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

    fn has(&self, part: usize) -> bool {
        self.registers.iter().any(|register| register.contains(&part))
    }

    pub fn decode(&self, words: impl Iterator<Item = u16>) -> Reading {
        let mut parts = [0u64; 6];
        for (register, word) in self.registers.iter().zip(words) {
            let fields =
                if register.len() == 1 { [word, 0] } else { word.to_be_bytes().map(u16::from) };
            for (&part, field) in register.iter().zip(fields) {
                parts[part] = if self.bcd { from_bcd(field.into())? } else { field.into() };
            }
        }
        if self.has(YEAR) && parts == [0; 6] {
            return Err(Fault::NotRecorded);
        }
        let text = self.worded(parts).ok_or(Fault::Malformed("not a valid date or time"))?;
        Ok(Value::text(&text))
    }

    fn worded(&self, [year, rest @ ..]: [u64; 6]) -> Option<String> {
        let [month, day, hour, minute, second] = rest.map(|part| i8::try_from(part).unwrap_or(-1));
        let time = Time::new(hour, minute, second, 0).ok()?;
        if !self.has(YEAR) {
            return Some(
                time.strftime(if self.has(SECOND) { "%H:%M:%S" } else { "%H:%M" }).to_string(),
            );
        }
        let year =
            if year < 100 { year + 2000 } else { Some(year).filter(|&year| year >= 1900)? };
        let date = Date::new(year.try_into().ok()?, month, day).ok()?;
        Some(if self.has(HOUR) { date.to_datetime(time).to_string() } else { date.to_string() })
    }

    pub fn encode(&self, text: &str) -> Result<Vec<u16>, String> {
        let example = self.worded([26, 12, 19, 8, 30, 0]).unwrap_or_default();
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
        let parts: Vec<i16> = [moment.year()].into_iter().chain(rest.map(i16::from)).collect();
        let too_fine = (HOUR..=SECOND).any(|part| parts[part] != 0 && !self.has(part));
        if too_fine || moment.subsec_nanosecond() != 0 {
            return Err(format!("the registers hold no more than in {example}"));
        }
        let register = |held: &Vec<usize>| {
            held.iter().try_fold(0u16, |word, &part| {
                let short = part == YEAR && (self.short_year || held.len() == 2);
                let number = u16::try_from(parts[part] - if short { 2000 } else { 0 }).ok();
                let number = number.filter(|&number| !short || number < 100)?;
                let field = if self.bcd {
                    u16::from_str_radix(&number.to_string(), 16).ok()?
                } else {
                    number
                };
                Some(word << 8 | field)
            })
        };
        let words: Option<_> = self.registers.iter().map(register).collect();
        words.ok_or_else(|| "the registers hold the years 2000 to 2099".into())
    }
}
