//! The last six digits of a line's time. A database keeps one point for each series and time, so
//! they must differ between the records of a millisecond, and agree between the copies of a record.

use std::collections::HashMap;

use crc::{CRC_64_XZ, Crc};

use crate::model::{JournalEntry, Seq};

pub(super) const NANOS_PER_MILLI: i64 = 1_000_000;

/// Dates each further record of a millisecond a nanosecond later.
#[derive(Default)]
pub(super) struct LastTime(Option<i64>);

impl LastTime {
    pub fn next(&mut self, time: i64) -> i64 {
        let same_millisecond = self.0.filter(|last| (time..time + NANOS_PER_MILLI).contains(last));
        *self.0.insert(same_millisecond.map_or(time, |last| last + 1))
    }
}

/// Dates an event or a write by a digest of it. One that the store could not take comes again once
/// it is stored, perhaps after a restart, and only that copy has a number.
#[derive(Default)]
pub(super) struct EntryTimes {
    time: i64,
    /// The entries of that millisecond, by their last digits. A whole event log can share one.
    taken: HashMap<i64, Holder>,
}

struct Holder {
    digest: u64,
    seq: Option<Seq>,
}

impl EntryTimes {
    pub fn next(&mut self, time: i64, entry: &JournalEntry) -> i64 {
        if time != self.time {
            *self = Self { time, taken: HashMap::new() };
        }
        let name = entry.id.as_ref().unwrap_or(&entry.words);
        let digest = Crc::<u64>::new(&CRC_64_XZ).checksum(name.as_bytes());
        let mut digits = (digest % NANOS_PER_MILLI as u64) as i64;
        loop {
            let holder = self.taken.entry(digits).or_insert(Holder { digest, seq: None });
            // Two stored writes can have the same words.
            let is_twin = holder.seq.zip(entry.seq).is_some_and(|(held, seq)| held != seq);
            if holder.digest == digest && !is_twin {
                holder.seq = holder.seq.or(entry.seq);
                return time + digits;
            }
            digits = (digits + 1) % NANOS_PER_MILLI;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::testing::event;

    #[test]
    fn the_events_of_a_long_log_differ_and_their_stored_copies_match_them() {
        let log = |times: &mut EntryTimes, is_stored: bool| -> Vec<i64> {
            let copy = |n: i64| JournalEntry {
                seq: is_stored.then_some(Seq(n)),
                ..event(&format!("soe-{n}"))
            };
            (0..5000).map(|n| times.next(0, &copy(n))).collect()
        };
        let mut times = EntryTimes::default();
        let first = log(&mut times, false);
        assert_eq!(first.iter().collect::<HashSet<_>>().len(), 5000);
        assert!(first.iter().all(|time| (0..NANOS_PER_MILLI).contains(time)));
        assert!(log(&mut times, true) == first && log(&mut EntryTimes::default(), true) == first);
    }

    #[test]
    fn a_write_is_known_by_its_words_unless_the_store_has_two() {
        let write = |seq: Option<i64>| JournalEntry { id: None, seq: seq.map(Seq), ..event("") };
        let unstored = EntryTimes::default().next(0, &write(None));
        let mut times = EntryTimes::default();
        let stored = [7, 8, 7].map(|seq| times.next(0, &write(Some(seq))));
        assert_eq!(stored, [unstored, unstored + 1, unstored]);
    }
}
