//! The queue as the disk's side sees it: what is to be written, read and deleted, and what came of it.

use super::backlog::{Queue, Retry, StorageState};
use super::lane::{Lane, SegmentId, Series};
use super::record;
use super::recovery::{self, Salvage};
use super::segment::{Segment, Stretch, Write};
use crate::model::Seq;

/// What may wait in memory while the disk cannot be used.
const MEMORY_LIMIT: u64 = 8 << 20;
/// So much is written at once, however young it is.
const FULL_BATCH: usize = 2 << 20;
const LARGEST_SPARE_TAIL: usize = 256 << 10;
/// However full the disk, the queue tries to keep this much.
const LEAST_ROOM: u64 = 1 << 20;

/// One round of saving, in the order in which it must be done.
pub(super) struct Save {
    pub dropped: Vec<SegmentId>,
    /// Newest first, since a record that is refused again moves from an older file to a newer.
    pub aside: Vec<Write>,
    /// Files in which nothing waits any more.
    pub finished: Vec<SegmentId>,
    /// Events first, should there be room for only some.
    pub main: Vec<Write>,
    pub side_file: Option<Vec<u8>>,
}

pub(super) struct Read {
    pub id: SegmentId,
    pub offset: u64,
    /// Where the file's records end.
    pub end: u64,
}

impl Queue {
    /// `None` until the folder is open, and empty if there is no such file.
    pub fn side_file(&self) -> Option<&[u8]> {
        self.storage.side_file.as_deref()
    }

    pub fn set_side_file(&mut self, bytes: Vec<u8>) {
        (self.storage.side_file, self.storage.side_file_is_due) = (Some(bytes), true);
        self.note_change();
    }

    pub(super) fn set_opening(&mut self, is_opening: bool) {
        self.storage.is_opening = is_opening;
        self.news.can_send = true;
    }

    /// Takes up what an earlier run has left, ahead of whatever waits in memory.
    pub(super) fn adopt(&mut self, found: Vec<Segment>, side_file: Vec<u8>) {
        let ends = found.iter().map(|segment| segment.id.first.max(segment.header.last).next());
        let shift = ends.max().unwrap_or_default();
        self.segments.iter_mut().for_each(|segment| segment.renumber(shift));
        for sent in &mut self.in_flight {
            sent.segment.first = sent.segment.first.plus(shift);
            record::renumber(&mut sent.record, shift);
        }
        for entries in &mut self.entries {
            entries.before = entries.before.plus(shift);
        }
        (self.shift, self.next) = (shift, self.next.plus(shift));
        self.retry = Retry { before: self.next, goes_first: true, ..self.retry };
        for segment in found.into_iter().rev() {
            let id = segment.id;
            self.waiting += segment.waiting();
            self.segments[id.series].push_front(segment);
            self.remove_if_finished(id);
        }
        self.storage.side_file.get_or_insert(side_file);
        self.news.retained_in_doubt = true;
        self.set_opening(false);
        self.note_change();
    }

    /// Whether a crash now would lose anything.
    pub(super) fn has_unwritten(&self) -> bool {
        self.segments.iter().any(|segment| segment.unwritten() > 0)
    }

    pub(super) fn needs_ticks(&self) -> bool {
        self.storage.has_changed && (self.has_chores() || self.segments.iter().next().is_some())
    }

    /// Whether the disk has anything to do besides writing records.
    fn has_chores(&self) -> bool {
        let StorageState { dropped, finished, side_file_is_due, .. } = &self.storage;
        *side_file_is_due || !dropped.is_empty() || !finished.is_empty()
    }

    /// Lets the records in memory age. Returns whether there is anything to save.
    pub(super) fn tick(&mut self) -> bool {
        for segment in self.segments.iter_mut() {
            segment.forget_acknowledged();
            segment.tick();
            if segment.id.series.is_aside() {
                segment.make_all_due();
            }
        }
        let is_due =
            self.has_chores() || self.segments.iter().any(|segment| segment.due_header().is_some());
        self.storage.has_changed = is_due || self.has_unwritten();
        is_due
    }

