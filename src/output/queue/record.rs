//! One message as it is stored.
//!
//! Little-endian: marker (2 bytes), CRC-32C of the body (4), length of the body (4); then the body:
//! number (8), retain (1), length of the topic (2), topic, payload.

use crc::{CRC_32_ISCSI, Crc, Table};

/// No UTF-8 text holds this, so the next record is found quickly after damage.
const MARKER: [u8; 2] = [0xF5, 0xC0];
pub(super) const PREAMBLE: usize = 10;

pub(super) static CHECKSUM: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);

/// A message's place in the order of the whole queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Number(pub(super) u64);

impl Number {
    pub(super) fn next(self) -> Self {
        self.plus(Self(1))
    }

    pub(super) fn plus(self, shift: Self) -> Self {
        Self(self.0.saturating_add(shift.0))
    }

    pub(super) fn minus(self, shift: Self) -> Self {
        Self(self.0.saturating_sub(shift.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Message<'a> {
    /// Without the prefix, so that a corrected prefix also holds for what is waiting.
    pub topic: &'a str,
    pub payload: &'a [u8],
    pub retain: bool,
}

pub(super) struct Record<'a> {
    pub number: Number,
    pub message: Message<'a>,
    /// In bytes, as stored.
    pub length: usize,
}

/// Without the checksum, which most records never need. [`seal`] adds it.
pub(super) fn encode(out: &mut Vec<u8>, number: Number, message: Message) {
    let start = out.len();
    out.extend_from_slice(&[0; PREAMBLE]);
    out.extend_from_slice(&number.0.to_le_bytes());
    out.push(message.retain.into());
    out.extend_from_slice(&(message.topic.len() as u16).to_le_bytes());
    out.extend_from_slice(message.topic.as_bytes());
    out.extend_from_slice(message.payload);
    let (preamble, body) = out[start..].split_at_mut(PREAMBLE);
    preamble[..2].copy_from_slice(&MARKER);
    preamble[6..].copy_from_slice(&(body.len() as u32).to_le_bytes());
}

/// Gives each of these records its checksum, before they go to disk.
pub(super) fn seal(mut records: &mut [u8]) {
    while let Some(length) = claimed_length(records)
        && let Some((record, rest)) = records.split_at_mut_checked(length)
    {
        let (preamble, body) = record.split_at_mut(PREAMBLE);
        preamble[2..6].copy_from_slice(&CHECKSUM.checksum(body).to_le_bytes());
        records = rest;
    }
}

/// Adds to the number of each of these records.
pub(super) fn renumber(records: &mut Vec<u8>, shift: Number) {
    let mut renumbered = Vec::with_capacity(records.len());
    while let Some(record) = decode(&records[renumbered.len()..]) {
        encode(&mut renumbered, record.number.plus(shift), record.message);
    }
    *records = renumbered;
}

pub(super) fn number(record: &[u8]) -> Option<Number> {
    Some(Number(u64::from_le_bytes(*record.get(PREAMBLE..)?.first_chunk()?)))
}

/// The length that the record at the start of `bytes` claims to have.
pub(super) fn claimed_length(bytes: &[u8]) -> Option<usize> {
    let preamble = bytes.first_chunk::<PREAMBLE>().filter(|bytes| bytes.starts_with(&MARKER))?;
    PREAMBLE.checked_add(u32::from_le_bytes(*preamble.last_chunk()?) as usize)
}

/// The record at the start of `bytes`, if it is whole and its checksum is right.
pub(super) fn verify(bytes: &[u8]) -> Option<Record<'_>> {
    let record = decode(bytes)?;
    let checksum = CHECKSUM.checksum(&bytes[PREAMBLE..record.length]);
    (bytes[2..6] == checksum.to_le_bytes()).then_some(record)
}

/// For bytes that have been verified, or have never left memory.
pub(super) fn decode(bytes: &[u8]) -> Option<Record<'_>> {
    let length = claimed_length(bytes)?;
    let (number, rest) = bytes.get(PREAMBLE..length)?.split_first_chunk()?;
    let (&retain, rest) = rest.split_first()?;
    let (topic_length, rest) = rest.split_first_chunk()?;
    let (topic, payload) = rest.split_at_checked(u16::from_le_bytes(*topic_length).into())?;
    let message = Message { topic: str::from_utf8(topic).ok()?, payload, retain: retain != 0 };
    Some(Record { number: Number(u64::from_le_bytes(*number)), message, length })
}
