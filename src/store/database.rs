//! Opens the database file: creates it, sets a damaged one aside, and leaves a newer one alone.

use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};
use tracing::error;

use super::links;

pub(super) const FILE_NAME: &str = "pollgate.db";

/// Kept in SQLite's `user_version`.
const FORMAT_VERSION: u32 = 1;

const SCHEMA: &str = "
    CREATE TABLE journal (
        seq INTEGER PRIMARY KEY AUTOINCREMENT,
        time_ms INTEGER NOT NULL,
        device TEXT NOT NULL,
        kind TEXT NOT NULL,
        id TEXT UNIQUE,
        members TEXT NOT NULL,
        words TEXT NOT NULL
    );
    CREATE TABLE attempt (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        time_ms INTEGER NOT NULL,
        device TEXT NOT NULL,
        members TEXT NOT NULL,
        words TEXT NOT NULL
    );
    CREATE TABLE watch (device TEXT, name TEXT, seen TEXT NOT NULL, PRIMARY KEY (device, name));
    CREATE TABLE delivery (output TEXT PRIMARY KEY, seq INTEGER NOT NULL);
";

pub(super) fn open_or_create(path: &Path) -> Result<Connection> {
    let mut connection = open(path, OpenFlags::default(), FORMAT_VERSION)?;
    if let Some(damage) = find_damage(&connection)? {
        drop(connection);
        let aside = set_aside(path)?;
        error!(
            "the store is damaged ({damage}); it is kept as {}, and a new one is begun, so events still in the devices will be published again",
            aside.display()
        );
        connection = open(path, OpenFlags::default(), FORMAT_VERSION)?;
    }
    // A write by root, with the service stopped, must not leave a file that the service cannot use.
    if let Some(folder) = path.parent().and_then(|folder| folder.metadata().ok()) {
        let _ = std::os::unix::fs::lchown(path, Some(folder.uid()), None);
    }
    connection.execute_batch("PRAGMA synchronous = EXTRA; PRAGMA cache_size = -256;")?;
    if version(&connection)? == 0 {
        connection.execute_batch(&format!(
            "BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
        ))?;
    }
    // It only makes listings quick, so it is no part of the format, and a full disk may refuse it.
    let _ = connection.execute_batch("CREATE INDEX IF NOT EXISTS by_device ON journal (device)");
    Ok(connection)
}

pub(super) fn open_to_read(path: &Path) -> Result<Connection> {
    links::check(path)?;
    if fs::exists(path)? {
        // Not read-only where allowed: only a writer can roll back what a crash left half done.
        return open(path, OpenFlags::SQLITE_OPEN_READ_WRITE, FORMAT_VERSION);
    }
    let empty = Connection::open_in_memory()?;
    empty.execute_batch(SCHEMA)?;
    Ok(empty)
}

/// Refuses a file whose format is above `newest`.
pub(crate) fn open(path: &Path, mut flags: OpenFlags, newest: u32) -> Result<Connection> {
    links::check(path)?;
    let mut path = path.to_owned();
    if links::is_exposed(&path) {
        // SQLite then refuses a link anywhere in the path. It follows none to a journal anyway.
        flags |= OpenFlags::SQLITE_OPEN_NOFOLLOW;
        path = path.with_file_name(".").canonicalize()?.join(path.file_name().unwrap_or_default());
    }
    let path = &path;
    // The header is read first because SQLite may write to a file merely by opening it.
    check_version(version_in_header(path).unwrap_or(0), newest)?;
    let connection = Connection::open_with_flags(path, flags - OpenFlags::SQLITE_OPEN_URI)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_timeout(Duration::from_secs(1))?;
    check_version(version(&connection).unwrap_or(0), newest)?;
    Ok(connection)
}

pub(crate) fn check_version(version: u32, newest: u32) -> Result<()> {
    ensure!(
        version <= newest,
        "it has format {version}, from a newer pollgate, and is left untouched; upgrade pollgate or move the file away"
    );
    Ok(())
}

pub(crate) fn version(connection: &Connection) -> rusqlite::Result<u32> {
    connection.query_row("PRAGMA user_version", [], |row| row.get(0))
}

pub(super) fn has_table(connection: &Connection, name: &str) -> rusqlite::Result<bool> {
    connection.prepare("SELECT 1 FROM sqlite_schema WHERE name = ?")?.exists([name])
}

fn version_in_header(path: &Path) -> Option<u32> {
    let mut header = [0; 64];
    links::open(path, fs::File::options().read(true)).ok()?.read_exact(&mut header).ok()?;
    header.starts_with(b"SQLite format 3\0").then_some(u32::from_be_bytes(*header.last_chunk()?))
}

fn find_damage(connection: &Connection) -> Result<Option<String>> {
    let inspect = || -> rusqlite::Result<_> {
        let verdict: String =
            connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        let tables: u32 = connection.query_row(
            "SELECT count(*) FROM sqlite_schema WHERE name IN ('journal', 'attempt', 'watch', 'delivery')",
            [],
            |row| row.get(0),
        )?;
        let expected = if version(connection)? == 0 { 0 } else { 4 };
        Ok(match verdict.as_str() {
            "ok" => (tables != expected).then(|| "its tables do not match its version".into()),
            _ => Some(verdict),
        })
    };
    inspect().or_else(|error| match error.sqlite_error_code() {
        Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => Ok(Some(error.to_string())),
        _ => Err(error.into()),
    })
}

pub(crate) fn set_aside(path: &Path) -> Result<PathBuf> {
    let stamp = Timestamp::now().strftime("%Y%m%dT%H%M%S%.6f");
    let aside = path.with_added_extension(format!("damaged-{stamp}"));
    fs::rename(path, &aside).context("it is damaged, and cannot be set aside")?;
    for suffix in ["-journal", "-wal", "-shm"] {
        let beside = |path: &Path| format!("{}{suffix}", path.display());
        let _ = fs::rename(beside(path), beside(&aside));
    }
    Ok(aside)
}