    /// Whether so much waits in memory that it is not to age there. It is then all due.
    pub(super) fn take_full_batch(&mut self) -> bool {
        if self.storage.fresh < FULL_BATCH / 4 {
            return false;
        }
        self.storage.fresh = 0;
        self.segments.iter_mut().for_each(Segment::forget_acknowledged);
        let is_full = self.total(in_memory) >= FULL_BATCH as u64;
        if is_full {
            self.make_all_due();
        }
        is_full
    }

    pub(super) fn make_all_due(&mut self) {
        self.segments.iter_mut().for_each(Segment::make_all_due);
    }

    /// For while the disk fails or stalls.
    pub(super) fn limit_memory(&mut self) {
        self.segments.iter_mut().for_each(Segment::forget_acknowledged);
        self.shrink_to(MEMORY_LIMIT.min(self.limit), in_memory);
    }

    /// Keeps to the limit. `free` is what the disk has to spare, which may be negative.
    pub(super) fn begin_save(&mut self, free: Option<i64>) -> Save {
        let on_disk = self.total(|segment| segment.stored.map_or(0, |stored| stored.end.offset));
        let room = free.map_or(u64::MAX, |free| on_disk.saturating_add_signed(free));
        self.room = self.limit.min(room.max(LEAST_ROOM));
        self.shrink_to(self.room, |segment| segment.header.end.offset);

        let (mut aside, mut main) = (Vec::new(), Vec::new());
        for segment in self.segments.iter_mut().rev().filter(|s| s.id.series.is_aside()) {
            segment.make_all_due();
            aside.extend(segment.begin_write());
        }
        for lane in [Lane::Entries, Lane::States, Lane::Values] {
            let segments = self.segments[Series::Main(lane)].iter_mut();
            main.extend(segments.filter_map(Segment::begin_write));
        }
        let StorageState { dropped, finished, side_file, side_file_is_due, .. } = &mut self.storage;
        Save {
            dropped: std::mem::take(dropped),
            aside,
            main,
            finished: finished.clone(),
            side_file: side_file.clone().filter(|_| std::mem::take(side_file_is_due)),
        }
    }

    pub(super) fn note_written(&mut self, write: &Write) {
        if let Some(segment) = self.segments.find(write.id) {
            segment.note_written(write.header);
        }
        if !write.records.bytes.is_empty() && !self.storage.unsynced.contains(&write.id) {
            self.storage.unsynced.push(write.id);
        }
    }

    pub(super) fn note_deleted(&mut self, finished: &[SegmentId]) {
        self.storage.finished.retain(|id| !finished.contains(id));
    }

    pub(super) fn note_side_file_failed(&mut self) {
        self.storage.side_file_is_due = true;
        self.note_change();
    }

    pub(super) fn has_unsynced(&self) -> bool {
        !self.storage.unsynced.is_empty()
    }

    /// The files with records that a power cut could take.
    pub(super) fn files_to_sync(&mut self) -> Vec<SegmentId> {
        self.storage.syncing.append(&mut self.storage.unsynced);
        self.storage.syncing.sort();
        self.storage.syncing.dedup();
        self.storage.syncing.clone()
    }

    pub(super) fn note_synced(&mut self) {
        self.storage.syncing.clear();
    }

    /// The newest journal entry up to which all are delivered or written, if that has moved on.
    pub(super) fn take_saved_entries(&mut self) -> Option<Seq> {
        self.entries.front()?;
        let unwritten = |series| self.segments[series].iter().find_map(Segment::first_unwritten);
        if unwritten(Series::Aside(Lane::Entries)).is_some() {
            return None;
        }
        let unwritten = unwritten(Series::Main(Lane::Entries)).unwrap_or(self.next);
        let mut saved = None;
        while let Some(entries) = self.entries.pop_front_if(|entries| entries.before <= unwritten) {
            saved = saved.max(Some(entries.seq));
        }
        saved
    }

