//! Appends batches, merges them into blocks, and deletes the oldest. Everything here may block.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};
use rusqlite::{Connection, OptionalExtension, params};
use tracing::warn;

use super::chunk::{self, PlacedRun, SeriesId};
use super::database::{self, FILE_NAME, Kind, PAGE_SIZE, Segment, number};
use super::recorder::{Batch, Run, SeriesName};
use super::run::{Decoder, Encoder};
use crate::model::{Catalog, PointId};
use crate::store::room::Tenant;

const MOST_BATCHES: usize = 48;
/// Less than the page cache, so that readers are locked out only while a transaction commits.
const TRANSACTION_BYTES: usize = 256 << 10;
/// A file this small is not shrunk for a full disk. That would gain little, and lose the last hours.
const SMALLEST_FILE: i64 = 4 << 20;
/// For the pages that a write may add beside its data.
const SPARE_BYTES: i64 = 16 * PAGE_SIZE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Retention {
    pub keep_minutes: i64,
    pub max_bytes: i64,
}

/// The series of one device's points, as far as they have been looked up.
#[derive(Default)]
struct KnownSeries {
    catalog: Arc<Catalog>,
    ids: BTreeMap<PointId, SeriesId>,
}

/// After an error it must be opened anew, since what it remembers may not be in the file.
pub(super) struct Writer {
    connection: Connection,
    pub retention: Retention,
    folder: File,
    series: HashMap<String, KnownSeries>,
    batches: Vec<Segment>,
    batch_bytes: i64,
    newest: Option<Segment>,
    has_given_way: bool,
}

impl Writer {
    pub fn open(folder: &Path, retention: Retention) -> Result<Self> {
        let connection = database::open_or_create(&folder.join(FILE_NAME))?;
        let batches = Kind::Batch.list(&connection)?;
        let writer = Self {
            newest: batches.last().or(Kind::Block.list(&connection)?.last()).copied(),
            batch_bytes: batch_bytes(&connection)?,
            batches,
            connection,
            retention,
            folder: File::open(folder)?,
            series: HashMap::new(),
            has_given_way: false,
        };
        writer.drop_unfinished_block()?;
        Ok(writer)
    }

    pub fn last_id(&self) -> i64 {
        self.newest.map_or(0, |newest| newest.id)
    }

    pub fn append(&mut self, batch: &Batch) -> Result<()> {
        let mut runs: Vec<_> =
            self.series_ids(&batch.runs)?.into_iter().zip(&*batch.runs).collect();
        runs.sort_by_key(|(id, _)| *id);
        let runs: Vec<_> = runs.into_iter().map(|(id, run)| (id, &*run.bytes)).collect();
        let chunks = into_chunks(Kind::Batch, &runs);
        let bytes: i64 = chunks.values().map(|chunk| chunk.len() as i64).sum();
        self.make_room(bytes)?;

        let (start, end) = (batch.period.start, batch.period.end);
        // A clock that leaps by years must not age everything out.
        let longest_leap = (self.retention.keep_minutes / 10).max(end - start);
        let elapsed =
            self.newest.map_or(0, |old| old.elapsed + (end - old.end).clamp(0, longest_leap));
        let segment = Segment { id: self.last_id() + 1, start, end, elapsed };
        let transaction = self.connection.transaction()?;
        for (number, chunk) in chunks {
            transaction
                .prepare_cached("INSERT INTO batch_chunk VALUES (?, ?, ?, ?, ?)")?
                .execute(params![segment.key(number), start.0, end.0, elapsed, chunk])?;
        }
        transaction.commit()?;
        self.batches.push(segment);
        (self.newest, self.batch_bytes) = (Some(segment), self.batch_bytes + bytes);
        Ok(())
    }

    fn series_ids(&mut self, runs: &[Run]) -> Result<Vec<SeriesId>> {
        let (transaction, mut ids) = (self.connection.transaction()?, Vec::new());
        for runs in runs.chunk_by(|one, other| Arc::ptr_eq(&one.device, &other.device)) {
            let device = &runs[0].device;
            let known = self.series.entry(device.name.clone()).or_default();
            if !Arc::ptr_eq(&known.catalog, &device.catalog) {
                *known = KnownSeries { catalog: Arc::clone(&device.catalog), ids: BTreeMap::new() };
            }
            for Run { point, .. } in runs {
                if !known.ids.contains_key(point) {
                    let name = SeriesName::of(&device.catalog[*point]);
                    known.ids.insert(*point, find_or_add(&transaction, &device.name, &name)?);
                }
                ids.push(known.ids[point]);
            }
        }
        transaction.commit()?;
        Ok(ids)
    }

