//! Sums up readings by the minute, and holds them until they are on disk.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::exact::Exact;
use super::run::Encoder;
use super::summary::Summary;
use super::time::Minute;
use crate::clock::{self, BootTime};
use crate::model::{Body, Device, PointId, PointInfo, Update, Value};

/// Held while the disk fails or the clock is unset. Beyond it the oldest batch is dropped.
const MAX_HELD_BYTES: usize = 3 << 20;
/// A longer leap of the clock begins a new batch.
const LONGEST_PAUSE_MINUTES: i64 = 10;

/// With the device, what makes a series. Values in another unit or scale are another series.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SeriesName {
    pub point: String,
    pub unit: String,
    pub scale: String,
}

impl SeriesName {
    pub(super) fn of(point: &PointInfo) -> Self {
        let (unit, scale) = (point.about.unit.clone(), point.about.scale.normalize().to_string());
        Self { point: point.name.to_string(), unit, scale }
    }
}

/// One device's minutes that are not in the file yet.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Unsaved(pub(super) Vec<UnsavedRun>);

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct UnsavedRun {
    pub name: SeriesName,
    /// The id that its batch will get, by which a reader tells that it was saved meanwhile.
    pub batch: Option<i64>,
    pub start: Minute,
    pub run: Vec<u8>,
}

#[derive(Clone, Copy)]
pub(super) struct Period {
    /// The minute before the first reading's, since buses do not publish in strict order.
    pub start: Minute,
    pub end: Minute,
    unset: Option<UnsetTime>,
}

/// One moment, as an unset clock showed it and as it can be dated later.
#[derive(Clone, Copy)]
struct UnsetTime {
    shown: Timestamp,
    taken: BootTime,
}

impl Period {
    fn new(time: Timestamp) -> Self {
        let unset = BootTime::of(time).map(|taken| UnsetTime { shown: time, taken });
        Self { start: Minute::of(time) + -1, end: Minute::of(time), unset }
    }

    fn takes(&self, time: Timestamp) -> bool {
        (self.start..=self.end + LONGEST_PAUSE_MINUTES).contains(&Minute::of(time))
            && clock::is_set(time) == self.unset.is_none()
    }

    /// `None` until the clock has been set.
    fn dated(self) -> Option<Self> {
        let Some(UnsetTime { shown, taken }) = self.unset else { return Some(self) };
        let shift = (taken.corrected()?.duration_since(shown).as_secs() + 30) / 60;
        Some(Self { start: self.start + shift, end: self.end + shift, unset: None })
    }
}

pub(super) struct Run {
    pub device: Arc<Device>,
    pub point: PointId,
    pub bytes: Box<[u8]>,
}

#[derive(Clone)]
pub(super) struct Batch {
    pub period: Period,
    pub runs: Arc<Vec<Run>>,
    updates: u64,
}

impl Batch {
    fn memory(&self) -> usize {
        self.runs.iter().map(|run| size_of::<Run>() + run.bytes.len()).sum()
    }
}

/// A point's minute in progress, and those before it in this batch.
#[derive(Clone)]
struct Track {
    minute: Minute,
    summary: Summary,
    earlier: Encoder,
}

impl Track {
    fn add(&mut self, minute: Minute, reading: Summary) {
        if minute == self.minute {
            self.summary.add(&reading);
        } else {
            self.earlier.push(self.minute, &self.summary);
            (self.minute, self.summary) = (minute, reading);
        }
    }

    fn finish(mut self) -> Vec<u8> {
        self.earlier.push(self.minute, &self.summary);
        self.earlier.finish()
    }
}

struct DeviceTracks {
    device: Arc<Device>,
    /// By `PointId`. Most of a large catalog is never read.
    tracks: Vec<Option<Box<Track>>>,
}

impl DeviceTracks {
    fn new(device: &Arc<Device>) -> Self {
        Self { device: Arc::clone(device), tracks: vec![None; device.catalog.len()] }
    }

    fn finish(self) -> impl Iterator<Item = Run> {
        (0..).map(PointId).zip(self.tracks).filter_map(move |(point, track)| {
            Some(Run { device: Arc::clone(&self.device), point, bytes: track?.finish().into() })
        })
    }
}

#[derive(Default)]
pub(super) struct Recorder {
    /// The batch in progress.
    period: Option<Period>,
    devices: BTreeMap<String, DeviceTracks>,
    /// Its runs of devices that a reload has replaced.
    replaced: Vec<Run>,
    updates: u64,
    /// Oldest first.
    sealed: VecDeque<Batch>,
    /// The id of the file's last batch, once that is known.
    pub last_saved: Option<i64>,
    /// Updates that were dropped, since this was last taken.
    pub lost: u64,
    text: Vec<u8>,
}

