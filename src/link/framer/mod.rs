//! Finds a request's RTU reply among whatever the line brings: echo, stray bytes, late replies.
//!
//! USB adapters and serial servers lose the pauses that mark a frame's ends, so a frame is known by
//! its contents: this unit, this function, the length that the request implies, a right checksum.

use std::ops::Range;

use crc::{CRC_16_MODBUS, Crc};

use crate::model::Unit;
use crate::protocol::{CrcOrder, Failure, LateReplyGuard, Peer, Request};

const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
/// The unit before a reply, and the checksum after it.
const FRAMING_LEN: usize = 3;
const REFUSAL_LEN: usize = Request::REFUSAL_LEN + FRAMING_LEN;

pub(crate) fn checksum(body: &[u8], swapped: bool) -> [u8; 2] {
    let crc = CRC.checksum(body);
    if swapped { crc.to_be_bytes() } else { crc.to_le_bytes() }
}

pub(crate) fn encode(peer: &Peer, request: &Request, frame: &mut Vec<u8>) {
    frame.push(peer.unit.0);
    request.encode(frame);
    frame.extend(checksum(frame, peer.crc == CrcOrder::Swapped));
}

fn is_sound(frame: &[u8], swapped: bool) -> bool {
    frame.split_last_chunk().is_some_and(|(body, crc)| checksum(body, swapped) == *crc)
}

/// A frame without its unit and checksum.
pub(crate) fn reply_in(frame: &[u8]) -> &[u8] {
    &frame[1..frame.len() - 2]
}

/// The first sound reply of any unit to any request.
pub(crate) fn find_any(bytes: &[u8], guard: &LateReplyGuard) -> Option<Range<usize>> {
    (0..bytes.len()).find_map(|start| {
        let sound = |len: usize| {
            let frame = bytes.get(start..start + len)?;
            (is_sound(frame, false) || is_sound(frame, true)).then_some(start..start + len)
        };
        match bytes[start..] {
            [_, 1..=4, count, ..] => sound(2 + usize::from(count) + FRAMING_LEN),
            [_, 5 | 6 | 15 | 16, ..] => sound(5 + FRAMING_LEN),
            [_, 0x81..=0x86 | 0x8F..=0x91 | 0xAB | 0xC1..=0xC8 | 0xE4..=0xEE, 1..=0x0B, ..] => {
                sound(REFUSAL_LEN)
            }
            [unit, ref begun @ ..] => {
                guard.owed_lengths(Unit(unit), begun).find_map(|len| sound(len + FRAMING_LEN))
            }
            _ => None,
        }
    })
}

/// What is known before the first byte arrives.
pub(crate) struct Framer<'a> {
    pub peer: &'a Peer,
    pub request: &'a Request,
    pub sent: &'a [u8],
    /// The adapter has shown that it does not echo.
    pub line_is_direct: bool,
}

