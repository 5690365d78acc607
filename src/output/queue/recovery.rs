//! Takes up the files of an earlier run, and saves what is sound in a torn or damaged one.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use rustix::io::Errno;
use tracing::error;

use super::header::{self, Header, Mark, Unreadable};
use super::record::{self, Number};
use super::segment::Segment;
use crate::model::counted;

/// `None` if the header is damaged. Changes nothing.
pub(super) fn read_header(path: &Path) -> Result<Option<Header>> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(header::LENGTH as u64).read_to_end(&mut bytes));
    match (read, Header::decode(&bytes)) {
        (Err(error), _) if !is_damage(&error) => Err(error).context(path.display().to_string()),
        (_, Ok(header)) => Ok(Some(header)),
        (_, Err(Unreadable::Damaged)) => Ok(None),
        (_, Err(Unreadable::Newer(version))) => bail!(
            "it has format {version}, from a newer pollgate, and is left untouched; upgrade pollgate or move the folder away"
        ),
    }
}

/// As opposed to a shortage or a permission, which leave the file as good as it was.
pub(super) fn is_damage(error: &io::Error) -> bool {
    !matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::ACCESS | Errno::PERM)
    )
}

/// Reads through the file only if its header does not account for it. Also returns how many
/// records are lost.
pub(super) fn load(path: &Path, id: Number, header: Option<Header>) -> io::Result<(Segment, u64)> {
    let mut segment = Segment::new(id, header.unwrap_or(Header::EMPTY));
    segment.stored = Some((path.into(), segment.header));
    let length = fs::metadata(path)?.len();
    // An empty file is one that a crash caught as it was created.
    if length == 0 || (header.is_some() && length == segment.header.end.offset) {
        return Ok((segment, 0));
    }
    let bytes = read_what_is_left(path)?;
    if header.is_some() && length > segment.header.end.offset {
        adopt_uncounted(&mut segment.header, &bytes);
        File::options().write(true).open(path)?.set_len(segment.header.end.offset)?;
        return Ok((segment, 0));
    }
    let lost = rebuild(&mut segment, bytes);
    Ok((segment, lost))
}

/// A crash came between the records and the header; the last record may be torn.
fn adopt_uncounted(header: &mut Header, bytes: &[u8]) {
    while let Some(record) = bytes.get(header.end.offset as usize..).and_then(record::verify) {
        header.end.pass(record.length);
        header.last = record.number;
    }
}

/// Sets the file aside, and keeps its sound records as the tail. Returns how many are lost.
pub(super) fn salvage(segment: &mut Segment) -> io::Result<u64> {
    let mut bytes = match &segment.stored {
        Some((path, _)) => read_what_is_left(path)?,
        None => Vec::new(),
    };
    bytes.resize(segment.tail_offset() as usize, 0);
    bytes.extend_from_slice(&segment.tail);
    Ok(rebuild(segment, bytes))
}

/// What was sent stays in its place, so that the acknowledgements under way still fit.
fn rebuild(segment: &mut Segment, mut bytes: Vec<u8>) -> u64 {
    let expected = segment.unsent();
    let mut end = segment.sent;
    let mut at = end.offset as usize;
    while at < bytes.len() {
        let Some(record::Record { number, length, .. }) = record::verify(&bytes[at..]) else {
            at += 1;
            continue;
        };
        bytes.copy_within(at..at + length, end.offset as usize);
        end.pass(length);
        segment.header.last = segment.header.last.max(number);
        at += length;
    }
    bytes.resize(end.offset as usize, 0);
    bytes.drain(..Mark::START.offset as usize);

    let saved = end.records - segment.sent.records;
    let lost = expected.saturating_sub(saved);
    if let Some((path, _)) = segment.stored.take() {
        let (fate, saved) = (set_aside(&path), counted(saved as usize, "record"));
        error!("a file of the MQTT queue is damaged, and {fate}: {saved} saved, {lost} lost");
    }
    (segment.header.end, segment.tail) = (end, bytes);
    lost
}

fn read_what_is_left(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)) {
        Err(error) if !is_damage(&error) => Err(error),
        _ => Ok(bytes),
    }
}

/// Says what became of the file.
fn set_aside(path: &Path) -> String {
    let stamp = Timestamp::now().strftime("%Y%m%dT%H%M%S%.6f");
    let aside = path.with_added_extension(format!("damaged-{stamp}"));
    match fs::rename(path, &aside) {
        Ok(()) => format!("is kept as {}", aside.display()),
        Err(error) => format!("cannot be set aside ({}: {error})", path.display()),
    }
}
