//! Stored times that were taken from an unset clock. Such a row's members end with the mark.

use anyhow::Result;
use jiff::Timestamp;
use rusqlite::{Connection, params};

use super::Store;
use super::database::has_table;
use crate::clock::{self, BootTime};

/// A row's time, with the members that carry its mark if it needs one.
pub(super) struct Dated {
    pub time: Timestamp,
    pub members: String,
}

impl Dated {
    /// For a time that this process took.
    pub fn to_store(time: Timestamp, members: &str) -> Self {
        let time = clock::corrected(time);
        let members = BootTime::of(time).map_or_else(|| members.into(), |at| at.mark(members));
        Self { time, members }
    }

    /// Corrected if it can be, and otherwise marked.
    pub fn from_row(row: &rusqlite::Row) -> rusqlite::Result<Self> {
        let time = Timestamp::from_millisecond(row.get("time_ms")?).unwrap_or_default();
        let members: String = row.get("members")?;
        if clock::is_set(time) {
            return Ok(Self { time, members });
        }
        let Some((taken, unmarked)) = BootTime::unmark(&members) else {
            return Ok(Self { time, members: BootTime::UNKNOWN.mark(&members) });
        };
        Ok(match taken.corrected() {
            Some(time) => Self { time, members: unmarked },
            None => Self { time, members },
        })
    }
}

impl Store {
    /// Makes this boot's corrections last beyond it. Until then, each reading makes them anew.
    pub async fn correct_times(&self) -> Result<()> {
        self.call(|db| {
            let db = db.transaction()?;
            correct_table(&db, "journal")?;
            if has_table(&db, "timeline")? {
                correct_table(&db, "timeline")?;
            }
            db.commit()
        })
        .await
    }
}

fn correct_table(db: &Connection, table: &str) -> rusqlite::Result<()> {
    let unset = db
        .prepare(&format!("SELECT seq, time_ms, members FROM {table} WHERE time_ms < ?"))?
        .query_map([clock::EARLIEST.as_millisecond()], |row| {
            Ok((row.get::<_, i64>("seq")?, Dated::from_row(row)?))
        })?
        .collect::<rusqlite::Result<Vec<_>>>()?;
    for (seq, Dated { time, members }) in unset {
        if clock::is_set(time) {
            let sql = format!("UPDATE {table} SET time_ms = ?, members = ? WHERE seq = ?");
            db.execute(&sql, params![time.as_millisecond(), members, seq])?;
        }
    }
    Ok(())
}
