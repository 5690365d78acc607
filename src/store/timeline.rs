//! Past alarms, changes and outages. They have a table of their own, and each kind its own share
//! of it, so that none can crowd out another, or the journal's events and writes.

use jiff::Timestamp;
use rusqlite::{Connection, params};

use super::Place;
use super::times::Dated;

/// Of each kind.
pub(super) const KEPT_ROWS: i64 = 20_000;

/// Begins what is added to the words of a row that stands for several.
pub(crate) const FLAP_NOTE: &str = " (it flaps: ";

/// Made at first use. A release that does not know the table passes over it, so the format stays.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS timeline (
        seq INTEGER PRIMARY KEY,
        kind TEXT NOT NULL,
        number_in_kind INTEGER NOT NULL,
        time_ms INTEGER NOT NULL,
        device TEXT NOT NULL,
        members TEXT NOT NULL,
        words TEXT NOT NULL,
        UNIQUE (kind, number_in_kind)
    )";

#[derive(Clone, Debug)]
pub(crate) struct TimelineRow {
    pub time: Timestamp,
    pub device: String,
    /// That of its record.
    pub kind: &'static str,
    /// The record's other members, as one JSON object.
    pub members: String,
    /// The same for people, without the device's name.
    pub words: String,
}

pub(super) fn append(db: &Connection, rows: &[TimelineRow]) -> rusqlite::Result<()> {
    db.execute_batch(SCHEMA)?;
    let mut place = Place::last(db)?;
    for row in rows {
        place = place.next();
        let sql = "SELECT coalesce(max(number_in_kind), 0) + 1 FROM timeline WHERE kind = ?";
        let number: i64 = db.query_row(sql, [row.kind], |found| found.get(0))?;
        let Dated { time, members } = Dated::to_store(row.time, &row.members);
        db.execute(
            "INSERT INTO timeline VALUES (?, ?, ?, ?, ?, ?, ?)",
            params![
                place.0,
                row.kind,
                number,
                time.as_millisecond(),
                row.device,
                members,
                row.words
            ],
        )?;
        let sql = "DELETE FROM timeline WHERE kind = ? AND number_in_kind <= ?";
        db.execute(sql, params![row.kind, number - KEPT_ROWS])?;
    }
    Ok(())
}
