//! The one order of the journal and the timeline. Times cannot give it: the clock may step back.

use anyhow::Result;
use rusqlite::Connection;

use super::database::has_table;
use super::{Store, journal};
use crate::model::Seq;

/// How many rows of the timeline fit between two entries of the journal.
const ROWS_BETWEEN_ENTRIES: i64 = 1 << 32;

/// Where a record stands among all that are stored. A timeline row has it as its `seq`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place(pub(super) i64);

impl Place {
    pub(super) fn of_entry(seq: Seq) -> Self {
        Self(seq.0.saturating_mul(ROWS_BETWEEN_ENTRIES))
    }

    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub(super) fn last(db: &Connection) -> rusqlite::Result<Self> {
        let mut last = Self::of_entry(Seq(journal::last_seq(db)?));
        if has_table(db, "timeline")? {
            let sql = "SELECT coalesce(max(seq), 0) FROM timeline";
            last = last.max(db.query_row(sql, [], |row| row.get(0).map(Self))?);
        }
        Ok(last)
    }
}

impl Store {
    /// That of the newest record as of this call, however late the answer is awaited.
    pub fn last_place(&self) -> impl Future<Output = Result<Place>> + use<> {
        self.call(|db| Place::last(db))
    }
}
