//! Which records of a list are new. They are known by their contents, not by their places.

use std::collections::BTreeSet;

use tokio::time::Instant;

use super::order::oldest_first;
use super::record::{Finding, Log};
use super::seen::{Absence, LogRecord, Seen};
use crate::model::JournalEntry;

pub(super) struct Known {
    capacity: usize,
    /// `None` before the very first look. Its records are those of the last pass that stood still,
    /// by slot, and then any others that may be in the log.
    seen: Option<Seen>,
    pub absence: Absence,
    last_pass_moved: bool,
    /// The slot that a ring will overwrite next.
    next_in_ring: usize,
}

impl Known {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            seen: None,
            absence: Absence::default(),
            last_pass_moved: false,
            next_in_ring: 0,
        }
    }

    pub fn resume(&mut self, seen: Seen) {
        self.seen = Some(seen);
    }

    pub fn next_in_ring(&self) -> usize {
        self.next_in_ring
    }

    /// Some of the records that it knows are not among these.
    pub fn has_more_than(&self, records: &[LogRecord]) -> bool {
        self.seen.as_ref().is_some_and(|seen| seen.records.len() > records.len())
    }

    /// Takes the whole log, by slot.
    pub fn take_pass(
        &mut self,
        log: &Log,
        records: &[LogRecord],
        stood_still: bool,
        now: Instant,
    ) -> Option<Finding> {
        let mut seen = self.seen.clone().unwrap_or_default();
        // A stopped clock can give the same record again, but not several with different times.
        let returned = records.iter().filter(|record| seen.erased.contains(record));
        if returned.map(|record| log.time(record)).collect::<BTreeSet<_>>().len() > 1 {
            seen.records.append(&mut seen.erased);
        }
        let new = self.new_records(log, &seen.records, records, stood_still);
        if !new.is_empty() {
            seen.erased.clear();
        }
        if stood_still {
            let is_full =
                records.iter().filter(|record| !is_blank(record)).count() >= self.capacity;
            // What is missing from a full log has been overwritten.
            let mut missing = if is_full { Vec::new() } else { without(&seen.records, records) };
            seen.erased.extend(self.absence.take_erased(&mut missing, now));
            seen.records = [records, &missing].concat();
        } else {
            seen.records.extend(new.iter().map(|new| new.record.clone()));
        }
        seen.records.drain(..seen.records.len().saturating_sub(4 * self.capacity));
        self.last_pass_moved = !stood_still;
        if self.seen.as_ref() == Some(&seen) && new.is_empty() {
            return None;
        }
        self.seen = Some(seen.clone());
        Some(Finding { seen, events: new.into_iter().map(|new| new.event).collect() })
    }

    /// Oldest first.
    fn new_records(
        &mut self,
        log: &Log,
        known: &[LogRecord],
        records: &[LogRecord],
        stood_still: bool,
    ) -> Vec<NewRecord> {
        // Places mean nothing in a log that moved, so then the records' times decide.
        let before = if stood_still && !self.last_pass_moved { known } else { &[] };
        let order = oldest_first(log, before, records, records.len() == self.capacity);
        self.next_in_ring = order.first().map_or(0, |oldest| oldest % self.capacity);
        let after_gap = self.seen.is_some()
            && records.len() >= self.capacity
            && !records.iter().any(|record| known.contains(record));

        let (mut passed, mut new) = (Vec::new(), Vec::new());
        for record in order.iter().map(|&slot| &records[slot]).filter(|record| !is_blank(record)) {
            let twins = passed.iter().filter(|&&other| other == record).count();
            let known_copies = known.iter().filter(|&other| other == record).count();
            // In a log that moved, a record can be met twice.
            if twins >= known_copies && (stood_still || twins == 0) {
                let event = log.event(record, twins, after_gap && new.is_empty());
                new.push(NewRecord { record: record.clone(), event });
            }
            passed.push(record);
        }
        new
    }
}

struct NewRecord {
    record: LogRecord,
    event: JournalEntry,
}

fn is_blank(record: &LogRecord) -> bool {
    record.iter().all(|&word| word == 0)
}

/// Takes one copy away for each of `present`, and leaves out blank records.
fn without(known: &[LogRecord], present: &[LogRecord]) -> Vec<LogRecord> {
    let mut left: Vec<_> = known.iter().filter(|record| !is_blank(record)).cloned().collect();
    for record in present {
        if let Some(place) = left.iter().position(|other| other == record) {
            left.remove(place);
        }
    }
    left
}
