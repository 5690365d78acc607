//! The file and its tables.
//!
//! It has a rollback journal, as the store has: appended pages are then written only once, and a
//! reader creates no file. Rows are added in the order of their keys, so that few pages are rewritten.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Row};

use super::chunk::SeriesId;
use super::time::Minute;
use crate::store::database::{check_version, open, version};
use crate::store::links;

pub(super) const FILE_NAME: &str = "history.db";
/// Every save rewrites a few pages however little it adds. Yet smaller ones scatter over more of
/// the disk's own blocks.
pub(super) const PAGE_SIZE: i64 = 2048;
/// For a reader, such as a backup, to let go of the file. A stop has time for two such waits.
const WRITER_PATIENCE: Duration = Duration::from_secs(5);
/// Kept in SQLite's `user_version`.
const FORMAT_VERSION: u32 = 1;
/// A larger file takes too long to check as a whole, so its damage is found in use.
const LARGEST_CHECKED: i64 = 16 << 20;
/// A chunk's key is its segment's id, followed by its own number in this many bits.
const CHUNK_BITS: u32 = 24;

const SCHEMA: &str = "
    CREATE TABLE series (
        id INTEGER PRIMARY KEY,
        device TEXT NOT NULL,
        point TEXT NOT NULL,
        unit TEXT NOT NULL,
        scale TEXT NOT NULL,
        UNIQUE (device, point, unit, scale)
    );
    CREATE TABLE batch_chunk (key INTEGER PRIMARY KEY, start INTEGER, end INTEGER, elapsed INTEGER, runs BLOB);
    CREATE TABLE block (id INTEGER PRIMARY KEY, start INTEGER, end INTEGER, elapsed INTEGER);
    CREATE TABLE block_chunk (key INTEGER PRIMARY KEY, runs BLOB);
";

/// A batch or a block. A block takes the id of its last batch.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Segment {
    pub id: i64,
    /// No minute of it is earlier than `start`, from which its runs count, or later than `end`.
    pub start: Minute,
    pub end: Minute,
    /// Minutes from the file's beginning to its end, in which a leap of the clock counts little.
    pub elapsed: i64,
}

impl Segment {
    pub fn key(self, chunk: i64) -> i64 {
        self.id << CHUNK_BITS | chunk
    }

    pub fn keys(self) -> Range<i64> {
        self.key(0)..(self.id + 1) << CHUNK_BITS
    }

    fn read(id: i64, row: &Row) -> rusqlite::Result<Self> {
        Ok(Self { id, start: Minute(row.get(1)?), end: Minute(row.get(2)?), elapsed: row.get(3)? })
    }
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Batch,
    Block,
}

impl Kind {
    /// A batch's runs are short, so it takes many to outweigh the cost of a row. A block's are
    /// long, and a query reads those of all the neighbours.
    fn series_in_a_chunk(self) -> i64 {
        match self {
            Self::Batch => 256,
            Self::Block => 16,
        }
    }

    /// The number of the chunk that has this series.
    pub fn chunk_of(self, series: SeriesId) -> i64 {
        series.0 / self.series_in_a_chunk()
    }

    pub fn place_of(self, series: SeriesId) -> u8 {
        (series.0 % self.series_in_a_chunk()) as u8
    }

    pub fn series_at(self, chunk: i64, place: u8) -> SeriesId {
        SeriesId(chunk * self.series_in_a_chunk() + i64::from(place))
    }

    /// Oldest first.
    pub fn list(self, connection: &Connection) -> rusqlite::Result<Vec<Segment>> {
        if let Self::Block = self {
            let mut all = connection.prepare_cached("SELECT * FROM block ORDER BY id")?;
            return all.query_map([], |row| Segment::read(row.get(0)?, row))?.collect();
        }
        let mut next = connection.prepare_cached(
            "SELECT key, start, end, elapsed FROM batch_chunk WHERE key >= ? ORDER BY key LIMIT 1",
        )?;
        let read = |row: &Row| Segment::read(row.get::<_, i64>(0)? >> CHUNK_BITS, row);
        let (mut batches, mut key) = (Vec::new(), 0);
        while let Some(batch) = next.query_row([key], read).optional()? {
            if batch.keys().end <= key {
                return Err(damage("its batches are out of order"));
            }
            key = batch.keys().end;
            batches.push(batch);
        }
        Ok(batches)
    }

    pub fn chunk(self, connection: &Connection, key: i64) -> rusqlite::Result<Option<Vec<u8>>> {
        let sql = match self {
            Self::Batch => "SELECT runs FROM batch_chunk WHERE key = ?",
            Self::Block => "SELECT runs FROM block_chunk WHERE key = ?",
        };
        connection.prepare_cached(sql)?.query_row([key], |row| row.get(0)).optional()
    }
}

pub(super) fn open_or_create(path: &Path) -> Result<Connection> {
    let connection = open(path, OpenFlags::default(), FORMAT_VERSION)?;
    connection.busy_timeout(WRITER_PATIENCE)?;
    // A run by root, with the service stopped, must not leave a file that the service cannot use.
    if let Some(folder) = path.parent().and_then(|folder| folder.metadata().ok()) {
        use std::os::unix::fs::{MetadataExt, lchown};
        let _ = lchown(path, Some(folder.uid()), None);
    }
    let tables = number(
        &connection,
        "SELECT count(*) FROM sqlite_schema WHERE name IN ('series', 'batch_chunk', 'block', 'block_chunk')",
    )?;
    let is_new = version(&connection)? == 0;
    if tables != if is_new { 0 } else { 4 } {
        return Err(damage("its tables do not match its version").into());
    }
    if is_new {
        connection.execute_batch(&format!(
            "PRAGMA page_size = {PAGE_SIZE}; PRAGMA auto_vacuum = INCREMENTAL;
            BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
        ))?;
    }
    connection.execute_batch("PRAGMA synchronous = EXTRA; PRAGMA cache_size = -512;")?;
    if number(&connection, "PRAGMA page_count")? * PAGE_SIZE <= LARGEST_CHECKED {
        let verdict: String =
            connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(damage(&verdict).into());
        }
    }
    Ok(connection)
}

/// `None` if nothing has been stored. Creates nothing.
pub(super) fn open_to_read(path: &Path, beside_writer: bool) -> Result<Option<Connection>> {
    links::check(path)?;
    if !std::fs::exists(path)? {
        return Ok(None);
    }
    let connection = if beside_writer {
        // `open` looks at the file itself, and closing it would release the whole process's locks.
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?
    } else {
        // Not read-only where allowed: only a writer can roll back what a crash left half done.
        open(path, OpenFlags::SQLITE_OPEN_READ_WRITE, FORMAT_VERSION)?
    };
    connection.execute_batch("PRAGMA busy_timeout = 10000; PRAGMA cache_size = -64;")?;
    let version = version(&connection)?;
    check_version(version, FORMAT_VERSION)?;
    Ok((version > 0).then_some(connection))
}

pub(super) fn number(connection: &Connection, sql: &str) -> rusqlite::Result<i64> {
    connection.query_row(sql, [], |row| row.get(0))
}

fn damage(words: &str) -> rusqlite::Error {
    let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_CORRUPT);
    rusqlite::Error::SqliteFailure(code, Some(words.into()))
}

pub(super) fn is_damage(error: &rusqlite::Error) -> bool {
    matches!(error, rusqlite::Error::InvalidColumnType(..))
        || matches!(
            error.sqlite_error_code(),
            Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt)
        )
}
