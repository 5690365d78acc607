//! Finds Modbus TCP replies in a stream that may hold wrong headers, and bytes of no reply.
//!
//! There is no checksum, so something must show where a frame begins. That is the transaction id
//! of the request, or else a length that agrees with the reply's own byte count. Only if both are
//! given up does a frame go by its unit, function and byte count alone.

use std::ops::Range;

use crate::link::framer::checksum;
use crate::model::Unit;
use crate::protocol::{LateReplyGuard, Quirks, Request};

/// Odd, so every number comes round; large, so a reply numbered one off matches no request nearby.
const ID_STEP: u16 = 0x0F35;
/// With the unit.
pub const HEADER_LEN: usize = 7;
pub const SHORTEST_FRAME: usize = HEADER_LEN + Request::REFUSAL_LEN;
pub const LONGEST_FRAME: usize = HEADER_LEN + Request::LONGEST_REPLY;
/// More requests than can go unanswered within the window for late replies.
const RECENT_IDS: u16 = 64;

/// How the first answer on a connection was written. A device keeps to that, so a reply that
/// departs from it has been damaged, or does not begin where it seems to.
#[derive(Clone, Copy)]
struct Habits {
    swaps_id: bool,
    protocol: u16,
    unit: Unit,
    /// The length in its header, and that of the reply.
    length: u16,
    reply_len: u16,
    /// It has shown that it can count the bytes of a read's reply.
    counts_right: bool,
}

#[derive(Clone, Copy)]
pub struct Framer {
    pub quirks: Quirks,
    /// Of the last request.
    id: u16,
    asked: Unit,
    habits: Option<Habits>,
}

pub struct Frame {
    pub start: usize,
    /// After its last byte of data, which may not have come yet.
    pub end: usize,
    pub id: u16,
    pub unit: Unit,
    protocol: u16,
    /// The header's, which counts the unit too.
    length: usize,
}

impl Frame {
    /// Where it lies from the function code on.
    pub fn reply(&self) -> Range<usize> {
        self.start + HEADER_LEN..self.end
    }

    /// It is followed by the checksum that it would have in RTU.
    pub fn has_checksum(&self, bytes: &[u8]) -> bool {
        bytes[self.end..].starts_with(&checksum(&bytes[self.reply().start - 1..self.end], false))
    }

    fn is_exact(&self) -> bool {
        self.protocol == 0 && self.length == 1 + self.reply().len()
    }
}

/// The length that a standard reply gives itself, from its function code on.
fn own_len(begun: &[u8]) -> Option<usize> {
    match *begun {
        [1..=4, count, ..] => Some(2 + usize::from(count)),
        [5 | 6 | 15 | 16, ..] => Some(5),
        [0x80..=0xFF, ..] => Some(Request::REFUSAL_LEN),
        _ => None,
    }
}

/// Neither a refusal nor a write's acknowledgement.
pub fn holds_values(reply: &[u8]) -> bool {
    !matches!(reply[0], 5 | 6 | 15 | 16 | 0x80..)
}

impl Framer {
    pub fn new(quirks: Quirks, id: u16) -> Self {
        Self { quirks, id, asked: Unit(0), habits: None }
    }

    pub fn with(mut self, quirks: Quirks) -> Self {
        self.quirks = quirks;
        self
    }

    /// An id of two like bytes is left out: it would hide a swap, and match one byte too early.
    pub fn next_id(&mut self, asked: Unit) -> u16 {
        self.asked = asked;
        self.id = self.id.wrapping_add(ID_STEP);
        if self.id == self.id.swap_bytes() { self.next_id(asked) } else { self.id }
    }

    pub fn has_had_an_answer(&self) -> bool {
        self.habits.is_some()
    }

    pub fn is_current(&self, id: u16) -> bool {
        let (is_same, is_swapped) = (id == self.id, id == self.id.swap_bytes());
        match self.habits {
            _ if self.quirks.transaction_id => true,
            Some(Habits { swaps_id: true, .. }) => is_swapped,
            Some(_) => is_same,
            None => is_same || is_swapped,
        }
    }

    pub fn is_recent(&self, id: u16) -> bool {
        (1..=RECENT_IDS).any(|back| id == self.id.wrapping_sub(back.wrapping_mul(ID_STEP)))
    }

    /// The last of the bytes may be the first of the reply's header.
    pub fn ends_in_header(&self, bytes: &[u8]) -> bool {
        let mut starts = bytes.len().saturating_sub(SHORTEST_FRAME - 1)..bytes.len();
        starts.any(|start| match bytes[start..] {
            [high, low, ..] => self.is_current(u16::from_be_bytes([high, low])),
            _ => self.quirks.transaction_id || self.id.to_be_bytes().contains(&bytes[start]),
        })
    }

    pub fn note_answer(&mut self, frame: &Frame, request: &Request) {
        let habits = self.habits.get_or_insert(Habits {
            swaps_id: frame.id != self.id,
            protocol: frame.protocol,
            unit: frame.unit,
            length: frame.length as u16,
            reply_len: frame.reply().len() as u16,
            counts_right: false,
        });
        let len = frame.reply().len();
        // A length that is copied from the request may be right by chance.
        let is_telling = len != request.len() && len != Request::REFUSAL_LEN && !request.is_write();
        habits.counts_right |= is_telling && frame.length == 1 + len;
    }

    /// The first frame that begins at `from` or later, whole or not.
    pub fn find(&self, bytes: &[u8], from: usize, guard: &LateReplyGuard) -> Option<Frame> {
        let first = (from..bytes.len()).find_map(|start| self.frame_at(bytes, start, guard))?;
        if self.has_usual_header(&first) {
            return Some(first);
        }
        // Stray bytes and the header after them can look like a frame, but not like this device's.
        let within = first.start + 1..bytes.len().min(first.start + SHORTEST_FRAME);
        let mut others = within.filter_map(|start| self.answer_at(bytes, start, guard));
        others.find(|other| self.has_usual_header(other)).or(Some(first))
    }

