//! The runs of neighbouring series, packed into one row of the database.
//!
//! Each run is led by its series' place among the neighbours, and by its length in groups of seven
//! bits. A CRC-32 ends the chunk, since SQLite would not notice a changed bit in it.

const SERIES_IN_A_CHUNK: i64 = 16;

/// A series' row in the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SeriesId(pub i64);

impl SeriesId {
    /// Which chunk of a batch or block has this series.
    pub fn chunk(self) -> i64 {
        self.0 / SERIES_IN_A_CHUNK
    }

    pub fn place(self) -> u8 {
        (self.0 % SERIES_IN_A_CHUNK) as u8
    }
}

pub(super) struct PlacedRun<'a> {
    pub place: u8,
    pub run: &'a [u8],
}

pub(super) fn pack<'a>(runs: impl Iterator<Item = PlacedRun<'a>>) -> Vec<u8> {
    let mut chunk = Vec::new();
    for PlacedRun { place, run } in runs {
        chunk.push(place);
        let mut length = run.len();
        while length >= 0x80 {
            chunk.push(length as u8 | 0x80);
            length >>= 7;
        }
        chunk.push(length as u8);
        chunk.extend_from_slice(run);
    }
    chunk.extend(checksum(&chunk));
    chunk
}

/// `None` if it is damaged.
pub(super) fn unpack(chunk: &[u8]) -> Option<Vec<PlacedRun<'_>>> {
    let (mut rest, _) = chunk.split_last_chunk().filter(|(runs, sum)| checksum(runs) == **sum)?;
    let mut runs = Vec::new();
    while let Some(&place) = rest.split_off_first() {
        let digits = rest.split_off(..=rest.iter().position(|&byte| byte < 0x80)?)?;
        let length = digits.iter().rfold(0, |length, byte| length << 7 | usize::from(byte & 0x7F));
        runs.push(PlacedRun { place, run: rest.split_off(..length)? });
    }
    Some(runs)
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}
