//! The queue's dealings with the disk: opening, saving and keeping to the limit.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::folder::Folder;
use super::segment::Segment;
use super::{Lane, Queue, recovery};

/// What may wait in memory while the disk cannot be used.
const MEMORY_LIMIT: u64 = 8 << 20;
/// So much is worth a write at once.
const FULL_BATCH: usize = 2 << 20;
/// However full the disk, the queue tries to keep this much.
const LEAST_ROOM: u64 = 1 << 20;

impl Queue {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_open(&self) -> bool {
        self.folder.is_some()
    }

    /// Takes up what an earlier run has left, ahead of whatever waits in memory.
    pub fn open(&mut self) -> Result<()> {
        let folder = Folder::open(&self.path)?;
        let found = folder.segments()?;
        // All are looked at before any is touched, in case one is from a newer version.
        let headers = found.iter().map(|&(lane, id)| recovery::read_header(&folder.file(lane, id)));
        let headers: Vec<_> = headers.collect::<Result<_>>()?;

        let mut opened = Self::new(self.path.clone(), self.limit);
        // The numbers given out so far are void, since their messages get new ones.
        (opened.next, opened.after_acknowledged) = (self.next, [self.next; 3]);
        for ((lane, id), header) in found.into_iter().zip(headers) {
            let path = folder.file(lane, id);
            let (mut segment, lost) = recovery::load(&path, id, header)?;
            self.losses.damaged += lost;
            opened.next = opened.next.max(id.max(segment.header.last).next());
            if segment.waiting() == 0 {
                segment.delete();
                continue;
            }
            if !segment.is_saved() {
                // Now, so that salvage never piles up in memory. A failure shows at the next save.
                let _ = segment.save(&path);
            }
            opened.waiting += segment.waiting();
            opened.lanes[lane as usize].push_back(segment);
        }
        // What is in flight is queued again, so its acknowledgements must count for nothing.
        opened.ignored_acknowledgements = self.in_flight.len();
        self.rewind();
        while let Some((lane, message)) = self.send()? {
            opened.push(lane, message);
        }
        *self = Self { folder: Some(folder), losses: self.losses, ..opened };
        Ok(())
    }

    /// Whether a crash now would lose or repeat anything.
    pub fn has_unsaved(&self) -> bool {
        // Messages come and go only at the ends. A salvaged segment is near the front.
        let is_unsaved = |segments: &VecDeque<Segment>| {
            segments.iter().take(2).chain(segments.back()).any(|segment| !segment.is_saved())
        };
        self.lanes.iter().any(is_unsaved)
    }

    pub fn has_full_batch(&self) -> bool {
        self.fresh >= FULL_BATCH
    }

    /// Keeps to the limit and writes the rest, after which only a power cut can lose it.
    pub fn save(&mut self) -> io::Result<()> {
        self.fresh = 0;
        let result = self.write();
        if result.is_err() || !self.is_open() {
            self.shrink_to(MEMORY_LIMIT.min(self.limit), |segment| segment.tail.len() as u64);
        }
        result
    }

    /// The files with new records, for [`super::sync`].
    pub fn take_unsynced(&mut self) -> Vec<PathBuf> {
        std::mem::take(&mut self.unsynced)
    }

    fn write(&mut self) -> io::Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let on_disk = self.total(Segment::tail_offset);
        let room = folder.room().map_or(u64::MAX, |room| on_disk.saturating_add_signed(room));
        self.room = self.limit.min(room.max(LEAST_ROOM));
        self.shrink_to(self.room, |segment| segment.header.end.offset);

        // Events first, should there be room for only some.
        for lane in Lane::ALL.into_iter().rev() {
            for index in 0..self.lanes[lane as usize].len() {
                self.write_segment(lane, index)?;
            }
        }
        Ok(())
    }

    fn write_segment(&mut self, lane: Lane, index: usize) -> io::Result<()> {
        let segment = &mut self.lanes[lane as usize][index];
        let Some(folder) = self.folder.as_ref().filter(|_| !segment.is_saved()) else {
            return Ok(());
        };
        let path = folder.file(lane, segment.id);
        let has_new_records = !segment.tail.is_empty();
        segment.save(&path)?;
        if has_new_records && !self.unsynced.contains(&path) {
            self.unsynced.push(path);
        }
        Ok(())
    }

    fn total(&self, size: fn(&Segment) -> u64) -> u64 {
        self.lanes.iter().flatten().map(size).sum()
    }

    /// Drops segments, oldest first, and none while an earlier lane has any to give.
    fn shrink_to(&mut self, limit: u64, size: fn(&Segment) -> u64) {
        let mut total = self.total(size);
        for lane in Lane::ALL {
            while total > limit {
                let segments = &mut self.lanes[lane as usize];
                let oldest = segments.iter().position(|segment| size(segment) > 0);
                let Some(segment) = oldest.and_then(|index| segments.remove(index)) else { break };
                total -= size(&segment);
                self.discard(lane, segment);
            }
        }
    }

    fn discard(&mut self, lane: Lane, segment: Segment) {
        // Those in flight may yet arrive, and are counted only if they do not.
        for sent in self.in_flight.iter_mut().filter(|sent| sent.segment == Some(segment.id)) {
            sent.segment = None;
        }
        self.waiting -= segment.waiting();
        self.note_no_room(lane, segment.unsent());
        segment.delete();
        self.trim(lane);
    }
}
