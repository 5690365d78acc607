//! Finds a request's reply among whatever a serial line brings: echo, stray bytes, late replies.

pub(crate) mod ascii;
mod rtu;

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::Range;
use std::time::Duration;

pub(crate) use rtu::checksum;

use crate::model::Unit;
use crate::protocol::{CrcOrder, Failure, LateReplyGuard, Peer, Request};

/// The standard's two transmission modes. Either frames a message: a unit, a function code and data.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Mode {
    #[default]
    Rtu,
    Ascii,
}

impl Mode {
    /// Writes the request into the empty `frame`.
    pub fn encode(self, peer: &Peer, request: &Request, frame: &mut Vec<u8>) {
        frame.push(peer.unit.0);
        request.encode(frame);
        self.seal(frame, peer.crc == CrcOrder::Swapped);
    }

    /// Turns a message into its frame.
    pub fn seal(self, message: &mut Vec<u8>, swap_crc: bool) {
        match self {
            Self::Rtu => message.extend(checksum(message, swap_crc)),
            Self::Ascii => *message = ascii::frame_of(message),
        }
    }

    /// The message of a frame that has been found sound.
    pub fn message_in(self, frame: &[u8]) -> Cow<'_, [u8]> {
        match self {
            Self::Rtu => rtu::message_in(frame).into(),
            Self::Ascii => ascii::message_in(frame).unwrap_or_default().into(),
        }
    }

    /// The bytes on the wire for a function code and data of this length.
    pub fn frame_len(self, len: usize) -> usize {
        match self {
            Self::Rtu => len + rtu::FRAMING_LEN,
            Self::Ascii => ascii::frame_len(len),
        }
    }

    pub fn longest_frame(self) -> usize {
        self.frame_len(253)
    }

    /// The longest pause inside a frame.
    pub fn longest_pause(self) -> Duration {
        match self {
            // The standard allows next to none, but adapters and networks deliver in pieces.
            Self::Rtu => Duration::from_millis(150),
            Self::Ascii => Duration::from_secs(1),
        }
    }

    /// The first sound reply of any unit to any request.
    pub fn find_any(self, bytes: &[u8], guard: &LateReplyGuard) -> Option<Range<usize>> {
        match self {
            Self::Rtu => (0..bytes.len()).find_map(|start| {
                let len = reply_len(&bytes[start..], guard, |len| {
                    let frame = bytes.get(start..start + self.frame_len(len));
                    frame.is_some_and(rtu::is_sound_either_way)
                })?;
                Some(start..start + self.frame_len(len))
            }),
            Self::Ascii => ascii::frames(bytes).find(|frame| {
                ascii::message_in(&bytes[frame.clone()]).is_some_and(|message| {
                    reply_len(&message, guard, |len| 1 + len == message.len()).is_some()
                })
            }),
        }
    }
}

/// If `message` begins as a reply does: the length without its unit that it may have, and that `fits`.
fn reply_len(
    message: &[u8],
    guard: &LateReplyGuard,
    fits: impl Fn(usize) -> bool,
) -> Option<usize> {
    let len = match *message {
        [_, 1..=4, count, ..] => 2 + usize::from(count),
        [_, 5 | 6 | 15 | 16, ..] => 5,
        [_, 0x81..=0x86 | 0x8F..=0x91 | 0xAB | 0xC1..=0xC8 | 0xE4..=0xEE, 1..=0x0B, ..] => {
            Request::REFUSAL_LEN
        }
        [unit, ref begun @ ..] => {
            return guard.owed_lengths(Unit(unit), begun).find(|&len| fits(len));
        }
        [] => return None,
    };
    fits(len).then_some(len)
}

