//! Reads series back. Everything here may block, and holds the file's lock only to fetch bytes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use jiff::Timestamp;
use rusqlite::Connection;
use serde::{Serialize, Serializer};

use super::chunk::{self, SeriesId};
use super::database::{self, FILE_NAME, Kind, Segment, is_damage};
use super::exact::Exact;
use super::recorder::{SeriesName, Unsaved};
use super::recording::Recording;
use super::run::Decoder;
use super::summary::Summary;
use super::time::{Minute, Window};
use crate::profile::Pattern;

#[derive(Debug, Serialize)]
pub(crate) struct Series {
    #[serde(flatten)]
    pub name: SeriesName,
    /// Oldest first. A step without readings is absent.
    pub steps: Vec<Step>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Step {
    /// When it begins.
    #[serde(serialize_with = "as_in_records")]
    pub time: Timestamp,
    pub min: Exact,
    pub mean: Exact,
    pub max: Exact,
    pub last: Exact,
}

fn as_in_records<S: Serializer>(time: &Timestamp, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{time:.3}"))
}

/// One device's history.
pub(crate) struct Reader {
    path: PathBuf,
    connection: Option<Connection>,
    unsaved: Unsaved,
    /// A series has no id until it is first saved.
    series: BTreeMap<SeriesName, Option<SeriesId>>,
    /// Some chunks were unreadable, and their minutes are missing.
    pub met_damage: bool,
}

impl Reader {
    /// `unsaved` must have been taken before this call, or a save in between would leave a gap.
    pub fn open(folder: &Path, device: &str, unsaved: Unsaved) -> Result<Self> {
        let path = folder.join(FILE_NAME);
        let series = unsaved.0.iter().map(|run| (run.name.clone(), None)).collect();
        let mut reader = Self { path, connection: None, unsaved, series, met_damage: false };
        let opened = reader.connect(device, Recording::find(folder).is_some());
        opened.with_context(|| reader.failure())?;
        Ok(reader)
    }

    /// The devices of which anything has been saved, by name.
    pub fn devices(folder: &Path) -> Result<Vec<String>> {
        let reader = Self::open(folder, "", Unsaved::default())?;
        let Some(connection) = &reader.connection else { return Ok(Vec::new()) };
        let query = connection.prepare("SELECT DISTINCT device FROM series ORDER BY device");
        let names = query.and_then(|mut query| query.query_map([], |row| row.get(0))?.collect());
        names.with_context(|| reader.failure())
    }

    fn connect(&mut self, device: &str, beside_writer: bool) -> Result<()> {
        self.connection = database::open_to_read(&self.path, beside_writer)?;
        let Some(connection) = &self.connection else { return Ok(()) };
        let mut series =
            connection.prepare("SELECT point, unit, scale, id FROM series WHERE device = ?")?;
        let mut rows = series.query([device])?;
        while let Some(row) = rows.next()? {
            let name = SeriesName { point: row.get(0)?, unit: row.get(1)?, scale: row.get(2)? };
            self.series.insert(name, Some(SeriesId(row.get(3)?)));
        }
        Ok(())
    }

    fn failure(&self) -> String {
        format!("cannot read the history {}", self.path.display())
    }

    /// The matching points that have ever been recorded, by name.
    pub fn points(&self, pattern: &str) -> Vec<String> {
        let pattern = Pattern::new(pattern);
        let points = self.series.keys().map(|name| &name.point);
        let mut points: Vec<_> = points.filter(|point| pattern.matches(point)).cloned().collect();
        points.dedup();
        points
    }

