//! What a watcher remembers of a log, and when it believes that records have been erased.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// Records that are missing for less than this may be a hiccup of the device.
const ERASED_AFTER: Duration = Duration::from_secs(10);

/// One record's registers.
pub(super) type LogRecord = Vec<u16>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Seen {
    /// The records already reported that may still be in the log.
    pub records: Vec<LogRecord>,
    /// Those that were last erased from it.
    pub erased: Vec<LogRecord>,
}

impl Seen {
    /// `None` also if the profile has been changed to records of another size.
    pub fn parse(text: &str, record_size: u16) -> Option<Self> {
        let list = serde_json::from_str(text).map(|records| Self { records, erased: Vec::new() });
        let seen = list.or_else(|_| serde_json::from_str(text)).ok()?;
        let fits = |record: &LogRecord| record.len() == usize::from(record_size);
        seen.records.iter().chain(&seen.erased).all(fits).then_some(seen)
    }

    /// A bare list of records, unless some were erased.
    pub fn to_text(&self) -> String {
        let text = match self.erased.is_empty() {
            true => serde_json::to_string(&self.records),
            false => serde_json::to_string(self),
        };
        text.unwrap_or_default()
    }
}

/// Since when known records have been missing from the log.
#[derive(Default)]
pub(super) struct Absence {
    since: Option<Instant>,
    /// The gateway itself has just collected the log and then written to the device.
    pub is_expected: bool,
}

impl Absence {
    /// Notes one look at the log, and returns whether what is missing has been erased.
    pub fn is_erasure(&mut self, some_are_missing: bool, now: Instant) -> bool {
        if !some_are_missing {
            self.since = None;
            return false;
        }
        let is_erasure = self.is_expected || now >= *self.since.get_or_insert(now) + ERASED_AFTER;
        if is_erasure {
            *self = Self::default();
        }
        is_erasure
    }
}
