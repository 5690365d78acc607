//! Finds the sound records in a torn or damaged file.

use super::header::{Header, Mark};
use super::record;
use super::segment::Segment;

#[derive(Default)]
pub(super) struct Salvage {
    pub saved: u64,
    pub lost: u64,
    /// The header was damaged too, so `lost` is judged by the unreadable bytes.
    pub is_estimate: bool,
}

impl Salvage {
    /// For a file of `length` bytes, from which `rebuilt` has all that was sound.
    pub fn estimate(rebuilt: &Segment, length: u64) -> Self {
        let Mark { offset: sound, records: saved } = rebuilt.header.end;
        let unreadable = length.saturating_sub(sound);
        let record_length = (sound - Mark::START.offset).checked_div(saved).unwrap_or(length);
        let lost = unreadable.div_ceil(record_length.max(1));
        Self { saved, lost, is_estimate: lost > 0 }
    }
}

/// A crash came between the records and the header; the last record may be torn.
pub(super) fn adopt_uncounted(header: &mut Header, file: &[u8]) {
    while let Some(record) = file.get(header.end.offset as usize..).and_then(record::verify) {
        header.end.pass(record.length);
        header.last = record.number;
    }
}

/// Makes the segment anew in memory: first its records in flight, so that their answers still fit,
/// and then every sound one that follows them in the file or the tail.
pub(super) fn rebuild<'a>(
    segment: &mut Segment,
    mut file: Vec<u8>,
    in_flight: impl Iterator<Item = &'a [u8]>,
) -> Salvage {
    if !segment.tail.is_empty() {
        record::seal(&mut segment.tail);
        file.resize(segment.tail_offset() as usize, 0);
        file.extend_from_slice(&segment.tail);
    }
    let mut rebuilt = Segment::new(segment.id, Header::EMPTY);
    for record in in_flight.filter_map(record::decode) {
        rebuilt.push(record.number, record.message);
    }
    rebuilt.sent = rebuilt.header.end;
    let mut at = segment.sent.offset.max(Mark::START.offset) as usize;
    while at < file.len() {
        match record::verify(&file[at..]) {
            Some(record) => {
                rebuilt.push(record.number, record.message);
                at += record.length;
            }
            None => at += 1,
        }
    }
    rebuilt.header.last = rebuilt.header.last.max(segment.header.last);
    rebuilt.oldest = segment.oldest;
    rebuilt.make_all_due();
    let (expected, saved) = (segment.unsent(), rebuilt.unsent());
    *segment = rebuilt;
    Salvage { saved, lost: expected.saturating_sub(saved), is_estimate: false }
}