    /// A series for each unit and scale that the point had in the window. The latest comes last.
    pub fn read(&mut self, point: &str, window: Window) -> Result<Vec<Series>> {
        let mut found = Vec::new();
        for (name, id) in self.series.iter().filter(|(name, _)| name.point == point) {
            let mut steps = Steps::new(window);
            let mut last_saved = 0;
            if let (Some(connection), Some(id)) = (&self.connection, id) {
                last_saved = steps.add_saved(connection, *id).with_context(|| self.failure())?;
            }
            for unsaved in self.unsaved.0.iter().filter(|unsaved| unsaved.name == *name) {
                if unsaved.batch.is_none_or(|batch| batch > last_saved) {
                    steps.add_run(unsaved.start, &unsaved.run);
                }
            }
            self.met_damage |= steps.met_damage;
            if let Some(latest) = steps.latest {
                found.push((latest, Series { name: name.clone(), steps: steps.finish() }));
            }
        }
        found.sort_by_key(|(latest, series)| (*latest, self.unsaved_rank(&series.name)));
        Ok(found.into_iter().map(|(_, series)| series).collect())
    }

    /// Tells which of two series that end in the same minute is still being recorded.
    fn unsaved_rank(&self, name: &SeriesName) -> Option<usize> {
        self.unsaved.0.iter().rposition(|unsaved| unsaved.name == *name)
    }
}

/// Adds minutes up into the steps of a window.
struct Steps {
    window: Window,
    summaries: BTreeMap<Minute, Summary>,
    latest: Option<Minute>,
    met_damage: bool,
}

impl Steps {
    fn new(window: Window) -> Self {
        Self { window, summaries: BTreeMap::new(), latest: None, met_damage: false }
    }

    /// Returns the id of the file's last batch.
    fn add_saved(&mut self, connection: &Connection, series: SeriesId) -> Result<i64> {
        // A merge moves minutes from batches to a block, so both are listed in one transaction.
        let transaction = connection.unchecked_transaction()?;
        let (blocks, batches) = (Kind::Block.list(connection)?, Kind::Batch.list(connection)?);
        let mut recent = Vec::new();
        for &batch in &batches {
            recent.push(self.fetch(connection, Kind::Batch, batch, series)?);
        }
        transaction.finish()?;
        // A block never changes, so the writer may go on between them.
        for &block in &blocks {
            let chunk = self.fetch(connection, Kind::Block, block, series)?;
            self.add_chunk(block, chunk, Kind::Block.place_of(series));
        }
        for (&batch, chunk) in batches.iter().zip(recent) {
            self.add_chunk(batch, chunk, Kind::Batch.place_of(series));
        }
        Ok(batches.last().or(blocks.last()).map_or(0, |newest| newest.id))
    }

    fn fetch(
        &mut self,
        connection: &Connection,
        kind: Kind,
        segment: Segment,
        series: SeriesId,
    ) -> Result<Option<Vec<u8>>> {
        if !self.window.overlaps(segment.start, segment.end) {
            return Ok(None);
        }
        match kind.chunk(connection, segment.key(kind.chunk_of(series))) {
            Err(error) if is_damage(&error) => {
                self.met_damage = true;
                Ok(None)
            }
            chunk => Ok(chunk?),
        }
    }

    fn add_chunk(&mut self, segment: Segment, chunk: Option<Vec<u8>>, place: u8) {
        let Some(chunk) = chunk else { return };
        let runs = chunk::unpack(&chunk);
        self.met_damage |= runs.is_none();
        for placed in runs.iter().flatten().filter(|placed| placed.place == place) {
            self.add_run(segment.start, placed.run);
        }
    }

    fn add_run(&mut self, start: Minute, run: &[u8]) {
        for (minute, summary) in Decoder::new(start, run) {
            if let Some(step) = self.window.step_of(minute) {
                self.summaries.entry(step).and_modify(|sum| sum.add(&summary)).or_insert(summary);
                self.latest = self.latest.max(Some(minute));
            }
        }
    }

    fn finish(self) -> Vec<Step> {
        let step = |(minute, summary): (Minute, Summary)| {
            let Summary { min, max, last, .. } = summary;
            Step { time: minute.time(), min, mean: summary.mean(), max, last }
        };
        self.summaries.into_iter().map(step).collect()
    }
}