    /// Deletes what is too old or too much, and merges if that is due. Once `is_stopping` is set, a
    /// long merge is left for the next start.
    pub fn tidy(&mut self, is_stopping: &AtomicBool) -> Result<()> {
        let (Some(newest), keep) = (self.newest, self.retention.keep_minutes) else {
            return Ok(());
        };
        for block in Kind::Block.list(&self.connection)? {
            let is_within_keep = (0..keep).contains(&(newest.end - block.end));
            if newest.elapsed - block.elapsed >= keep && !is_within_keep {
                self.drop_block(block)?;
            }
        }
        // A block is deleted as a whole, so it must be a small part of all that is kept.
        let is_due = self.batches.len() >= MOST_BATCHES
            || self.batches.first().is_some_and(|first| newest.elapsed - first.elapsed > keep / 4)
            || self.batch_bytes > self.allowed_bytes()? / 16;
        self.make_room(if is_due { self.batch_bytes } else { 0 })?;
        if is_due { self.merge(is_stopping) } else { Ok(()) }
    }

    /// Readers see the block only after the last transaction, which also deletes the batches.
    fn merge(&mut self, is_stopping: &AtomicBool) -> Result<()> {
        let Some(mut block) = self.batches.last().copied() else { return Ok(()) };
        for batch in &self.batches {
            (block.start, block.end) = (block.start.min(batch.start), block.end.max(batch.end));
        }
        let last_series =
            SeriesId(number(&self.connection, "SELECT ifnull(max(id), 0) FROM series")?);
        self.drop_unfinished_block()?;
        let (mut transaction, mut written) = (self.connection.unchecked_transaction()?, 0);
        for batch_chunk in 0..=Kind::Batch.chunk_of(last_series) {
            for (number, chunk) in self.merged_chunks(block, batch_chunk)? {
                if written > TRANSACTION_BYTES {
                    transaction.commit()?;
                    if is_stopping.load(Ordering::Relaxed) {
                        return Ok(());
                    }
                    (transaction, written) = (self.connection.unchecked_transaction()?, 0);
                }
                written += chunk.len();
                transaction
                    .prepare_cached("INSERT INTO block_chunk VALUES (?, ?)")?
                    .execute(params![block.key(number), chunk])?;
            }
        }
        let row = [block.id, block.start.0, block.end.0, block.elapsed];
        transaction.execute("INSERT INTO block VALUES (?, ?, ?, ?)", row)?;
        // Without a condition, SQLite frees the pages and does not rewrite them.
        transaction.execute("DELETE FROM batch_chunk", [])?;
        transaction.commit()?;
        (self.batches, self.batch_bytes) = (Vec::new(), 0);
        Ok(())
    }

    /// The block's chunks for the series that the batches have in their chunk of this number.
    fn merged_chunks(&self, block: Segment, number: i64) -> Result<BTreeMap<i64, Vec<u8>>> {
        let mut encoders = BTreeMap::new();
        for batch in &self.batches {
            let Some(chunk) = Kind::Batch.chunk(&self.connection, batch.key(number))? else {
                continue;
            };
            let Some(runs) = chunk::unpack(&chunk) else {
                warn!(
                    "some points' history before {} is damaged, and is dropped",
                    batch.end.time()
                );
                continue;
            };
            for PlacedRun { place, run } in runs {
                let series = Kind::Batch.series_at(number, place);
                let encoder = encoders.entry(series).or_insert_with(|| Encoder::new(block.start));
                for (minute, summary) in Decoder::new(batch.start, run) {
                    encoder.push(minute, &summary);
                }
            }
        }
        let runs: Vec<_> = encoders.into_iter().map(|(id, run)| (id, run.finish())).collect();
        Ok(into_chunks(Kind::Block, &runs))
    }

    fn file_bytes(&self) -> Result<i64> {
        Ok(number(&self.connection, "PRAGMA page_count")? * PAGE_SIZE)
    }

    fn free_bytes(&self) -> Result<i64> {
        Ok(number(&self.connection, "PRAGMA freelist_count")? * PAGE_SIZE)
    }

