//! Messages that the broker has not yet acknowledged, in order.
//!
//! They are kept in three lanes of append-only files, so that the oldest values can be dropped a
//! file at a time, and are merged again by their numbers. A message reaches its file at the next
//! [`Queue::save`], unless the broker has taken it by then. Reads no clock.

mod disk;
mod folder;
mod header;
mod keeper;
mod record;
mod recovery;
mod segment;
mod spool;

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;

pub(super) use keeper::Keeper;
pub(super) use record::{Message, Number};
pub(super) use spool::Spool;

use self::folder::{Folder, sync};
use self::header::Header;
use self::segment::Segment;

const LARGEST_SEGMENT: u64 = 4 << 20;
/// The limit is kept by dropping whole segments, so there must be a fair number of them.
const FEWEST_SEGMENTS: u64 = 16;

/// In the order in which they give way at the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    Values,
    /// Statuses, descriptions and alarms.
    States,
    /// Events and writes.
    Entries,
}

impl Lane {
    const ALL: [Self; 3] = [Self::Values, Self::States, Self::Entries];

    fn name(self) -> &'static str {
        match self {
            Self::Values => "values",
            Self::States => "states",
            Self::Entries => "entries",
        }
    }
}

/// Records that will never be delivered, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Losses {
    pub no_room: u64,
    /// Those among `no_room` that are events or writes.
    pub entries: u64,
    pub damaged: u64,
}

pub(super) struct Queue {
    path: PathBuf,
    /// `None` until it has been opened. Messages wait in memory meanwhile.
    folder: Option<Folder>,
    limit: u64,
    /// The limit, or less while the disk is short of space.
    room: u64,
    lanes: [VecDeque<Segment>; 3],
    next: Number,
    after_acknowledged: [Number; 3],
    in_flight: VecDeque<Sent>,
    ignored_acknowledgements: usize,
    waiting: u64,
    losses: Losses,
    /// Bytes pushed since the last save.
    fresh: usize,
    unsynced: Vec<PathBuf>,
}

struct Sent {
    lane: Lane,
    /// `None` once the segment has been dropped.
    segment: Option<Number>,
    number: Number,
    length: usize,
}

impl Queue {
    /// Touches no disk before [`Self::open`].
    pub fn new(path: PathBuf, limit: u64) -> Self {
        Self {
            path,
            folder: None,
            limit,
            room: limit,
            lanes: Default::default(),
            next: Number::default(),
            after_acknowledged: Default::default(),
            in_flight: VecDeque::new(),
            ignored_acknowledgements: 0,
            waiting: 0,
            losses: Losses::default(),
            fresh: 0,
            unsynced: Vec::new(),
        }
    }

    pub fn waiting(&self) -> u64 {
        self.waiting
    }

    pub fn is_empty(&self, lane: Lane) -> bool {
        self.lanes[lane as usize].is_empty()
    }

    /// Whether a message that was pushed to this lane is still waiting.
    pub fn holds(&self, lane: Lane, number: Number) -> bool {
        let oldest = self.lanes[lane as usize].front();
        number >= self.after_acknowledged[lane as usize]
            && oldest.is_some_and(|oldest| number >= oldest.id)
    }

    pub fn take_losses(&mut self) -> Losses {
        std::mem::take(&mut self.losses)
    }

    pub fn push(&mut self, lane: Lane, message: Message) -> Number {
        let number = self.next;
        let full = LARGEST_SEGMENT.min(self.room / FEWEST_SEGMENTS);
        let segments = &mut self.lanes[lane as usize];
        if segments.back().is_none_or(|newest| newest.header.end.offset >= full) {
            segments.push_back(Segment::new(number, Header::EMPTY));
        }
        if let Some(newest) = segments.back_mut() {
            newest.push(number, message);
        }
        self.next = number.next();
        self.waiting += 1;
        self.fresh += message.topic.len() + message.payload.len();
        number
    }

    /// The oldest message that has not been sent since the last [`Self::rewind`].
    pub fn send(&mut self) -> io::Result<Option<(Lane, Message<'_>)>> {
        let mut heads = [None; Lane::ALL.len()];
        for lane in Lane::ALL {
            heads[lane as usize] = self.peek(lane)?.map(|(number, index)| (number, lane, index));
        }
        let Some((_, lane, index)) = heads.into_iter().flatten().min() else { return Ok(None) };
        let segment = &mut self.lanes[lane as usize][index];
        let id = segment.id;
        Ok(segment.take().map(|record| {
            let (number, length) = (record.number, record.length);
            self.in_flight.push_back(Sent { lane, segment: Some(id), number, length });
            (lane, record.message)
        }))
    }

    /// The broker has the oldest message in flight.
    pub fn acknowledge(&mut self) {
        if self.ignored_acknowledgements > 0 {
            self.ignored_acknowledgements -= 1;
            return;
        }
        let Some(Sent { lane, segment, number, length }) = self.in_flight.pop_front() else {
            return;
        };
        let oldest = self.lanes[lane as usize].front_mut();
        if let Some(oldest) = oldest.filter(|oldest| Some(oldest.id) == segment) {
            oldest.header.acknowledged.pass(length);
            self.after_acknowledged[lane as usize] = number.next();
            self.waiting -= 1;
            self.trim(lane);
        }
    }

    /// The connection is gone, so what was in flight is to be sent again.
    pub fn rewind(&mut self) {
        self.ignored_acknowledgements = 0;
        for sent in std::mem::take(&mut self.in_flight) {
            if sent.segment.is_none() {
                self.note_no_room(sent.lane, 1);
            }
        }
        self.lanes.iter_mut().flatten().for_each(Segment::rewind);
    }

    /// The number of the lane's next message to send, and the index of its segment.
    fn peek(&mut self, lane: Lane) -> io::Result<Option<(Number, usize)>> {
        loop {
            let mut segments = self.lanes[lane as usize].iter_mut().enumerate();
            let Some((index, segment)) = segments.find(|(_, segment)| segment.unsent() > 0) else {
                return Ok(None);
            };
            match segment.peek() {
                Ok(number) => return Ok(Some((number, index))),
                Err(error) if recovery::is_damage(&error) => self.salvage(lane, index)?,
                Err(error) => return Err(error),
            }
        }
    }

    fn salvage(&mut self, lane: Lane, index: usize) -> io::Result<()> {
        let segment = &mut self.lanes[lane as usize][index];
        let before = segment.waiting();
        self.losses.damaged += recovery::salvage(segment)?;
        self.waiting = self.waiting - before + segment.waiting();
        self.fresh += segment.tail.len();
        self.trim(lane);
        Ok(())
    }

    fn trim(&mut self, lane: Lane) {
        let segments = &mut self.lanes[lane as usize];
        while let Some(done) = segments.pop_front_if(|oldest| oldest.waiting() == 0) {
            done.delete();
        }
        if self.waiting == 0 {
            self.fresh = 0;
        }
    }

    fn note_no_room(&mut self, lane: Lane, records: u64) {
        self.losses.no_room += records;
        self.losses.entries += if lane == Lane::Entries { records } else { 0 };
    }
}

#[cfg(test)]
mod tests;