    pub(super) fn has_entries_on_disk(&self) -> bool {
        let series = [Series::Aside(Lane::Entries), Series::Main(Lane::Entries)];
        series.into_iter().flat_map(|series| &self.segments[series]).any(|segment| segment.has_file)
    }

    pub(super) fn wants_read(&self) -> bool {
        self.storage.wants_read
    }

    /// One for each series whose next message is not at hand.
    pub(super) fn begin_reads(&mut self) -> Vec<Read> {
        self.storage.wants_read = false;
        let mut reads = Vec::new();
        for series in Series::ALL {
            if let Some(segment) = self.sending_segment(series)
                && segment.peek().is_none()
            {
                let (id, offset) = (segment.id, segment.sent.offset);
                reads.push(Read { id, offset, end: segment.tail_offset() });
            }
        }
        reads
    }

    pub(super) fn note_read(&mut self, id: SegmentId, stretch: Stretch) {
        if let Some(segment) = self.segments.find(id) {
            segment.note_read(stretch);
        }
    }

    /// Replaces a damaged file by the sound records in it.
    pub(super) fn salvage(&mut self, id: SegmentId, file: Vec<u8>) -> Salvage {
        let Some(segment) = self.segments.find(id) else { return Salvage::default() };
        let in_flight = self.in_flight.iter().filter(|sent| sent.segment == id);
        self.waiting -= segment.waiting();
        let salvage = recovery::rebuild(segment, file, in_flight.map(|sent| &*sent.record));
        self.waiting += segment.waiting();
        self.storage.fresh += segment.tail.len();
        self.note_lost(salvage.lost);
        self.remove_if_finished(id);
        self.note_change();
        salvage
    }

    /// Counts what the last save has left in memory. Events and writes come again from the store.
    pub(super) fn note_end(&mut self) {
        let others = self.segments.iter().filter(|s| s.id.series.lane() != Lane::Entries);
        self.note_lost(others.map(Segment::unwritten).sum());
    }

    pub(super) fn note_lost(&mut self, records: u64) {
        self.news.losses.other += records;
    }

    pub(super) fn note_change(&mut self) {
        (self.storage.has_changed, self.news.for_saver) = (true, true);
    }

    pub(super) fn remove_if_finished(&mut self, id: SegmentId) {
        if self.segments.find(id).is_some_and(|segment| segment.waiting() == 0)
            && let Some(mut finished) = self.segments.remove(id)
        {
            if finished.has_file {
                self.storage.finished.push(id);
            }
            if (self.spare_tail.capacity()..=LARGEST_SPARE_TAIL).contains(&finished.tail.capacity())
            {
                finished.tail.clear();
                self.spare_tail = finished.tail;
            }
        }
    }

    fn total(&self, size: fn(&Segment) -> u64) -> u64 {
        self.segments.iter().map(size).sum()
    }

    /// Drops segments, oldest first, and none while an earlier series has any to give.
    fn shrink_to(&mut self, limit: u64, size: fn(&Segment) -> u64) {
        let mut total = self.total(size);
        while total > limit {
            let oldest = self.segments.iter().find(|segment| size(segment) > 0).map(|s| s.id);
            let Some(segment) = oldest.and_then(|id| self.segments.remove(id)) else { break };
            total -= size(&segment);
            // Those in flight may yet arrive, and are counted only if they do not.
            for sent in self.in_flight.iter_mut().filter(|sent| sent.segment == segment.id) {
                sent.is_dropped = true;
            }
            self.waiting -= segment.waiting();
            self.note_no_room(segment.id.series, segment.unsent());
            self.storage.dropped.extend(segment.has_file.then_some(segment.id));
            self.news.can_send = true;
            self.note_change();
        }
    }
}

fn in_memory(segment: &Segment) -> u64 {
    segment.tail.len() as u64
}