    fn allowed_bytes(&self) -> Result<i64> {
        let Some(room) = Tenant::History.room(&self.folder) else {
            return Ok(self.retention.max_bytes);
        };
        let file = self.file_bytes()?;
        Ok((file + room).max(file.min(SMALLEST_FILE)).min(self.retention.max_bytes))
    }

    /// Deletes the oldest history until this much more fits, and shrinks a file that is too large.
    fn make_room(&mut self, data: i64) -> Result<()> {
        // Rows may leave their pages half empty.
        let (needed, allowed) = (2 * data + SPARE_BYTES, self.allowed_bytes()?);
        let is_for_disk = allowed < self.retention.max_bytes;
        while self.file_bytes()? - self.free_bytes()? + needed > allowed {
            ensure!(
                needed < allowed && self.drop_oldest()?,
                match is_for_disk {
                    true =>
                        "the disk is nearly full, and the rest is kept for queues and the store",
                    false => "`max_size` is too small for this many points",
                }
            );
            if is_for_disk && !std::mem::replace(&mut self.has_given_way, true) {
                warn!("the disk is nearly full, so the oldest history is deleted early");
            }
        }
        // In steps, since the journal of each needs room too.
        for _ in 0..(self.file_bytes()? - allowed + 256 * PAGE_SIZE - 1) / (256 * PAGE_SIZE) {
            let mut vacuum = self.connection.prepare("PRAGMA incremental_vacuum(256)")?;
            let mut pages = vacuum.query([])?;
            while pages.next()?.is_some() {}
        }
        Ok(())
    }

    /// False if nothing is left.
    fn drop_oldest(&mut self) -> Result<bool> {
        if let Some(&block) = Kind::Block.list(&self.connection)?.first() {
            self.drop_block(block)?;
        } else if self.batches.is_empty() {
            return Ok(false);
        } else {
            let end = self.batches.remove(0).keys().end;
            self.connection.execute("DELETE FROM batch_chunk WHERE key < ?", [end])?;
            self.batch_bytes = batch_bytes(&self.connection)?;
        }
        Ok(true)
    }

    fn drop_block(&mut self, block: Segment) -> Result<()> {
        let (transaction, keys) = (self.connection.transaction()?, block.keys());
        transaction.execute("DELETE FROM block WHERE id = ?", [block.id])?;
        transaction.execute(
            "DELETE FROM block_chunk WHERE key >= ? AND key < ?",
            [keys.start, keys.end],
        )?;
        Ok(transaction.commit()?)
    }

    fn drop_unfinished_block(&self) -> Result<()> {
        let end = Kind::Block.list(&self.connection)?.last().map_or(0, |block| block.keys().end);
        self.connection.execute("DELETE FROM block_chunk WHERE key >= ?", [end])?;
        Ok(())
    }
}

/// By their numbers. The runs must be in the order of their series.
fn into_chunks(kind: Kind, runs: &[(SeriesId, impl AsRef<[u8]>)]) -> BTreeMap<i64, Vec<u8>> {
    let mut chunks = BTreeMap::new();
    for neighbours in
        runs.chunk_by(|(one, _), (other, _)| kind.chunk_of(*one) == kind.chunk_of(*other))
    {
        let placed = neighbours
            .iter()
            .map(|(id, run)| PlacedRun { place: kind.place_of(*id), run: run.as_ref() });
        chunks.insert(kind.chunk_of(neighbours[0].0), chunk::pack(placed));
    }
    chunks
}

fn batch_bytes(connection: &Connection) -> rusqlite::Result<i64> {
    number(connection, "SELECT ifnull(sum(length(runs)), 0) FROM batch_chunk")
}

fn find_or_add(connection: &Connection, device: &str, name: &SeriesName) -> Result<SeriesId> {
    let key = [device, &name.point, &name.unit, &name.scale];
    let mut find = connection.prepare_cached(
        "SELECT id FROM series WHERE (device, point, unit, scale) = (?, ?, ?, ?)",
    )?;
    if let Some(id) = find.query_row(key, |row| row.get(0)).optional()? {
        return Ok(SeriesId(id));
    }
    let mut add = connection.prepare_cached("INSERT INTO series VALUES (NULL, ?, ?, ?, ?)")?;
    Ok(SeriesId(add.insert(key)?))
}
