//! How values move. Each is a function of time, worked out only when it is read.

use std::f64::consts::TAU;
use std::time::Duration;

use jiff::civil::DateTime;
use jiff::{SignedDuration, Unit};

use super::memory::{Memory, nearest};
use crate::model::{PointId, Span, Value};
use crate::profile::Kind;

/// The seconds of each `ALARM_PERIOD` in which the passing alarm stands.
const ALARM_STANDS: std::ops::Range<u64> = 90..100;
const ALARM_PERIOD: u64 = 180;

/// Numbers are what the point's registers decode to, before its formula.
#[derive(Clone, Copy, Debug)]
pub(super) enum Motion {
    Wander { level: f64, swing: f64, phase: f64 },
    Count { at_start: f64, per_second: f64 },
    Clock { at_start: DateTime },
    Sine { amplitude: f64 },
    PassingAlarm,
}

pub(super) struct MovingPoint {
    pub id: PointId,
    pub span: Span,
    pub motion: Motion,
}

/// The moving points, in the order of their addresses.
pub(super) struct MovingPoints(Vec<MovingPoint>);

impl MovingPoints {
    pub fn new(mut moving: Vec<MovingPoint>) -> Self {
        moving.sort_by_key(|point| point.span);
        Self(moving)
    }

    /// Brings the points of `span` up to date.
    pub fn refresh(&mut self, memory: &mut Memory, span: Span, age: Duration) {
        let first = self.0.partition_point(|point| {
            (point.span.table, point.span.end()) <= (span.table, span.start.into())
        });
        for point in self.0[first..].iter_mut().take_while(|point| point.span.overlaps(span)) {
            point.motion.show(memory, point.id, age);
        }
    }

    /// Counters and clocks go on from what was put in `span`. Anything else now stays.
    pub fn adopt(&mut self, memory: &Memory, span: Span, age: Duration) {
        self.0.retain_mut(|point| {
            !point.span.overlaps(span) || point.motion.resume(memory, point.id, age)
        });
    }
}

impl Motion {
    pub fn show(&mut self, memory: &mut Memory, id: PointId, age: Duration) {
        let seconds = age.as_secs_f64();
        match self {
            Self::Wander { level, swing, phase } => {
                let wave = |period: f64| (TAU * seconds / period + *phase).sin();
                let drift = 0.6 * wave(173.0) + 0.3 * wave(31.0) + 0.1 * wave(7.0);
                memory.set_near(id, *level * (1.0 + *swing * drift));
            }
            Self::Count { at_start, per_second } => {
                if !memory.set_near(id, *at_start + *per_second * seconds) {
                    *at_start = -*per_second * seconds;
                    memory.zero(id);
                }
            }
            Self::Clock { at_start } => set_time(memory, id, at_start.saturating_add(age)),
            Self::Sine { amplitude } => {
                let codec = memory.codec(id);
                let samples = codec.array.unwrap_or(1);
                // Registers without a sign hold the wave above zero.
                let middle = if nearest(codec, -*amplitude).is_some() { 0.0 } else { *amplitude };
                let sample = |index| {
                    let angle = TAU * f64::from(index) / f64::from(samples) + seconds;
                    nearest(codec, middle + *amplitude * angle.sin())
                };
                if let Some(words) = (0..samples).map(sample).collect::<Option<Vec<_>>>() {
                    memory.set_words(id, words.concat());
                }
            }
            Self::PassingAlarm => {
                let stands = ALARM_STANDS.contains(&(age.as_secs() % ALARM_PERIOD));
                memory.set(id, &Value::Bool(stands));
            }
        }
    }

    fn resume(&mut self, memory: &Memory, id: PointId, age: Duration) -> bool {
        let own = memory.own(id).ok();
        match self {
            Self::Count { at_start, per_second } => {
                let count = own.and_then(|own| own.as_f64()).unwrap_or_default();
                *at_start = count - *per_second * age.as_secs_f64();
            }
            Self::Clock { at_start } => {
                if let Some(time) = own
                    .and_then(|own| own.to_string().trim_end_matches('Z').parse::<DateTime>().ok())
                {
                    *at_start = time.saturating_sub(age);
                }
            }
            Self::Wander { .. } | Self::Sine { .. } | Self::PassingAlarm => return false,
        }
        true
    }
}

/// Sets as much of the time as the point has parts for.
pub(super) fn set_time(memory: &mut Memory, id: PointId, time: DateTime) {
    let cut = |unit| {
        let rounding =
            jiff::civil::DateTimeRound::new().smallest(unit).mode(jiff::RoundMode::Trunc);
        time.round(rounding).ok()
    };
    let zone =
        if matches!(memory.codec(id).kind, Kind::Epoch(epoch) if epoch.is_utc) { "Z" } else { "" };
    let mut cuts = [Unit::Second, Unit::Minute, Unit::Day].into_iter().filter_map(cut);
    cuts.any(|time| memory.set(id, &Value::text(&format!("{time}{zone}"))));
}

pub(super) fn hours_before(time: DateTime, hours: u32) -> DateTime {
    time.saturating_sub(SignedDuration::from_hours(hours.into()))
}
