//! The runs of neighbouring series, packed into one row of the database.
//!
//! Each run is led by twice its length, in groups of seven bits. If that number is odd, the series'
//! place among the neighbours follows; otherwise it is the next place. A CRC-32 ends the chunk,
//! since SQLite would not notice a changed bit in it.

/// A series' row in the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SeriesId(pub i64);

pub(super) struct PlacedRun<'a> {
    pub place: u8,
    pub run: &'a [u8],
}

pub(super) fn pack<'a>(runs: impl Iterator<Item = PlacedRun<'a>>) -> Vec<u8> {
    let (mut chunk, mut next_place) = (Vec::new(), 0);
    for PlacedRun { place, run } in runs {
        let mut lead = run.len() << 1 | usize::from(place != next_place);
        while lead >= 0x80 {
            chunk.push(lead as u8 | 0x80);
            lead >>= 7;
        }
        chunk.push(lead as u8);
        if place != next_place {
            chunk.push(place);
        }
        chunk.extend_from_slice(run);
        next_place = place.wrapping_add(1);
    }
    chunk.extend(checksum(&chunk));
    chunk
}

/// `None` if it is damaged.
pub(super) fn unpack(chunk: &[u8]) -> Option<Vec<PlacedRun<'_>>> {
    let (mut rest, _) = chunk.split_last_chunk().filter(|(runs, sum)| checksum(runs) == **sum)?;
    let (mut runs, mut next_place) = (Vec::new(), 0);
    while !rest.is_empty() {
        let digits = rest.split_off(..=rest.iter().position(|&byte| byte < 0x80)?)?;
        let lead = digits.iter().rfold(0, |lead, byte| lead << 7 | usize::from(byte & 0x7F));
        let place = if lead & 1 == 1 { *rest.split_off_first()? } else { next_place };
        runs.push(PlacedRun { place, run: rest.split_off(..lead >> 1)? });
        next_place = place.wrapping_add(1);
    }
    Some(runs)
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}
