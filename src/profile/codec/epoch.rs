//! Times that are counted from a fixed moment.

use jiff::civil::{DateTime, date};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use crate::document::{Node, Parsed};
use crate::model::{Fault, Reading, Value};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Epoch {
    start: DateTime,
    /// Otherwise it is the device's own time, which has no zone.
    pub is_utc: bool,
    pub(super) is_signed: bool,
    nanoseconds_per_count: i128,
}

impl Epoch {
    pub fn read(node: &Node, seconds_per_count: Decimal, is_signed: bool) -> Parsed<Self> {
        let text = node.name()?;
        let (start, is_utc) = match text.parse::<Timestamp>() {
            Ok(moment) => (Some(Offset::UTC.to_datetime(moment)), true),
            _ if text.eq_ignore_ascii_case("unix") => (Some(date(1970, 1, 1).into()), true),
            _ => (text.parse().ok(), false),
        };
        let start = start.ok_or_else(|| {
            node.mistake(format!("`{text}` is no moment to count from")).help(
                "write \"unix\", \"2000-01-01\" for the device's own time, or \"2000-01-01T00:00:00Z\" for UTC",
            )
        })?;
        let nanoseconds_per_count = seconds_per_count
            .checked_mul(1_000_000_000.into())
            .filter(|step| step.is_integer() && step.is_sign_positive())
            .and_then(|step| step.to_i128())
            .ok_or_else(|| node.mistake("a time's `scale` is in seconds, and 1e-9 at least"))?;
        Ok(Self { start, is_utc, is_signed, nanoseconds_per_count })
    }

    pub(super) fn decode(&self, count: i128) -> Reading {
        if count == 0 {
            return Err(Fault::NotRecorded);
        }
        let time = self.time(count).ok_or(Fault::Malformed("not a valid date or time"))?;
        Ok(Value::text(&self.worded(time)))
    }

    fn time(&self, count: i128) -> Option<DateTime> {
        let nanoseconds = count.checked_mul(self.nanoseconds_per_count)?;
        let seconds = (nanoseconds / 1_000_000_000).try_into().ok()?;
        let elapsed = SignedDuration::new(seconds, (nanoseconds % 1_000_000_000) as i32);
        self.start.checked_add(elapsed).ok().filter(|time| time.year() > 0)
    }

    /// Always with as many decimals, so that the texts sort as the times do.
    fn worded(&self, time: DateTime) -> String {
        let shows_a_count = |places: &u32| self.nanoseconds_per_count % 10i128.pow(9 - places) == 0;
        let places = [0, 3, 6].into_iter().find(shows_a_count).unwrap_or(9) as usize;
        format!("{time:.places$}{}", if self.is_utc { "Z" } else { "" })
    }

    pub(super) fn encode(&self, text: &str) -> Result<i128, String> {
        let time = match text.parse::<Timestamp>() {
            Ok(moment) if self.is_utc => Some(Offset::UTC.to_datetime(moment)),
            Err(_) if !self.is_utc && !text.contains('[') => text.parse().ok(),
            _ => None,
        };
        // The parser takes second 60 for 59.
        let time = time.filter(|_| !text.contains(":60")).ok_or_else(|| {
            let example = self.worded(date(2026, 12, 19).at(8, 30, 0, 0));
            let zone = if self.is_utc { "with" } else { "without" };
            format!("`{text}` is not written like {example}, {zone} a zone")
        })?;
        let elapsed = time.duration_since(self.start).as_nanos();
        if elapsed == 0 || elapsed % self.nanoseconds_per_count != 0 {
            return Err(format!("the registers cannot hold {text} exactly"));
        }
        Ok(elapsed / self.nanoseconds_per_count)
    }
}
