//! What is asked of the database.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use jiff::Timestamp;
use rusqlite::{Connection, OptionalExtension, Row, params};

use super::Store;
use super::times::Dated;
use crate::model::{Body, Device, JournalEntry, JournalKind, OutputKind, Seq, Update};

/// The journal keeps this many of the newest entries.
const KEPT_ENTRIES: i64 = 50_000;

/// A write that is announced to the store, and has no outcome yet. The store's thread fills in its
/// row, so that the outcome replaces it even if nobody waited for the announcement.
#[derive(Clone, Debug, Default)]
pub(crate) struct AttemptId(Arc<OnceLock<i64>>);

/// What one look at a device's event log has found.
#[derive(Clone, Debug)]
pub(crate) struct NewEvents {
    pub device: String,
    pub log: String,
    /// For the log's watcher to go on from.
    pub seen: String,
    pub time: Timestamp,
    pub events: Vec<JournalEntry>,
    /// If not, an event whose id is stored already is that same event.
    pub surely_new: bool,
}

impl Store {
    /// Keeps new events together with what their watcher has now seen, so that a crash leaves both
    /// or neither. Returns the events as stored.
    pub async fn add_log_update(&self, new: NewEvents) -> Result<Vec<JournalEntry>> {
        self.call(move |db| {
            let db = db.transaction()?;
            db.execute(
                "REPLACE INTO watch VALUES (?, ?, ?)",
                params![new.device, new.log, new.seen],
            )?;
            let mut stored = Vec::new();
            for mut event in new.events {
                let first_id = event.id.clone().unwrap_or_default();
                let mut copies = 1;
                // A device with a stopped clock can log the very same record again.
                while new.surely_new && has_id(&db, &event)? {
                    copies += 1;
                    event.id = Some(format!("{first_id}.{copies}"));
                }
                if !has_id(&db, &event)? {
                    stored.push(append(&db, new.time, &new.device, event)?);
                }
            }
            db.commit().map(|()| stored)
        })
        .await
    }

    /// What a watcher had seen when it last stored events.
    pub async fn seen(&self, device: &str, watch: &str) -> Result<Option<String>> {
        let key = [device.to_owned(), watch.to_owned()];
        let sql = "SELECT seen FROM watch WHERE device = ? AND name = ?";
        self.call(move |db| db.query_row(sql, key, |row| row.get(0)).optional()).await
    }

    /// Notes a write before it is sent. `if_interrupted` is its record should it never be closed.
    pub fn open_attempt(
        &self,
        attempt: &AttemptId,
        device: &str,
        if_interrupted: JournalEntry,
    ) -> impl Future<Output = Result<()>> + use<> {
        let device = device.to_owned();
        let Dated { time, members } = Dated::to_store(Timestamp::now(), &if_interrupted.members);
        let AttemptId(row) = attempt.clone();
        self.call(move |db| {
            let sql = "INSERT INTO attempt (time_ms, device, members, words) VALUES (?, ?, ?, ?)";
            db.execute(sql, params![time.as_millisecond(), device, members, if_interrupted.words])?;
            row.get_or_init(|| db.last_insert_rowid());
            Ok(())
        })
    }

    /// Keeps a write's outcome, in place of its open attempt if it had one.
    pub fn add_write(
        &self,
        device: &str,
        attempt: Option<AttemptId>,
        time: Timestamp,
        write: JournalEntry,
    ) -> impl Future<Output = Result<JournalEntry>> + use<> {
        let device = device.to_owned();
        self.call(move |db| {
            let row = attempt.and_then(|AttemptId(row)| row.get().copied());
            let db = db.transaction()?;
            db.execute("DELETE FROM attempt WHERE id = ?", [row])?;
            let stored = append(&db, time, &device, write)?;
            db.commit().map(|()| stored)
        })
    }

    /// Up to `limit` entries that follow `seq`, oldest first.
    pub async fn after(&self, seq: Seq, limit: u32) -> Result<Vec<Arc<Update>>> {
        self.call(move |db| {
            let sql = "SELECT * FROM journal WHERE seq > ? ORDER BY seq LIMIT ?";
            db.prepare(sql)?.query_map(params![seq.0, limit], update)?.collect()
        })
        .await
    }

    /// The last entry that the output has made safe.
    pub async fn delivered(&self, output: OutputKind) -> Result<Seq> {
        let sql = "SELECT coalesce(max(seq), 0) FROM delivery WHERE output = ?";
        self.call(move |db| db.query_row(sql, [output.name()], |row| row.get(0).map(Seq))).await
    }

    /// Does not wait: if the note is lost, the output merely gets some entries twice.
    pub fn set_delivered(&self, output: OutputKind, seq: Seq) {
        let sql = "REPLACE INTO delivery VALUES (?, ?)";
        drop(self.call(move |db| db.execute(sql, params![output.name(), seq.0])));
    }
}

/// Turns the writes that a crash cut short into records. None is ever sent again.
pub(super) fn close_interrupted_attempts(db: &mut Connection) -> rusqlite::Result<()> {
    let db = db.transaction()?;
    db.execute_batch(
        "INSERT INTO journal (time_ms, device, kind, members, words)
            SELECT time_ms, device, 'write', members, words FROM attempt ORDER BY id;
        DELETE FROM attempt WHERE id IS NOT NULL;",
    )?;
    db.commit()
}

pub(super) fn last_seq(db: &Connection) -> rusqlite::Result<i64> {
    let sql = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'journal'";
    db.query_row(sql, [], |row| row.get(0))
}

pub(super) fn count_on_from(db: &Connection, seq: i64) -> rusqlite::Result<()> {
    db.execute("DELETE FROM sqlite_sequence WHERE name = 'journal'", [])?;
    db.execute("INSERT INTO sqlite_sequence VALUES ('journal', ?)", [seq]).map(drop)
}

fn has_id(db: &Connection, entry: &JournalEntry) -> rusqlite::Result<bool> {
    db.prepare_cached("SELECT 1 FROM journal WHERE id = ?")?.exists([&entry.id])
}

fn append(
    db: &Connection,
    time: Timestamp,
    device: &str,
    entry: JournalEntry,
) -> rusqlite::Result<JournalEntry> {
    let Dated { time, members } = Dated::to_store(time, &entry.members);
    db.execute(
        "INSERT INTO journal (time_ms, device, kind, id, members, words) VALUES (?, ?, ?, ?, ?, ?)",
        params![time.as_millisecond(), device, entry.kind.name(), entry.id, members, entry.words],
    )?;
    let seq = db.last_insert_rowid();
    db.execute("DELETE FROM journal WHERE seq <= ?", [seq - KEPT_ENTRIES])?;
    Ok(JournalEntry { seq: Some(Seq(seq)), ..entry })
}

fn update(row: &Row) -> rusqlite::Result<Arc<Update>> {
    let is_write = row.get::<_, String>("kind")? == JournalKind::Write.name();
    let Dated { time, members } = Dated::from_row(row)?;
    Ok(Arc::new(Update {
        time,
        device: Arc::new(Device::named(&row.get::<_, String>("device")?)),
        body: Body::Entry(JournalEntry {
            kind: if is_write { JournalKind::Write } else { JournalKind::Event },
            seq: Some(Seq(row.get("seq")?)),
            id: row.get("id")?,
            members,
            words: row.get("words")?,
        }),
    }))
}
