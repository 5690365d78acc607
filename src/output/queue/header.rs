//! The start of a segment's file: its format, and how far it is filled and acknowledged.
//!
//! Little-endian: magic (8 bytes), version (4), its complement (4), five numbers (8 each), their
//! CRC-32C (4). Every later format must keep the first 16 bytes.

use super::record::{CHECKSUM, Number};

const MAGIC: &[u8; 8] = b"pollgate";
const FORMAT_VERSION: u32 = 1;
pub(super) const LENGTH: usize = 60;

/// A place between two records of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mark {
    pub offset: u64,
    /// How many come before it.
    pub records: u64,
}

impl Mark {
    pub const START: Self = Self { offset: LENGTH as u64, records: 0 };

    pub fn pass(&mut self, record_length: usize) {
        self.offset += record_length as u64;
        self.records += 1;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub acknowledged: Mark,
    pub end: Mark,
    pub last: Number,
}

pub(super) enum Unreadable {
    Damaged,
    Newer(u32),
}

impl Header {
    pub const EMPTY: Self = Self { acknowledged: Mark::START, end: Mark::START, last: Number(0) };

    pub fn encode(&self) -> Vec<u8> {
        let Self { acknowledged, end, last } = self;
        let numbers = [acknowledged.offset, acknowledged.records, end.offset, end.records, last.0];
        let numbers = numbers.map(u64::to_le_bytes);
        let version = [FORMAT_VERSION, !FORMAT_VERSION].map(u32::to_le_bytes);
        let checksum = CHECKSUM.checksum(numbers.as_flattened()).to_le_bytes();
        [MAGIC, version.as_flattened(), numbers.as_flattened(), &checksum].concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        match version(bytes) {
            Some(FORMAT_VERSION) => Self::decode_numbers(bytes).ok_or(Unreadable::Damaged),
            Some(version) if version > FORMAT_VERSION => Err(Unreadable::Newer(version)),
            _ => Err(Unreadable::Damaged),
        }
    }

    fn decode_numbers(bytes: &[u8]) -> Option<Self> {
        let (numbers, checksum) = bytes.get(16..LENGTH)?.split_last_chunk()?;
        let intact = CHECKSUM.checksum(numbers) == u32::from_le_bytes(*checksum);
        let numbers = <[[u8; 8]; 5]>::try_from(numbers.as_chunks().0).ok()?.map(u64::from_le_bytes);
        let mark = |at: usize| Mark { offset: numbers[at], records: numbers[at + 1] };
        let (acknowledged, end) = (mark(0), mark(2));
        let ordered = (Mark::START.offset..=end.offset).contains(&acknowledged.offset)
            && acknowledged.records <= end.records;
        (intact && ordered).then_some(Self { acknowledged, end, last: Number(numbers[4]) })
    }
}

/// The complement tells a newer version from a flipped bit.
fn version(bytes: &[u8]) -> Option<u32> {
    let (version, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    let version = u32::from_le_bytes(*version);
    (u32::from_le_bytes(*rest.first_chunk()?) == !version).then_some(version)
}
