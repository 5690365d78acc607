//! What a watcher remembers of a log, and when it believes that records have been erased.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// Records that are missing for less than this may be a hiccup of the device.
const ERASED_AFTER: Duration = Duration::from_secs(10);
/// A list is looked at every 4 s, and a busy bus may add 2 s.
const LONGEST_USUAL_GAP: Duration = Duration::from_secs(6);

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

/// For how long each known record has been seen to be missing from the log.
#[derive(Default)]
pub(super) struct Absence {
    missing: Vec<Missing>,
    last_look: Option<Instant>,
    last_gap_was_long: bool,
    /// The gateway itself has just collected the log and then written to the device.
    pub is_expected: bool,
}

struct Missing {
    record: LogRecord,
    time: Duration,
}

impl Absence {
    /// Notes one look at the log, and moves what has been erased out of `missing`.
    pub fn take_erased(&mut self, missing: &mut Vec<LogRecord>, now: Instant) -> Vec<LogRecord> {
        let watched = self.time_watched(now);
        let before = std::mem::take(&mut self.missing);
        let mut erased = Vec::new();
        for record in std::mem::take(missing) {
            let earlier = before.iter().find(|earlier| earlier.record == record);
            let time = earlier.map_or(Duration::ZERO, |earlier| earlier.time + watched);
            if self.is_expected || time >= ERASED_AFTER {
                erased.push(record);
            } else {
                missing.push(record.clone());
                self.missing.push(Missing { record, time });
            }
        }
        self.is_expected &= erased.is_empty();
        erased
    }

    /// One long gap, as in a stall, may lie between two separate hiccups, and so counts for nothing.
    /// Where all looks are far apart, it takes several of them.
    fn time_watched(&mut self, now: Instant) -> Duration {
        let gap = self.last_look.replace(now).map_or(Duration::ZERO, |last| now - last);
        let is_long = gap > LONGEST_USUAL_GAP;
        let follows_long = std::mem::replace(&mut self.last_gap_was_long, is_long);
        match (is_long, follows_long) {
            (false, _) => gap,
            (true, false) => Duration::ZERO,
            (true, true) => ERASED_AFTER / 2,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each look has its second, and the records that are missing. Returns what is erased, and when.
    fn erasures(looks: &[(u64, &[u16])]) -> Vec<(u64, u16)> {
        let (mut absence, began, mut erasures) = (Absence::default(), Instant::now(), Vec::new());
        for &(second, missing) in looks {
            let mut missing = missing.iter().map(|&word| vec![word]).collect();
            let erased = absence.take_erased(&mut missing, began + Duration::from_secs(second));
            erasures.extend(erased.iter().map(|record| (second, record[0])));
        }
        erasures
    }

    #[test]
    fn a_record_that_has_just_gone_missing_is_not_erased_along_with_older_ones() {
        let looks: [(_, &[_]); 5] = [(0, &[1]), (4, &[1]), (8, &[1]), (12, &[1, 2]), (16, &[])];
        assert_eq!(erasures(&looks), [(12, 1)]);
    }

    #[test]
    fn a_hiccup_on_each_side_of_a_stall_is_no_erasure() {
        assert_eq!(erasures(&[(0, &[1]), (4, &[1]), (19, &[1]), (23, &[1]), (27, &[])]), []);
    }

    #[test]
    fn looks_that_are_always_far_apart_still_show_an_erasure() {
        assert_eq!(erasures(&[(0, &[1]), (10, &[1]), (20, &[1]), (30, &[1])]), [(30, 1)]);
    }
}
