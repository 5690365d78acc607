//! Minutes, and the times and steps that people ask for.

use std::ops::{Add, Sub};
use std::time::Duration;

use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};
use serde::{Deserialize, Serialize};

const DAY: i64 = 24 * 60;
const ROUND_STEPS: [i64; 11] = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720];

/// Counted from 1970, in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Minute(pub i64);

impl Minute {
    pub fn of(time: Timestamp) -> Self {
        Self(time.as_second().div_euclid(60))
    }

    pub fn time(self) -> Timestamp {
        Timestamp::from_second(self.0.saturating_mul(60)).unwrap_or_default()
    }
}

impl Add<i64> for Minute {
    type Output = Self;

    fn add(self, minutes: i64) -> Self {
        Self(self.0.saturating_add(minutes))
    }
}

impl Sub for Minute {
    type Output = i64;

    fn sub(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// A stretch of time, cut into steps.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    since: Minute,
    /// The first minute after it.
    until: Minute,
    step: i64,
}

impl Window {
    /// Steps begin at round local times, so the first may begin before `since`.
    pub fn new(
        since: Timestamp,
        until: Timestamp,
        step: Duration,
        zone: &TimeZone,
    ) -> Result<Self, String> {
        if since >= until {
            return Err(
                "`since` must be earlier than `until`, which is now unless it is given".into()
            );
        }
        let minutes = (step.as_secs() / 60) as i64;
        if !(1..=366 * DAY).contains(&minutes) || step != Duration::from_mins(minutes as u64) {
            return Err("`step` must be whole minutes, from `1m` to `366d`".into());
        }
        let local = Minute::of(since).0 + i64::from(zone.to_offset(since).seconds() / 60);
        Ok(Self {
            since: Minute::of(since) + -local.rem_euclid(minutes.min(DAY)),
            until: Minute((until.as_millisecond() - 1).div_euclid(60_000) + 1),
            step: minutes,
        })
    }

    /// Where a window begins if only its end is given.
    pub fn usual_since(until: Timestamp) -> Timestamp {
        until.checked_sub(Duration::from_hours(1)).unwrap_or(Timestamp::MIN)
    }

    /// The shortest round step of which no more than `most` lie between the two times.
    pub fn round_step(since: Timestamp, until: Timestamp, most: u32) -> Duration {
        let minutes =
            (until.duration_since(since).as_secs().max(0) as u64 / 60).div_ceil(most.into());
        let round = ROUND_STEPS.into_iter().map(|step| step as u64).find(|&step| step >= minutes);
        Duration::from_mins(
            round.unwrap_or(minutes.next_multiple_of(DAY as u64).min(366 * DAY as u64)),
        )
    }

    pub fn since(self) -> Timestamp {
        self.since.time()
    }

    pub fn until(self) -> Timestamp {
        self.until.time()
    }

    pub fn step(self) -> Duration {
        Duration::from_mins(self.step as u64)
    }

    /// There can be more than 32 bits hold.
    pub fn steps(self) -> u64 {
        ((self.until - self.since + self.step - 1) / self.step) as u64
    }

    /// How many steps come before the one that holds this time.
    pub fn index_of(self, time: Timestamp) -> u64 {
        ((Minute::of(time) - self.since) / self.step) as u64
    }

    pub(super) fn overlaps(self, first: Minute, last: Minute) -> bool {
        first < self.until && last >= self.since
    }

    /// Where the step that holds this minute begins.
    pub(super) fn step_of(self, minute: Minute) -> Option<Minute> {
        self.overlaps(minute, minute).then(|| minute + -((minute - self.since) % self.step))
    }
}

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
    use jiff::tz::offset;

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

    #[test]
    fn steps_are_round_and_begin_at_round_local_times() {
        let until: Timestamp = "2026-12-19T06:10:30Z".parse().unwrap();
        let step = |hours| Window::round_step(until - Duration::from_hours(hours), until, 750);
        assert_eq!([1, 24, 168, 720].map(step), [1, 2, 15, 60].map(Duration::from_mins));
        let (zone, day) = (TimeZone::fixed(offset(3)), Duration::from_hours(24));
        let window = Window::new(until - day, until, day, &zone).unwrap();
        assert_eq!(window.since().to_string(), "2026-12-17T21:00:00Z");
        assert_eq!(window.until().to_string(), "2026-12-19T06:11:00Z");
        assert_eq!(window.steps(), 2);
        assert!(Window::new(until - day, until, Duration::from_secs(90), &zone).is_err());
        assert!(Window::new(until, until - day, day, &zone).is_err());
    }

    #[test]
    fn steps_are_counted_beyond_32_bits() {
        let since: Timestamp = "1000-01-01T00:00:00Z".parse().unwrap();
        let (last, minute) = (since + Duration::from_mins(1 << 32), Duration::from_mins(1));
        let window = Window::new(since, last + minute, minute, &TimeZone::UTC).unwrap();
        assert_eq!(window.steps(), (1 << 32) + 1);
        assert_eq!(window.index_of(last), 1 << 32);
    }
}
