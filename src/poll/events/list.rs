//! What to read of a log of many records: newest first, oldest first, or a ring.
//!
//! A few short reads tell whether anything has changed. If so the whole log is read, and its head
//! once more to see that it stood still.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::known::Known;
use super::read::Records;
use super::record::{Finding, Log};
use super::seen::LogRecord;
use crate::model::{Block, Fault, PointId, Span};

/// After this many passes over a log that keeps moving, the last is used as it is.
const PASSES: u8 = 3;

pub(super) struct List {
    count: PointId,
    capacity: usize,
    pub known: Known,
    /// The log by slot, if it was read whole while it stood still.
    snapshot: Option<Vec<LogRecord>>,
    /// Goes through all slots in turn, for a log that follows none of the expected orders.
    roving: usize,
    round: Round,
}

#[derive(Default)]
struct Round {
    /// It is not over until the whole log has been read and has stood still.
    is_collect: bool,
    passes: u8,
    /// `None` while it only checks for changes.
    pass: Option<Pass>,
    to_read: VecDeque<Part>,
    /// Of `Part::Slots`.
    blocks: Vec<Block>,
    head: Option<Head>,
}

#[derive(Clone, Copy)]
enum Part {
    Head,
    Slots(Span),
}

struct Pass {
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
        let capacity = capacity.into();
        let (known, round) = (Known::new(capacity), Round::default());
        let mut list = Self { count, capacity, known, snapshot: None, roving: 0, round };
        list.begin_round(log, false);
        list
    }

    pub fn begin_round(&mut self, log: &Log, is_collect: bool) {
        self.round = Round { is_collect, ..Round::default() };
        self.begin_check(log);
    }

    /// `None` when the round has nothing more to read.
    pub fn next_span(&self, log: &Log) -> Option<Span> {
        match self.round.to_read.front()? {
            Part::Head => Some(log.slots(0, 1)),
            Part::Slots(span) => Some(*span),
        }
    }

    /// The points to read along with the next span.
    pub fn next_points(&self, log: &Log) -> Vec<PointId> {
        match (self.round.to_read.front(), &self.round.pass) {
            (Some(Part::Head), None) => vec![self.count],
            (Some(Part::Head), Some(_)) => {
                log.input_ids().filter(|&id| id != self.count).chain([self.count]).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Why a round that has nothing more to read may have missed records.
    pub fn verdict(&self) -> Result<(), Fault> {
        if self.round.is_collect && self.snapshot.is_none() {
            return Err(Fault::Malformed("it kept changing while it was read"));
        }
        Ok(())
    }

    fn begin_check(&mut self, log: &Log) {
        self.round.to_read = [Part::Head].into();
        let Some(full) = self.snapshot.as_ref().filter(|snapshot| snapshot.len() == self.capacity)
        else {
            return;
        };
        self.roving = (self.roving + 1) % self.capacity;
        let oldest = (0..full.len()).min_by_key(|&slot| log.time(&full[slot])).unwrap_or(0);
        let mut slots = vec![oldest, self.known.next_in_ring(), self.roving];
        slots.sort_unstable();
        slots.dedup();
        let slots = slots.into_iter().filter(|&slot| slot > 0);
        self.round.to_read.extend(slots.map(|slot| Part::Slots(log.slots(slot, 1))));
    }

    /// Takes what was read of the next span.
    pub fn take(
        &mut self,
        log: &Log,
        records: Records,
        largest_read: u16,
        now: Instant,
    ) -> Result<Option<Finding>, Fault> {
        match self.round.to_read.pop_front() {
            Some(Part::Head) => self.round.head = Some(self.head(log, records)?),
            _ => self.round.blocks.push(records.block),
        }
        let Some(head) = self.round.head.take_if(|_| self.round.to_read.is_empty()) else {
            return Ok(None);
        };
        let blocks = std::mem::take(&mut self.round.blocks);
        Ok(match self.round.pass.take() {
            None => self.end_check(log, head, &blocks, largest_read, now),
            Some(pass) => self.end_pass(log, pass, head, blocks, largest_read, now),
        })
    }

    fn head(&self, log: &Log, Records { block, readings }: Records) -> Result<Head, Fault> {
        let count = match readings.into_iter().find(|(id, _)| *id == self.count) {
            None => return Err(Fault::NotRead),
            Some((_, Err(fault @ (Fault::Refused(_) | Fault::Ignored)))) => return Err(fault),
            Some((_, reading)) => reading.ok().and_then(|count| count.as_f64()),
        };
        let count = count.filter(|&count| count >= 0.0);
        let count = count.ok_or(Fault::Input(log.profile.name_of(self.count).into()))? as usize;
        Ok(Head { count: count.min(self.capacity), first: (count > 0).then_some(block.words) })
    }

    fn end_check(
        &mut self,
        log: &Log,
        head: Head,
        blocks: &[Block],
        largest_read: u16,
        now: Instant,
    ) -> Option<Finding> {
        let is_as_before = |snapshot: &mut Vec<LogRecord>| {
            snapshot.len() == head.count
                && snapshot.first() == head.first.as_ref()
                && (0..head.count)
                    .all(|slot| copies(log, blocks, slot).all(|copy| copy == snapshot[slot]))
        };
        let needs_pass = self.round.is_collect && self.round.passes == 0;
        self.snapshot.take_if(|snapshot| needs_pass || !is_as_before(snapshot));
        match &self.snapshot {
            // Records that stay away count as erased in time.
            Some(records) if self.known.has_more_than(records) => {
                return self.known.take_pass(log, records, true, now);
            }
            None if self.round.passes < PASSES => {
                self.begin_pass(log, Pass { head, from_the_end: false }, largest_read)
            }
            _ => {}
        }
        None
    }

    /// Each read overlaps the next by one record, which shows a ring turning between the two.
    fn begin_pass(&mut self, log: &Log, pass: Pass, largest_read: u16) {
        let count = pass.head.count;
        let per_read = usize::from(largest_read / log.spec().record.count).max(1);
        let firsts = (0..count)
            .step_by((per_read - 1).max(1))
            .filter(|&slot| slot == 0 || per_read == 1 || slot + 1 < count);
        let mut reads: Vec<_> =
            firsts.map(|slot| Part::Slots(log.slots(slot, per_read.min(count - slot)))).collect();
        if pass.from_the_end {
            reads.reverse();
        }
        self.round.to_read.extend(reads.into_iter().chain([Part::Head]));
        self.round.pass = Some(pass);
        self.round.passes += 1;
    }

    fn end_pass(
        &mut self,
        log: &Log,
        pass: Pass,
        head: Head,
        mut blocks: Vec<Block>,
        largest_read: u16,
        now: Instant,
    ) -> Option<Finding> {
        let records: Vec<_> = (0..pass.head.count)
            .filter_map(|slot| copies(log, &blocks, slot).next().map(LogRecord::from))
            .collect();
        let agrees = |(slot, record): (usize, &LogRecord)| {
            copies(log, &blocks, slot).all(|copy| copy == record)
        };
        if pass.head == head
            && records.first() == head.first.as_ref()
            && records.iter().enumerate().all(agrees)
        {
            let finding = self.known.take_pass(log, &records, true, now);
            self.snapshot = Some(records);
            // A full ring can turn behind the pass, without a change of its head.
            if self.round.is_collect && head.count == self.capacity {
                self.begin_check(log);
            }
            return finding;
        }
        // Reading in the direction that records move meets some twice, but skips none.
        let moves_down = records.iter().skip(1).any(|record| Some(record) == head.first.as_ref());
        if self.round.passes < PASSES || (moves_down && !pass.from_the_end) {
            let from_the_end = moves_down || pass.from_the_end;
            self.begin_pass(log, Pass { head, from_the_end }, largest_read);
            return None;
        }
        blocks.sort_by_key(|block| block.span);
        let size = usize::from(log.spec().record.count);
        let met = blocks.iter().flat_map(|block| block.words.chunks(size)).map(LogRecord::from);
        self.known.take_pass(log, &met.collect::<Vec<_>>(), false, now)
    }
}

/// What each of the blocks that hold a slot has in it.
fn copies<'a>(log: &Log, blocks: &'a [Block], slot: usize) -> impl Iterator<Item = &'a [u16]> {
    let span = log.slots(slot, 1);
    blocks.iter().filter_map(move |block| block.slice(span))
}