    /// Its unit and length are right, or wrong as in the first answer. A length is then constant,
    /// or off by as much in either byte order.
    fn has_usual_header(&self, frame: &Frame) -> bool {
        let (length, len) = (frame.length as u16, frame.reply().len() as u16);
        let is_as_before = |first: Habits| {
            let is_off_alike = |length: u16, first_length: u16| {
                length.wrapping_sub(len) == first_length.wrapping_sub(first.reply_len)
            };
            length == first.length
                || is_off_alike(length, first.length)
                || is_off_alike(length.swap_bytes(), first.length.swap_bytes())
        };
        let has_usual_unit =
            frame.unit == self.asked || self.habits.is_none_or(|first| first.unit == frame.unit);
        has_usual_unit && (frame.is_exact() || self.habits.is_some_and(is_as_before))
    }

    /// False if its values go on beyond the length in its header, and yet more bytes follow. The
    /// header may then be right, and the last values be the start of something else.
    pub fn has_clear_end(&self, frame: &Frame, bytes: &[u8]) -> bool {
        self.quirks.length
            || frame.length > frame.reply().len()
            || frame.end == bytes.len()
            || !holds_values(&bytes[frame.reply()])
            || frame.has_checksum(bytes)
    }

    /// Another frame begins within this whole one. So this one was cut short, or is made of stray
    /// bytes and the other's header, or its values just happen to look like a frame.
    pub fn is_overlapped(&self, frame: &Frame, bytes: &[u8], guard: &LateReplyGuard) -> bool {
        let is_plain = frame.is_exact() && self.has_usual_header(frame) && frame.end == bytes.len();
        // The first answer on a connection is taken at its word, or such values would never be.
        let is_first = !self.has_had_an_answer() && frame.start == 0;
        let is_as_likely =
            |other: Frame| self.has_usual_header(&other) || !self.has_usual_header(frame);
        let within = frame.start + 1..frame.end;
        self.may_be_part_of_a_worse_frame(frame, bytes, guard)
            || (!is_plain
                && !is_first
                && within.filter_map(|start| self.answer_at(bytes, start, guard)).any(is_as_likely))
    }

    /// A device with more faults than the config gives up never has a reply taken. Without an id,
    /// its values and stray bytes could then pass for its first answer.
    fn may_be_part_of_a_worse_frame(
        &self,
        frame: &Frame,
        bytes: &[u8],
        guard: &LateReplyGuard,
    ) -> bool {
        if self.has_had_an_answer() || !self.quirks.transaction_id || frame.start == 0 {
            return false;
        }
        let lenient = self.with(Quirks { transaction_id: true, unit_id: true, length: true });
        let mut earlier =
            (0..frame.start).filter_map(|start| lenient.answer_at(bytes, start, guard));
        earlier.any(|other| other.end > frame.start)
    }

    /// A frame that could answer a request of ours.
    fn answer_at(&self, bytes: &[u8], start: usize, guard: &LateReplyGuard) -> Option<Frame> {
        self.frame_at(bytes, start, guard).filter(|frame| {
            let is_owed = guard.expected_len(None, &bytes[frame.reply().start..]).is_some();
            is_owed && (self.is_current(frame.id) || self.is_recent(frame.id))
        })
    }

    fn frame_at(&self, bytes: &[u8], start: usize, guard: &LateReplyGuard) -> Option<Frame> {
        let (header, begun) = bytes[start..].split_first_chunk::<HEADER_LEN>()?;
        if begun.len() < Request::REFUSAL_LEN {
            return None;
        }
        let word = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let (id, protocol, length, unit) = (word(0), word(2), word(4).into(), Unit(header[6]));
        let frame =
            |len| Frame { start, end: start + HEADER_LEN + len, id, unit, protocol, length };
        let is_well_formed = protocol == 0 && (3..=1 + Request::LONGEST_REPLY).contains(&length);
        if is_well_formed && own_len(begun) == Some(length - 1) {
            return Some(frame(length - 1));
        }
        let Quirks { transaction_id: lacks_id, unit_id: lacks_unit, length: lacks_length } =
            self.quirks;
        let has_our_id = !lacks_id && self.is_current(id);
        let expected = guard.expected_len(Some(unit), begun).or_else(|| {
            (has_our_id || lacks_unit).then(|| guard.expected_len(None, begun)).flatten()
        });
        let has_usual_protocol = self.habits.is_none_or(|habits| habits.protocol == protocol);
        let is_taken = |&len: &usize| {
            if is_well_formed && length == 1 + len {
                true
            } else if lacks_length {
                has_our_id || (lacks_id && has_usual_protocol)
            } else {
                has_our_id && has_usual_protocol && self.may_miscount(length, len, begun)
            }
        };
        // A frame with our id that answers nothing is still this request's outcome.
        let stated = || (has_our_id && is_well_formed).then(|| length - 1);
        expected.filter(is_taken).or_else(stated).map(frame)
    }

    /// Whether a reply of `len` bytes is unmistakable although its header says `length`.
    fn may_miscount(&self, length: usize, len: usize, begun: &[u8]) -> bool {
        let counts_right = self.habits.is_some_and(|habits| habits.counts_right);
        // Without a byte count, as in a scattered read, the header is the only check of the length.
        let has_count = own_len(begun).is_some() || Request::is_identity(begun[0]);
        // From a device that can count, too small a length means that values are missing.
        let may_lack_values = length <= len && counts_right && holds_values(begun);
        length == 1 + len || (has_count && !may_lack_values)
    }
}
