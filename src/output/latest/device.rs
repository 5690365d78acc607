//! The last reading of each of a device's points, and whether it still holds.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use jiff::Timestamp;
use serde::Serialize;
use tokio::time::Instant;

use super::trend::Trend;
use crate::clock;
use crate::model::{
    Alarm, Body, Catalog, Device, Fault, PointId, PointInfo, Reading, Shared, Update, Values,
};

/// Long replies are written this many points at a time, so a slow client holds little memory.
const POINTS_IN_A_PART: u32 = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Quality {
    Good,
    Stale,
    Bad,
}

/// How many of a device's points have each quality.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Tally {
    pub good: u32,
    pub stale: u32,
    pub bad: u32,
}

pub(crate) struct Latest {
    pub device: Arc<Device>,
    state: Shared<State>,
}

struct State {
    /// By `PointId`. Boxed, since most of a large catalog is never fitted.
    samples: Vec<Option<Box<Sample>>>,
}

struct Sample {
    reading: Reading,
    time: Timestamp,
    read_at: Instant,
    fresh_for: Duration,
    trend: Trend,
}

impl Latest {
    pub(super) fn new(device: Arc<Device>) -> Self {
        let samples = std::iter::repeat_with(|| None).take(device.catalog.len()).collect();
        Self { device, state: Shared::new(State { samples }) }
    }

    /// The update must be of this very `Device`.
    pub(super) fn note(&self, update: &Update) {
        let mut state = self.state.lock();
        match &update.body {
            Body::Values(values) => state.merge(update.time, values),
            Body::Offline { .. } => {
                for sample in state.samples.iter_mut().flatten() {
                    sample.fresh_for = Duration::ZERO;
                    sample.trend.interrupt();
                }
            }
            Body::Online | Body::Alarm(_) | Body::Change(_) | Body::Entry(_) => {}
        }
    }

    pub fn view(&self) -> View<'_> {
        let health = self.device.health.lock();
        // Health is asked too, since an output that lags may miss the update that says so.
        let offline = health.online == Some(false);
        let alarms = health.alarms.values().filter(|alarm| alarm.active).cloned().collect();
        drop(health);
        let (catalog, state) = (&*self.device.catalog, self.state.lock());
        View { catalog, state, now: Instant::now(), offline, alarms }
    }

    /// Runs of point numbers that together cover the catalog.
    pub fn parts(&self) -> impl Iterator<Item = Range<u32>> + use<> {
        let starts = (0..self.device.catalog.len() as u32).step_by(POINTS_IN_A_PART as usize);
        starts.map(|start| start..start + POINTS_IN_A_PART)
    }
}

impl State {
    fn merge(&mut self, time: Timestamp, values: &Values) {
        // Time spent on the channel counts as age. From here on, setting the clock changes nothing.
        let waited = clock::age(time);
        let now = Instant::now();
        let (read_at, fresh_for) = (now.checked_sub(waited).unwrap_or(now), values.fresh_for);
        for id in &values.gone {
            self.samples[id.index()] = None;
        }
        for (id, reading) in &values.readings {
            let slot = &mut self.samples[id.index()];
            let mut trend =
                slot.as_mut().map(|old| std::mem::take(&mut old.trend)).unwrap_or_default();
            trend.note(reading, read_at);
            let sample = Sample { reading: reading.clone(), time, read_at, fresh_for, trend };
            match slot {
                Some(old) => **old = sample,
                None => *slot = Some(Box::new(sample)),
            }
        }
    }
}

/// A device's points at one moment. Updates wait while it is held.
pub(crate) struct View<'a> {
    catalog: &'a Catalog,
    state: MutexGuard<'a, State>,
    now: Instant,
    offline: bool,
    /// Those that stand, by the names of their points.
    alarms: Vec<Arc<Alarm>>,
}

pub(crate) struct Point<'a> {
    pub info: &'a PointInfo,
    pub reading: &'a Reading,
    pub quality: Quality,
    pub time: Timestamp,
    pub age: Duration,
    pub trend: &'a Trend,
}

impl<'a> Point<'a> {
    /// `ups.2` for `ups.2.load`.
    pub fn block(&self) -> Option<&'a str> {
        Some(self.info.name.rsplit_once('.')?.0)
    }
}

impl View<'_> {
    /// The points that have been read, in the profile's order.
    pub fn points(&self) -> impl Iterator<Item = Point<'_>> {
        self.part(0..self.catalog.len() as u32)
    }

    pub fn part(&self, numbers: Range<u32>) -> impl Iterator<Item = Point<'_>> {
        numbers.filter_map(|number| self.point(PointId(number)))
    }

    pub fn alarms(&self) -> &[Arc<Alarm>] {
        &self.alarms
    }

    pub fn alarms_on(&self, point: &str) -> &[Arc<Alarm>] {
        let from = &self.alarms[self.alarms.partition_point(|alarm| *alarm.key.point < *point)..];
        &from[..from.partition_point(|alarm| *alarm.key.point == *point)]
    }

    /// The outermost blocks that their profile calls invalid: sub-devices that are out of reach.
    pub fn lost_blocks(&self) -> Vec<&str> {
        let (mut invalid, mut lost) = (BTreeSet::new(), Vec::new());
        for point in self.points().filter(|point| matches!(point.reading, Err(Fault::Invalid(_)))) {
            lost.extend(point.block().filter(|block| invalid.insert(*block)));
        }
        lost.retain(|block| {
            !block.match_indices('.').any(|(end, _)| invalid.contains(&block[..end]))
        });
        lost
    }

    pub fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        for point in self.points() {
            match point.quality {
                Quality::Good => tally.good += 1,
                Quality::Stale => tally.stale += 1,
                Quality::Bad => tally.bad += 1,
            }
        }
        tally
    }

    pub fn point(&self, id: PointId) -> Option<Point<'_>> {
        let Sample { reading, time, read_at, fresh_for, trend } =
            self.state.samples.get(id.index())?.as_deref()?;
        let age = self.now.saturating_duration_since(*read_at);
        let quality = match reading {
            Err(_) => Quality::Bad,
            Ok(_) if self.offline || age >= *fresh_for => Quality::Stale,
            Ok(_) => Quality::Good,
        };
        Some(Point { info: &self.catalog[id], reading, quality, time: *time, age, trend })
    }
}