/// What is known before the first byte arrives.
pub(crate) struct Framer<'a> {
    pub mode: Mode,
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
        let is_echo = |window: &[u8]| match self.mode {
            Mode::Rtu => window == self.sent,
            // One flipped bit changes a letter's case, and the LRC stays right.
            Mode::Ascii => window.eq_ignore_ascii_case(self.sent),
        };
        received.windows(self.sent.len()).position(is_echo).map(|at| at + self.sent.len())
    }

    /// The first sound frame from `from` on that could answer the request.
    pub fn find(&self, received: &[u8], from: usize) -> Option<Range<usize>> {
        let echo_end = self.echo_end(received);
        let may_be_echo = echo_end.is_none() && !self.line_is_direct;
        let is_answer = |frame: &[u8]| {
            let is_sound = match self.mode {
                Mode::Rtu => rtu::is_sound_reply(frame, self.peer, self.request),
                Mode::Ascii => ascii::message_in(frame).is_some(),
            };
            is_sound
                && !(may_be_echo && self.sent.starts_with(frame))
                && self.request.mismatch(&self.mode.message_in(frame)[1..]).is_none()
        };
        self.beginnings(received, echo_end.max(Some(from)))
            .find(|frame| received.get(frame.clone()).is_some_and(is_answer))
    }

    /// If `bytes` are this unit's reply or refusal, whole but damaged: its length without framing.
    pub fn spoilt_reply_len(&self, bytes: &[u8], guard: &LateReplyGuard) -> Option<usize> {
        let (unit, mut len) = (self.peer.unit, self.request.reply_len());
        let mut header = vec![unit.0, self.request.function()];
        if bytes.len() == self.mode.frame_len(Request::REFUSAL_LEN) {
            header[1] |= 0x80;
            len = Request::REFUSAL_LEN;
        } else if bytes.len() != self.mode.frame_len(len) {
            return None;
        } else if let Request::Read(_) = self.request {
            header.push((len - 2) as u8);
        }
        let has_header = match self.mode {
            Mode::Rtu => bytes.starts_with(&header),
            Mode::Ascii => ascii::begun(bytes).starts_with(&header),
        };
        let is_sound_with = |header: &[u8]| match self.mode {
            Mode::Rtu => rtu::is_sound_with(header, bytes, self.peer),
            Mode::Ascii => ascii::is_sound_with(header, bytes),
        };
        let is_ours = if has_header {
            // The damage may have turned another unit's number into this one's.
            !guard.others(unit).any(|other| is_sound_with(&[other.0]))
        } else {
            // An LRC is too weak to tell whose frame it was.
            self.mode == Mode::Rtu && is_sound_with(&header)
        };
        is_ours.then_some(len)
    }

    /// Something that may yet become the reply began before `offset`, and is not whole.
    pub fn is_arriving(&self, received: &[u8], before: usize) -> bool {
        let mut begun = self.beginnings(received, self.echo_end(received));
        begun.any(|frame| frame.start < before && frame.end > received.len())
    }

    /// A frame of the reply's form has come whole, and was no good.
    pub fn has_spoilt_reply(&self, received: &[u8]) -> bool {
        let echo_end = self.echo_end(received);
        // A damaged echo begins as a reply does, and the reply is then still to come.
        (echo_end.is_some() || self.line_is_direct)
            && self.beginnings(received, echo_end).any(|frame| frame.end <= received.len())
    }

    /// Why `find` found nothing.
    pub fn diagnose(&self, received: &[u8]) -> Failure {
        let echo_end = self.echo_end(received);
        let mut whole = self.beginnings(received, echo_end).filter_map(|frame| received.get(frame));
        if self.mode == Mode::Rtu && whole.any(|frame| rtu::is_swapped(frame, self.peer)) {
            return Failure::SwappedChecksum;
        }
        let rest = &received[echo_end.unwrap_or(0)..];
        let as_rtu = rtu::sound_message(rest, self.peer, self.request);
        let as_ascii = ascii::frames(rest).find_map(|frame| ascii::message_in(&rest[frame]));
        match (self.mode, as_rtu, as_ascii.as_deref()) {
            (Mode::Rtu, Some(message), _) | (Mode::Ascii, _, Some(message)) => {
                self.objection_to(message)
            }
            (Mode::Rtu, None, Some(_)) => Failure::IN_ASCII,
            (Mode::Ascii, Some(_), None) => Failure::IN_RTU,
            _ if ascii::frames(rest).any(|frame| ascii::has_half_an_end(&rest[frame])) => {
                Failure::Mismatch("a right checksum but no CR LF at its end")
            }
            // Drivers that switch off often leave a byte or two on an idle line.
            _ if rest.len() <= 2 => Failure::Timeout(self.peer.timeout),
            _ if self.is_arriving(received, echo_end.unwrap_or(0) + 1) => Failure::CutShort,
            _ => Failure::Checksum,
        }
    }

    /// Why a message whose checksum is right was not taken.
    fn objection_to(&self, message: &[u8]) -> Failure {
        let (unit, reply) = (Unit(message[0]), &message[1..]);
        if unit != self.peer.unit {
            return Failure::OtherUnit(unit);
        }
        let expected = match reply[0] {
            code if code == self.request.function() => self.request.len_of_reply(reply),
            code if code == self.request.function() | 0x80 => Request::REFUSAL_LEN,
            _ => reply.len(),
        };
        match reply.len().cmp(&expected) {
            Ordering::Greater => Failure::TOO_LONG,
            Ordering::Less => Failure::TOO_SHORT,
            Ordering::Equal => self.request.check(reply).err().unwrap_or(Failure::AMBIGUOUS),
        }
    }

    /// Each frame that begins as the reply or a refusal does. It may end beyond what has come.
    fn beginnings(
        &self,
        received: &[u8],
        from: Option<usize>,
    ) -> impl Iterator<Item = Range<usize>> {
        (from.unwrap_or(0)..received.len()).filter_map(move |start| {
            let rest = &received[start..];
            let len = match self.mode {
                Mode::Rtu => self.frame_len_if_ours(rest)?,
                Mode::Ascii => ascii::len_at(rest, |begun| self.frame_len_if_ours(begun))?,
            };
            Some(start..start + len)
        })
    }

    /// How long the frame would be, if a message that begins so can be the reply or a refusal.
    fn frame_len_if_ours(&self, begun: &[u8]) -> Option<usize> {
        let function = self.request.function();
        let is_read = matches!(self.request, Request::Read(_));
        let len = match *begun {
            [unit, ..] if unit != self.peer.unit.0 => return None,
            [_, code, ..] if code == function | 0x80 => Request::REFUSAL_LEN,
            [_, code, ..] if code != function => return None,
            [_, _, count, ..] if is_read && usize::from(count) + 2 != self.request.reply_len() => {
                return None;
            }
            _ => self.request.len_of_reply(begun.get(1..).unwrap_or_default()),
        };
        Some(self.mode.frame_len(len))
    }
}

#[cfg(test)]
mod tests;
