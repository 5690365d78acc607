//! A run of records of one lane: a file, followed by a tail that is not yet written.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::header::{Header, Mark};
use super::record::{self, Message, Number, PREAMBLE, Record};

const READ_AHEAD: u64 = 128 << 10;

pub(super) struct Segment {
    /// The number of its first record.
    pub id: Number,
    pub header: Header,
    pub sent: Mark,
    /// Its file, and what that file's header says.
    pub stored: Option<(PathBuf, Header)>,
    pub tail: Vec<u8>,
    /// A stretch of the file, and the offset at which it begins.
    read_ahead: (Vec<u8>, u64),
    /// The record at `sent`, once its checksum has been found right.
    verified: Option<Number>,
}

impl Segment {
    pub fn new(id: Number, header: Header) -> Self {
        let (sent, read_ahead) = (header.acknowledged, Default::default());
        Self { id, header, sent, stored: None, tail: Vec::new(), read_ahead, verified: None }
    }

    pub fn waiting(&self) -> u64 {
        self.header.end.records.saturating_sub(self.header.acknowledged.records)
    }

    pub fn unsent(&self) -> u64 {
        self.header.end.records.saturating_sub(self.sent.records)
    }

    pub fn is_saved(&self) -> bool {
        self.stored.as_ref().is_some_and(|(_, stored)| *stored == self.header)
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

    /// The number of the next record to send, which is then ready for [`Self::take`].
    pub fn peek(&mut self) -> io::Result<Number> {
        let verify = |segment: &Self| record::verify(segment.at_hand()).map(|record| record.number);
        self.verified = self.verified.or_else(|| verify(self));
        if self.verified.is_none() && self.sent.offset < self.tail_offset() {
            self.read_ahead = (self.read_from(self.sent.offset)?, self.sent.offset);
            self.verified = verify(self);
        }
        self.verified.ok_or_else(damaged)
    }

    pub fn take(&mut self) -> Option<Record<'_>> {
        self.verified.take()?;
        let offset = self.sent.offset;
        self.sent.pass(record::claimed_length(self.at_hand())?);
        record::decode(self.held_from(offset))
    }

    pub fn rewind(&mut self) {
        self.sent = self.header.acknowledged;
        (self.read_ahead, self.verified) = Default::default();
    }

    fn at_hand(&self) -> &[u8] {
        self.held_from(self.sent.offset)
    }

    fn held_from(&self, offset: u64) -> &[u8] {
        let (bytes, start) = match &self.read_ahead {
            _ if offset >= self.tail_offset() => (&self.tail, self.tail_offset()),
            (bytes, start) => (bytes, *start),
        };
        offset.checked_sub(start).and_then(|skip| bytes.get(skip as usize..)).unwrap_or_default()
    }

    /// The record at `offset`, however long, and some of what follows.
    fn read_from(&self, offset: u64) -> io::Result<Vec<u8>> {
        let file = File::open(&self.stored.as_ref().ok_or_else(damaged)?.0)?;
        let available = self.tail_offset().saturating_sub(offset);
        let mut preamble = [0; PREAMBLE];
        file.read_exact_at(&mut preamble, offset)?;
        let first = record::claimed_length(&preamble).ok_or_else(damaged)? as u64;
        let mut bytes = vec![0; first.max(READ_AHEAD).min(available) as usize];
        file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Records go before the header that counts them, so a crash leaves no header that overstates.
    pub fn save(&mut self, path: &Path) -> io::Result<()> {
        let is_new = self.stored.is_none();
        // If someone has removed the file or its folder, the hole is found like any other damage.
        let open = || File::options().write(true).create(true).truncate(is_new).open(path);
        let file =
            open().or_else(|_| path.parent().map_or(Ok(()), fs::create_dir_all).and(open()))?;
        if is_new {
            file.write_all_at(&Header::EMPTY.encode(), 0)
                .inspect_err(|_| drop(fs::remove_file(path)))?;
            self.stored = Some((path.into(), Header::EMPTY));
        }
        file.write_all_at(&self.tail, self.tail_offset())?;
        file.write_all_at(&self.header.encode(), 0)?;
        self.stored = Some((path.into(), self.header));
        (self.tail, self.verified) = (Vec::new(), None);
        Ok(())
    }

    pub fn delete(self) {
        if let Some((path, _)) = self.stored {
            // At worst its records are sent again after a restart.
            let _ = fs::remove_file(path);
        }
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a record fails its checksum")
}
