//! Times as people ask for them.

use jiff::civil::{DateTime, Time};
use jiff::{Timestamp, ZonedDateTime};

/// A span back from `now`, a time in its zone, or a time with an offset of its own.
pub(crate) fn parse_time(text: &str, now: &ZonedDateTime) -> Result<Timestamp, String> {
    parse(text.trim(), now).ok_or_else(|| {
        "expected a span back from now, as in `2h` or `7d`, or a local time, as in `03:00`, \
         `yesterday 22:00` or `2026-12-19 03:00`"
            .into()
    })
}

fn parse(text: &str, now: &ZonedDateTime) -> Option<Timestamp> {
    let local = |time: DateTime| now.time_zone().to_timestamp(time).ok();
    if text == "now" {
        return Some(now.timestamp());
    }
    if let Ok(span) = humantime::parse_duration(text.strip_suffix(" ago").unwrap_or(text)) {
        return now.timestamp().checked_sub(span).ok();
    }
    let yesterday = now.date().yesterday().ok()?;
    for (word, day) in [("today", now.date()), ("yesterday", yesterday)] {
        match text.strip_prefix(word).map(str::trim) {
            Some("") => return local(day.into()),
            Some(time) => return local(day.to_datetime(time_of_day(time)?)),
            None => {}
        }
    }
    if let Some(time) = time_of_day(text) {
        let day = if time <= now.time() { now.date() } else { yesterday };
        return local(day.to_datetime(time));
    }
    text.parse().ok().or_else(|| local(text.parse().ok()?))
}

fn time_of_day(text: &str) -> Option<Time> {
    Time::strptime("%H:%M", text).or_else(|_| Time::strptime("%H:%M:%S", text)).ok()
}

#[cfg(test)]
mod tests {
    use jiff::tz::{TimeZone, offset};

    use super::*;

    #[test]
    fn spans_count_back_and_times_are_local() {
        let now =
            Timestamp::constant(1_797_660_000, 0).to_zoned_datetime(TimeZone::fixed(offset(3)));
        for (text, expected) in [
            ("now", "2026-12-19T06:00:00Z"),
            ("2h", "2026-12-19T04:00:00Z"),
            ("1d 30m ago", "2026-12-18T05:30:00Z"),
            ("3:00", "2026-12-19T00:00:00Z"),
            ("22:00:30", "2026-12-18T19:00:30Z"),
            ("today", "2026-12-18T21:00:00Z"),
            ("yesterday 03:00", "2026-12-18T00:00:00Z"),
            ("2026-12-01", "2026-11-30T21:00:00Z"),
            ("2026-12-01 03:00", "2026-12-01T00:00:00Z"),
            ("2026-12-01T03:00:00Z", "2026-12-01T03:00:00Z"),
            ("2026-12-01T03:00+01:00", "2026-12-01T02:00:00Z"),
        ] {
            assert_eq!(parse_time(text, &now).unwrap().to_string(), expected, "{text}");
        }
        for text in ["", "12", "25:00", "todays", "2026-02-30", "-2h", "99999y"] {
            assert!(parse_time(text, &now).is_err(), "{text}");
        }
    }
}