impl Framer<'_> {
    /// Where the adapter's echo of the request ends, if it is there.
    pub fn echo_end(&self, received: &[u8]) -> Option<usize> {
        // Functions 05 and 06 are acknowledged with the very bytes of the request.
        if self.line_is_direct && matches!(self.request, Request::WriteOne { .. }) {
            return None;
        }
        received
            .windows(self.sent.len())
            .position(|window| window == self.sent)
            .map(|at| at + self.sent.len())
    }

    /// The first sound frame from `from` on that could answer the request.
    pub fn find(&self, received: &[u8], from: usize) -> Option<Range<usize>> {
        let echo_end = self.echo_end(received);
        let may_be_echo = echo_end.is_none() && !self.line_is_direct;
        self.beginnings(received, echo_end.max(Some(from))).find_map(|(offset, len)| {
            let frame = received.get(offset..offset + len)?;
            // A sound frame stays sound with zeros added, and a scattered reply states no length.
            let may_be_padded =
                matches!(self.request, Request::Scatter { .. }) && frame.ends_with(&[0, 0]);
            let is_doubtful = may_be_padded || (may_be_echo && self.sent.starts_with(frame));
            let fits = !is_doubtful
                && is_sound(frame, self.expects_swapped())
                && self.request.mismatch(reply_in(frame)).is_none();
            fits.then_some(offset..offset + len)
        })
    }

    /// If `bytes` are this unit's reply or refusal, whole but damaged: its length without framing.
    pub fn spoilt_reply_len(&self, bytes: &[u8], guard: &LateReplyGuard) -> Option<usize> {
        let (unit, function) = (self.peer.unit, self.request.function());
        let mut header = vec![unit.0, function];
        if bytes.len() == REFUSAL_LEN {
            header[1] |= 0x80;
        } else if bytes.len() != self.request.reply_len() + FRAMING_LEN {
            return None;
        } else if let Request::Read(_) = self.request {
            header.push((self.request.reply_len() - 2) as u8);
        }
        let is_sound_with = |header: &[u8]| {
            is_sound(&[header, &bytes[header.len()..]].concat(), self.expects_swapped())
        };
        let is_ours = if bytes.starts_with(&header) {
            // The damage may have turned another unit's number into this one's.
            !guard.others(unit).any(|other| is_sound_with(&[other.0]))
        } else {
            is_sound_with(&header)
        };
        is_ours.then_some(bytes.len() - FRAMING_LEN)
    }

    /// Something that may yet become the reply began before `offset`, and is not whole.
    pub fn is_arriving(&self, received: &[u8], before: usize) -> bool {
        let mut begun = self.beginnings(received, self.echo_end(received));
        begun.any(|(offset, len)| offset < before && offset + len > received.len())
    }

    /// A frame of the reply's form has come whole, and was no good.
    pub fn has_spoilt_reply(&self, received: &[u8]) -> bool {
        let echo_end = self.echo_end(received);
        // A damaged echo begins as a reply does, and the reply is then still to come.
        (echo_end.is_some() || self.line_is_direct)
            && self
                .beginnings(received, echo_end)
                .any(|(offset, len)| offset + len <= received.len())
    }

    /// Why `find` found nothing.
    pub fn diagnose(&self, received: &[u8]) -> Failure {
        let echo_end = self.echo_end(received);
        let whole = |(offset, len)| received.get(offset..offset + len);
        if self.beginnings(received, echo_end).filter_map(whole).any(|frame| {
            is_sound(frame, !self.expects_swapped()) && !is_sound(frame, self.expects_swapped())
        }) {
            return Failure::SwappedChecksum;
        }
        let rest = &received[echo_end.unwrap_or(0)..];
        match *rest {
            [unit, _, _, _, _, ..] if is_sound(rest, self.expects_swapped()) => {
                match unit == self.peer.unit.0 {
                    true => self.request.check(reply_in(rest)).err().unwrap_or(Failure::AMBIGUOUS),
                    false => Failure::OtherUnit(Unit(unit)),
                }
            }
            [_, _, ..] if self.is_arriving(received, echo_end.unwrap_or(0) + 1) => {
                Failure::CutShort
            }
            // Drivers that switch off often leave a byte or two on an idle line.
            [] | [_] | [_, _] => Failure::Timeout(self.peer.timeout),
            _ => Failure::Checksum,
        }
    }

    fn expects_swapped(&self) -> bool {
        self.peer.crc != CrcOrder::Standard
    }

    /// Each place where the reply or a refusal may begin, with the length that it would have.
    fn beginnings(
        &self,
        received: &[u8],
        echo_end: Option<usize>,
    ) -> impl Iterator<Item = (usize, usize)> {
        let (function, reply_len) =
            (self.request.function(), self.request.reply_len() + FRAMING_LEN);
        let byte_count = matches!(self.request, Request::Read(_)).then(|| (reply_len - 5) as u8);
        let ours =
            (echo_end.unwrap_or(0)..received.len()).filter(|&at| received[at] == self.peer.unit.0);
        ours.filter_map(move |at| match received[at + 1..] {
            [code, ..] if code == function | 0x80 => Some((at, REFUSAL_LEN)),
            [code, ..] if code != function => None,
            [_, count, ..] if byte_count.is_some_and(|expected| expected != count) => None,
            ref begun => Some((at, self.request.len_of_reply(begun) + FRAMING_LEN)),
        })
    }
}

#[cfg(test)]
mod tests;