impl Recorder {
    pub fn add(&mut self, update: &Update) {
        let Body::Values(values) = &update.body else { return };
        if self.period.is_some_and(|period| !period.takes(update.time)) {
            self.seal();
        }
        let minute = Minute::of(update.time);
        let period = self.period.get_or_insert_with(|| Period::new(update.time));
        period.end = period.end.max(minute);
        self.updates += 1;
        let device = &update.device;
        let known = match self.devices.get_mut(&device.name) {
            Some(known) => known,
            None => self.devices.entry(device.name.clone()).or_insert(DeviceTracks::new(device)),
        };
        if !Arc::ptr_eq(&known.device.catalog, &device.catalog) {
            self.replaced.extend(std::mem::replace(known, DeviceTracks::new(device)).finish());
        }
        for (point, reading) in &values.readings {
            let value = reading.as_ref().ok().and_then(|value| exact(value, &mut self.text));
            let Some(summary) = value.map(Summary::of) else { continue };
            match &mut known.tracks[point.index()] {
                Some(track) => track.add(minute, summary),
                empty => {
                    let earlier = Encoder::new(period.start);
                    *empty = Some(Box::new(Track { minute, summary, earlier }));
                }
            }
        }
    }

    /// Ends the batch in progress. The rest of its last minute goes into the next.
    pub fn seal(&mut self) {
        let Some(period) = self.period.take() else { return };
        let (mut runs, updates) =
            (std::mem::take(&mut self.replaced), std::mem::take(&mut self.updates));
        runs.extend(std::mem::take(&mut self.devices).into_values().flat_map(DeviceTracks::finish));
        if runs.is_empty() {
            return;
        }
        runs.shrink_to_fit();
        // The one before may be on its way to the disk just now.
        while self.sealed.len() > 1
            && self.sealed.iter().map(Batch::memory).sum::<usize>() > MAX_HELD_BYTES
        {
            self.lost += self.sealed.pop_front().map_or(0, |batch| batch.updates);
        }
        self.sealed.push_back(Batch { period, runs: Arc::new(runs), updates });
    }

    /// The sealed batches whose time is known, oldest first.
    pub fn ready(&self) -> impl Iterator<Item = Batch> {
        self.sealed
            .iter()
            .filter_map(|batch| Some(Batch { period: batch.period.dated()?, ..batch.clone() }))
    }

    pub fn note_saved(&mut self, batch: &Batch, id: i64) {
        self.sealed.retain(|held| !Arc::ptr_eq(&held.runs, &batch.runs));
        self.last_saved = Some(id);
    }

    /// How many updates wait in sealed batches.
    pub fn held(&self) -> u64 {
        self.sealed.iter().map(|batch| batch.updates).sum()
    }

    pub fn unsaved(&self, device: &str) -> Unsaved {
        let mut batches: Vec<_> = self.ready().collect();
        if let Some(period) = self.period.and_then(Period::dated) {
            let copy = |run: &Run| Run {
                device: Arc::clone(&run.device),
                bytes: run.bytes.clone(),
                ..*run
            };
            let mut runs: Vec<_> = self.replaced.iter().map(copy).collect();
            if let Some(DeviceTracks { device, tracks }) = self.devices.get(device) {
                let copy = DeviceTracks { device: Arc::clone(device), tracks: tracks.clone() };
                runs.extend(copy.finish());
            }
            batches.push(Batch { period, runs: Arc::new(runs), updates: 0 });
        }
        let mut unsaved = Vec::new();
        for (number, batch) in (1..).zip(batches) {
            for run in batch.runs.iter().filter(|run| run.device.name == device) {
                unsaved.push(UnsavedRun {
                    name: SeriesName::of(&run.device.catalog[run.point]),
                    batch: self.last_saved.map(|id| id + number),
                    start: batch.period.start,
                    run: run.bytes.to_vec(),
                });
            }
        }
        Unsaved(unsaved)
    }
}

/// By way of its digits in a record, so that history and records cannot differ.
fn exact(value: &Value, text: &mut Vec<u8>) -> Option<Exact> {
    match value {
        Value::Bool(bit) => Some(Exact::new((*bit).into(), 0)),
        Value::Number(_) => {
            text.clear();
            value.write_json(text);
            Exact::parse(text)
        }
        Value::Text(_) | Value::List(_) => None,
    }
}
