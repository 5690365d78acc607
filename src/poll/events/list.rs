//! A log of many records: newest first, oldest first, or a ring.
//!
//! A few short reads tell whether anything has changed. If so the whole log is read, and its head
//! once more to see that it stood still. Records are known by their contents, not by their places.

use std::collections::VecDeque;

use super::order::oldest_first;
use super::record::{Log, LogRecord, LogUpdate};
use crate::model::{Block, PointId, Span};

/// After this many passes over a log that keeps moving, the last is used as it is.
const PASSES: u8 = 3;

pub(super) struct List {
    count: PointId,
    capacity: usize,
    /// The records already reported that may still be in the log. `None` before the very first look.
    pub known: Option<Vec<LogRecord>>,
    /// The log by slot, if it was read whole while it stood still.
    snapshot: Option<Vec<LogRecord>>,
    last_pass_moved: bool,
    /// The slot that a ring will overwrite next.
    next_in_ring: usize,
    /// Goes through all slots in turn, for a log that follows none of the expected orders.
    roving: usize,
    /// `None` while it only checks for changes.
    pass: Option<Pass>,
    to_read: VecDeque<Span>,
    blocks: Vec<Block>,
}

struct Pass {
    number: u8,
    head: Head,
    from_the_end: bool,
}

/// What any new record changes, unless the log is a full ring.
#[derive(PartialEq)]
struct Head {
    count: usize,
    first: Option<LogRecord>,
}

impl List {
    pub fn new(log: &Log, count: PointId, capacity: u16) -> Self {
        let mut list = Self {
            count,
            capacity: capacity.into(),
            known: None,
            snapshot: None,
            last_pass_moved: false,
            next_in_ring: 0,
            roving: 0,
            pass: None,
            to_read: VecDeque::new(),
            blocks: Vec::new(),
        };
        list.prepare_check(log);
        list
    }

    pub fn next_span(&self) -> Option<Span> {
        self.to_read.front().copied()
    }

    pub fn prepare_check(&mut self, log: &Log) {
        (self.pass, self.blocks, self.to_read) = (None, Vec::new(), self.head_spans(log).into());
        let Some(full) = self.snapshot.as_ref().filter(|snapshot| snapshot.len() == self.capacity)
        else {
            return;
        };
        self.roving = (self.roving + 1) % self.capacity;
        let oldest = (0..full.len()).min_by_key(|&slot| log.time(&full[slot])).unwrap_or(0);
        let mut slots = vec![oldest, self.next_in_ring, self.roving];
        slots.sort_unstable();
        slots.dedup();
        self.to_read
            .extend(slots.into_iter().filter(|&slot| slot > 0).map(|slot| log.slots(slot, 1)));
    }

    fn head_spans(&self, log: &Log) -> Vec<Span> {
        let (count, first) = (log.profile.point(self.count).span, log.slots(0, 1));
        let adjoins =
            |count: &Span| count.table == first.table && count.end() == u32::from(first.start);
        match count.filter(adjoins).map(|count| count.hull(first)) {
            Some(both) if both.count <= log.profile.limits.largest_read(both.table) => vec![both],
            _ => count.into_iter().chain([first]).collect(),
        }
    }

