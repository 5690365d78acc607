//! The queue's dealings with its folder: opening, saving and reading.
//!
//! These run on other threads than the output's, one at a time, and never hold the queue's lock
//! while they wait for the disk.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tracing::error;

use super::backlog::Queue;
use super::folder::{self, Folder};
use super::header::{self, Header, Unreadable};
use super::lane::SegmentId;
use super::recovery::{self, Salvage};
use super::segment::{Segment, Write};
use super::spool::Spool;
use super::storage::Save;
use crate::model::counted;

pub(super) struct Disk {
    path: PathBuf,
    spool: Arc<Spool>,
    /// `None` until it has been opened. Messages wait in memory meanwhile.
    folder: Option<Folder>,
    is_closed: bool,
}

impl Disk {
    pub fn new(path: PathBuf, spool: Arc<Spool>) -> Self {
        Self { path, spool, folder: None, is_closed: false }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn open(&mut self) -> Result<()> {
        self.open_folder(false)
    }

    /// Keeps to the limit and writes what is due, after which only a power cut can lose it.
    pub fn save(&mut self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let free = folder.room();
        let save = self.spool.change(|queue| queue.begin_save(free));
        save.dropped.iter().for_each(|id| folder.delete(*id));
        let records = self.write(folder, &save);
        let side_file = match (self.spool.options.side_file, &save.side_file) {
            (Some(name), Some(bytes)) => folder.write_side_file(name, bytes),
            _ => Ok(()),
        };
        if side_file.is_err() {
            self.spool.change(Queue::note_side_file_failed);
        }
        Ok(records.and(side_file)?)
    }

    /// Fetches the messages that are to be sent next.
    pub fn read(&mut self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        for read in self.spool.change(Queue::begin_reads) {
            if let Some(stretch) = folder.read(&read)? {
                self.spool.change(|queue| queue.note_read(read.id, stretch));
                continue;
            }
            let file = folder.read_up_to(read.id, read.end)?;
            let salvage = self.spool.change(|queue| queue.salvage(read.id, file));
            self.keep_damaged(folder, read.id, &salvage);
        }
        Ok(())
    }

    /// Saves and syncs all, and leaves the folder to the next output.
    pub fn close(&mut self) -> Result<()> {
        let has_unwritten = self.spool.look(Queue::has_unwritten);
        let opened = if has_unwritten { self.open_folder(true) } else { Ok(()) };
        self.spool.change(Queue::make_all_due);
        let saved = opened.and_then(|()| self.save());
        self.spool.change(Queue::note_end);
        let files = self.spool.change(Queue::files_to_sync);
        (self.folder, self.is_closed) = (None, true);
        saved.and(folder::sync(&self.path, &files).map_err(Into::into))
    }

    fn open_folder(&mut self, waits_for_lock: bool) -> Result<()> {
        if self.folder.is_some() || self.is_closed {
            return Ok(());
        }
        let folder = Folder::open(&self.path, waits_for_lock)?;
        // All are looked at before any is touched, in case one is from a newer version.
        let mut headers = Vec::new();
        for id in folder.segments()? {
            headers.push((id, read_header(&folder, id)?));
        }
        let mut found = Vec::new();
        for (id, header) in headers {
            found.push(self.load(&folder, id, header)?);
        }
        let side_file = self.spool.options.side_file.map(|name| folder.read_side_file(name));
        self.spool.change(|queue| queue.adopt(found, side_file.unwrap_or_default()));
        self.folder = Some(folder);
        Ok(())
    }

    /// Reads through the file only if its header does not account for it.
    fn load(&self, folder: &Folder, id: SegmentId, header: Option<Header>) -> io::Result<Segment> {
        let mut segment = Segment::new(id, header.unwrap_or(Header::EMPTY));
        (segment.stored, segment.has_file) = (Some(segment.header), true);
        let length = fs::metadata(folder.file(id))?.len();
        // An empty file is one that a crash caught as it was created.
        if length == 0 || (header.is_some() && length == segment.header.end.offset) {
            return Ok(segment);
        }
        let file = folder.read_up_to(id, length)?;
        if header.is_some() && length > segment.header.end.offset {
            recovery::adopt_uncounted(&mut segment.header, &file);
            segment.make_all_due();
            folder.truncate(id, segment.header.end.offset)?;
        } else {
            let mut salvage = recovery::rebuild(&mut segment, file, std::iter::empty());
            if header.is_none() {
                salvage = Salvage::estimate(&segment, length);
            }
            self.spool.change(|queue| queue.note_lost(salvage.lost));
            self.keep_damaged(folder, id, &salvage);
        }
        // Now, so that salvage never piles up in memory. A failure shows at the next save.
        if let Some(write) = segment.begin_write()
            && folder.write(&write).is_ok()
        {
            segment.note_written(write.header);
        }
        Ok(segment)
    }

    fn write(&self, folder: &Folder, save: &Save) -> io::Result<()> {
        let carry_out = |write: &Write| {
            folder.write(write).map(|()| self.spool.change(|queue| queue.note_written(write)))
        };
        // Until what is set aside is safe, the files that it comes from must go on holding it.
        let mut writes = save.aside.iter().chain(&save.main);
        let releases = !save.finished.is_empty() || writes.any(|write| write.releases);
        for write in &save.aside {
            carry_out(write)?;
            if releases && !write.records.bytes.is_empty() {
                folder::sync(&self.path, &[write.id])?;
            }
        }
        save.finished.iter().for_each(|id| folder.delete(*id));
        self.spool.change(|queue| queue.note_deleted(&save.finished));
        // On a full disk, a header can still be brought up to date after records have failed.
        let mut result = Ok(());
        for write in &save.main {
            result = result.and(carry_out(write));
        }
        result
    }

    fn keep_damaged(&self, folder: &Folder, id: SegmentId, salvage: &Salvage) {
        let (name, fate) = (self.spool.options.name, folder.keep_damaged(id));
        let (saved, lost) = (counted(salvage.saved as usize, "record"), salvage.lost);
        let about = if salvage.is_estimate { "an estimated " } else { "" };
        error!(
            "a file of the {name} queue is damaged, and {fate}: {saved} saved, {about}{lost} lost"
        );
    }
}

/// `None` if the header is damaged.
fn read_header(folder: &Folder, id: SegmentId) -> Result<Option<Header>> {
    let bytes = folder.read_up_to(id, header::LENGTH as u64);
    match Header::decode(&bytes.with_context(|| folder.file(id).display().to_string())?) {
        Ok(header) => Ok(Some(header)),
        Err(Unreadable::Damaged) => Ok(None),
        Err(Unreadable::Newer(version)) => bail!(
            "it has format {version}, from a newer pollgate, and is left untouched; upgrade pollgate or move the folder away"
        ),
    }
}
