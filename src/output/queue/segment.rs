//! A run of records of one series: a file, followed by a tail that is only in memory.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use super::header::{Header, Mark};
use super::lane::{SegmentId, Series};
use super::record::{self, Message, Number};

pub(super) struct Segment {
    pub id: SegmentId,
    pub header: Header,
    pub sent: Mark,
    /// No record that still waits has a lower number.
    pub oldest: Number,
    /// What its file's header says, once it has a sound file.
    pub stored: Option<Header>,
    /// A write has been begun, so there may be a file to delete.
    pub has_file: bool,
    pub tail: Vec<u8>,
    /// Its end at each of the last ticks, newest first. What is before the last is due for the disk.
    ends: [Mark; 3],
    read_ahead: Stretch,
    /// The record at `sent`, once it is known to be at hand and sound.
    head: Option<Number>,
}

/// Bytes of a segment's file.
#[derive(Default)]
pub(super) struct Stretch {
    pub offset: u64,
    pub bytes: Vec<u8>,
}

/// What brings a segment's file up to date.
pub(super) struct Write {
    pub id: SegmentId,
    pub is_new: bool,
    pub records: Stretch,
    pub header: Header,
    /// The file gives up records that it held.
    pub releases: bool,
}

impl Segment {
    pub fn new(id: SegmentId, header: Header) -> Self {
        Self {
            id,
            header,
            sent: header.acknowledged,
            oldest: id.first,
            stored: None,
            has_file: false,
            tail: Vec::new(),
            ends: [header.end; 3],
            read_ahead: Stretch::default(),
            head: None,
        }
    }

    pub fn waiting(&self) -> u64 {
        self.header.end.records.saturating_sub(self.header.acknowledged.records)
    }

    pub fn unsent(&self) -> u64 {
        self.header.end.records.saturating_sub(self.sent.records)
    }

    /// How many of the waiting records are only in memory.
    pub fn unwritten(&self) -> u64 {
        let written = self.stored.map_or(0, |stored| stored.end.records);
        self.header.end.records.saturating_sub(written.max(self.header.acknowledged.records))
    }

    /// The oldest waiting record that is only in memory.
    pub fn first_unwritten(&self) -> Option<Number> {
        let offset = self.tail_offset().max(self.header.acknowledged.offset);
        Some(record::decode(self.held_from(offset))?.number)
    }

    pub fn tail_offset(&self) -> u64 {
        self.header.end.offset - self.tail.len() as u64
    }

    pub fn push(&mut self, number: Number, message: Message) {
        let before = self.tail.len();
        record::encode(&mut self.tail, number, message);
        self.header.end.pass(self.tail.len() - before);
        self.header.last = number;
    }

    /// The number of the next record to send, unless that must first be read from the file.
    pub fn peek(&mut self) -> Option<Number> {
        if self.head.is_none() {
            let is_from_file = self.sent.offset < self.tail_offset();
            let read = if is_from_file { record::verify } else { record::decode };
            self.head = read(self.held_from(self.sent.offset)).map(|record| record.number);
        }
        self.head
    }

    /// The record that [`Self::peek`] has found, as it is stored.
    pub fn take(&mut self) -> Option<Vec<u8>> {
        self.head.take()?;
        let bytes = self.held_from(self.sent.offset);
        let record = bytes.get(..record::claimed_length(bytes)?)?.to_vec();
        self.sent.pass(record.len());
        Some(record)
    }

    pub fn rewind(&mut self) {
        self.sent = self.header.acknowledged;
        (self.read_ahead, self.head) = Default::default();
    }

    pub fn note_read(&mut self, stretch: Stretch) {
        (self.read_ahead, self.head) = (stretch, None);
    }

    /// Records fall due at the third tick that finds them waiting.
    pub fn tick(&mut self) {
        self.ends = [self.header.end, self.ends[0], self.ends[1]];
    }

    pub fn make_all_due(&mut self) {
        self.ends = [self.header.end; 3];
    }

    pub fn forget_acknowledged(&mut self) {
        self.forget_before(self.header.acknowledged.offset);
    }

    /// The header that the file should have, if it has another.
    pub fn due_header(&self) -> Option<Header> {
        let due = self.ends[2];
        let header = if due.offset > self.header.acknowledged.offset {
            Header { end: due, ..self.header }
        } else {
            let stored = self.stored?;
            Header { acknowledged: stored.end, ..stored }
        };
        let is_stored =
            |old: Header| old.acknowledged == header.acknowledged && old.end == header.end;
        (!self.stored.is_some_and(is_stored)).then_some(header)
    }

    /// Records that were acknowledged in time leave a hole in the file, which nothing reads.
    pub fn begin_write(&mut self) -> Option<Write> {
        let header = self.due_header()?;
        self.forget_acknowledged();
        self.has_file = true;
        let offset = self.tail_offset();
        let mut bytes = self.tail[..header.end.offset.saturating_sub(offset) as usize].to_vec();
        record::seal(&mut bytes);
        Some(Write {
            id: self.id,
            is_new: self.stored.is_none(),
            records: Stretch { offset, bytes },
            header,
            releases: self.stored.is_some_and(|old| old.acknowledged != header.acknowledged),
        })
    }

    pub fn note_written(&mut self, header: Header) {
        self.stored = Some(header);
        self.forget_before(header.end.offset);
    }

    /// For a segment that has never been written.
    pub fn renumber(&mut self, shift: Number) {
        self.id.first = self.id.first.plus(shift);
        self.oldest = self.oldest.plus(shift);
        self.header.last = self.header.last.plus(shift);
        self.head = None;
        record::renumber(&mut self.tail, shift);
    }

    fn forget_before(&mut self, offset: u64) {
        let count = offset.saturating_sub(self.tail_offset()) as usize;
        if count > 0 {
            (self.tail, self.head) = (self.tail.split_off(count), None);
        }
    }

    fn held_from(&self, offset: u64) -> &[u8] {
        let (bytes, start) = if offset >= self.tail_offset() {
            (&self.tail, self.tail_offset())
        } else {
            (&self.read_ahead.bytes, self.read_ahead.offset)
        };
        offset.checked_sub(start).and_then(|skip| bytes.get(skip as usize..)).unwrap_or_default()
    }
}

/// All segments, oldest first within each series.
#[derive(Default)]
pub(super) struct Segments([VecDeque<Segment>; Series::ALL.len()]);

impl Segments {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Segment> {
        self.0.iter().flatten()
    }

    pub fn iter_mut(&mut self) -> impl DoubleEndedIterator<Item = &mut Segment> {
        self.0.iter_mut().flatten()
    }

    pub fn find(&mut self, id: SegmentId) -> Option<&mut Segment> {
        self[id.series].iter_mut().find(|segment| segment.id == id)
    }

    pub fn remove(&mut self, id: SegmentId) -> Option<Segment> {
        let index = self[id.series].iter().position(|segment| segment.id == id)?;
        self[id.series].remove(index)
    }
}

impl Index<Series> for Segments {
    type Output = VecDeque<Segment>;

    fn index(&self, series: Series) -> &Self::Output {
        &self.0[series.position()]
    }
}

impl IndexMut<Series> for Segments {
    fn index_mut(&mut self, series: Series) -> &mut Self::Output {
        &mut self.0[series.position()]
    }
}