    pub fn answered(
        &mut self,
        log: &Log,
        blocks: Vec<Block>,
        largest_read: u16,
    ) -> Option<LogUpdate> {
        self.to_read.pop_front();
        self.blocks.extend(blocks);
        if !self.to_read.is_empty() {
            return None;
        }
        let blocks = std::mem::take(&mut self.blocks);
        let head = self.head(log, &blocks)?;
        let record = |slot| blocks.iter().find_map(|block| block.slice(log.slots(slot, 1)));
        match self.pass.take() {
            None => {
                let as_before = |snapshot: &Vec<LogRecord>| {
                    let unchanged = |(slot, before): (usize, &LogRecord)| {
                        record(slot).is_none_or(|now| now == before)
                    };
                    snapshot.len() == head.count && snapshot.iter().enumerate().all(unchanged)
                };
                if !self.snapshot.as_ref().is_some_and(as_before) {
                    self.begin_pass(
                        log,
                        Pass { number: 1, head, from_the_end: false },
                        largest_read,
                    );
                }
                None
            }
            Some(pass) => {
                let copies =
                    |slot| blocks.iter().filter_map(move |block| block.slice(log.slots(slot, 1)));
                let agrees = |slot| copies(slot).all(|copy| Some(copy) == record(slot));
                let stood_still = pass.head == head && (0..pass.head.count).all(agrees);
                let records: Vec<_> =
                    (0..pass.head.count).filter_map(record).map(LogRecord::from).collect();
                if stood_still {
                    return self.take_pass(log, records, true);
                }
                // Reading in the direction that records move meets some twice, but skips none.
                let moves_down = head
                    .first
                    .as_ref()
                    .is_some_and(|first| records.iter().skip(1).any(|record| record == first));
                if pass.number >= PASSES && (pass.from_the_end || !moves_down) {
                    // The last blocks are the head's, read after the log had moved on.
                    let in_pass = &blocks[..blocks.len() - self.head_spans(log).len()];
                    let size = usize::from(log.spec().record.count);
                    let mut by_address: Vec<_> = in_pass.iter().collect();
                    by_address.sort_by_key(|block| block.span);
                    let records = by_address
                        .into_iter()
                        .flat_map(|block| block.words.chunks(size))
                        .map(LogRecord::from);
                    return self.take_pass(log, records.collect(), false);
                }
                self.begin_pass(
                    log,
                    Pass {
                        number: pass.number + 1,
                        head,
                        from_the_end: moves_down || pass.from_the_end,
                    },
                    largest_read,
                );
                None
            }
        }
    }

    /// From the last of the blocks that hold it.
    fn head(&self, log: &Log, blocks: &[Block]) -> Option<Head> {
        let latest_first: Vec<_> = blocks.iter().rev().cloned().collect();
        let count = log.profile.evaluate(self.count, &latest_first[..]).ok()?.as_f64()? as usize;
        let first = latest_first.iter().find_map(|block| block.slice(log.slots(0, 1)));
        Some(Head {
            count: count.min(self.capacity),
            first: first.filter(|_| count > 0).map(LogRecord::from),
        })
    }

    /// Each read overlaps the next by one record, which shows a ring turning between the two.
    fn begin_pass(&mut self, log: &Log, pass: Pass, largest_read: u16) {
        let (count, per_read) =
            (pass.head.count, usize::from(largest_read / log.spec().record.count).max(1));
        let firsts = (0..count)
            .step_by((per_read - 1).max(1))
            .filter(|&slot| slot == 0 || per_read == 1 || slot + 1 < count);
        let mut reads: Vec<_> =
            firsts.map(|slot| log.slots(slot, per_read.min(count - slot))).collect();
        if pass.from_the_end {
            reads.reverse();
        }
        self.to_read.extend(reads.into_iter().chain(self.head_spans(log)));
        self.pass = Some(pass);
    }

    fn take_pass(
        &mut self,
        log: &Log,
        records: Vec<LogRecord>,
        stood_still: bool,
    ) -> Option<LogUpdate> {
        let known = self.known.as_deref().unwrap_or_default();
        let is_blank = |record: &LogRecord| record.iter().all(|&word| word == 0);
        let copies = |records: &[LogRecord], record: &LogRecord| {
            records.iter().filter(|other| *other == record).count()
        };
        // Places mean nothing in a log that moved, so then the records' times decide.
        let before = if stood_still && !self.last_pass_moved { known } else { &[] };
        let order = oldest_first(log, before, &records, records.len() == self.capacity);
        let after_gap = self.known.is_some()
            && records.len() >= self.capacity
            && !records.iter().any(|record| known.contains(record));

        let (mut passed, mut new, mut events) = (Vec::new(), Vec::new(), Vec::new());
        for record in order.iter().map(|&slot| &records[slot]).filter(|record| !is_blank(record)) {
            let twins = copies(&passed, record);
            // In a log that moved, a record can be met twice.
            if twins >= copies(known, record) && (stood_still || twins == 0) {
                events.push(log.event(record, twins, after_gap && events.is_empty()));
                new.push(record.clone());
            }
            passed.push(record.clone());
        }
        self.next_in_ring = order.first().map_or(0, |oldest| oldest % self.capacity);
        self.last_pass_moved = !stood_still;
        self.snapshot = stood_still.then(|| records.clone());
        let mut now_known = if stood_still { records } else { [known, &new].concat() };
        now_known.drain(..now_known.len().saturating_sub(4 * self.capacity));
        let log_update = (self.known.as_ref() != Some(&now_known))
            .then(|| log.log_update(&now_known, events, self.known.is_some()));
        self.known = Some(now_known);
        log_update
    }
}
