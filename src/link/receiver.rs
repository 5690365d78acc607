//! What the bytes on an RTU or ASCII line mean, and how long to wait for more. It does no I/O and reads no clock.

use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use super::Line;
use super::echo::Echo;
use super::framer::{Framer, Mode, ascii};
use super::heartbeat::Heartbeats;
use super::second_master::{ReplyTimes, SecondMaster};
use crate::model::Unit;
use crate::protocol::{Exchange, Failure, LateReplyGuard, Origin, Request, Transaction};

/// After a damaged reply, a sound one may still begin for this long.
const AFTER_SPOILT_REPLY: Duration = Duration::from_millis(150);
/// All the pauses inside a reply together. ASCII's would otherwise let one hold the bus for minutes.
const LONGEST_PAUSES: Duration = Duration::from_secs(30);

/// What is known of a line. It outlives the port, because a late reply may arrive on the next one.
#[derive(Default)]
pub(crate) struct LineState {
    pub guard: LateReplyGuard,
    pub(super) mode: Mode,
    pub(super) echo: Echo,
    pub(super) second_master: SecondMaster,
    pub(super) heartbeats: Heartbeats,
    /// Heard between exchanges, and perhaps the start of a frame.
    strays: Vec<u8>,
}

impl LineState {
    /// Takes bytes that came while no reply was awaited.
    pub fn note_strays(&mut self, bytes: &[u8], now: Instant) {
        let mut strays = std::mem::take(&mut self.strays);
        strays.extend(bytes);
        let used = self.note_frames(&strays, now);
        strays.drain(..used.max(strays.len().saturating_sub(self.mode.longest_frame())));
        self.strays = strays;
    }

    /// The same for a datagram, whose bytes join no others.
    pub(super) fn note_stray_datagram(&mut self, datagram: &[u8], now: Instant) {
        self.note_frames(datagram, now);
    }

    /// How long the line must be quiet to show that no unit is in the middle of a frame.
    pub(super) fn open_frame_pause(&self) -> Duration {
        let is_open = self.mode == Mode::Ascii && ascii::ends_inside_frame(&self.strays);
        if is_open { self.mode.longest_pause() } else { Duration::ZERO }
    }

    /// Accounts for each sound frame, and returns where the last one ends.
    fn note_frames(&mut self, bytes: &[u8], now: Instant) -> usize {
        let mut used = 0;
        while let Some(frame) = self.mode.find_any(&bytes[used..], &self.guard) {
            self.note_frame(&bytes[used..][frame.clone()], now);
            used += frame.end;
        }
        used
    }

    fn note_frame(&mut self, frame: &[u8], now: Instant) -> Origin {
        let message = self.mode.message_in(frame);
        let unit = Unit(message[0]);
        let origin = self.guard.note_reply(unit, &message[1..], now);
        if origin == Origin::Unasked {
            self.second_master.note_unasked_reply(unit, now);
        }
        origin
    }
}

/// The wait for one request's reply.
pub(crate) struct Receiver<'a> {
    state: &'a mut LineState,
    line: Line,
    framer: Framer<'a>,
    is_probe: bool,
    request_end: Instant,
    /// The unit owed a reply already, so what comes may be that one.
    owed_before: bool,
    /// The bytes before this are accounted for.
    used: usize,
    /// How many bytes came before the timeout.
    came_in_time: usize,
    /// A datagram has ended with bytes that were no frame.
    has_fragment: bool,
    answer: Option<Answer>,
}

struct Answer {
    frame: Range<usize>,
    ended: Instant,
    times: ReplyTimes,
    has_rival: bool,
}

impl<'a> Receiver<'a> {
    /// `sent` begins to leave `now`.
    pub fn new(
        state: &'a mut LineState,
        line: Line,
        transaction: &Transaction<'a>,
        sent: &'a [u8],
        now: Instant,
    ) -> Self {
        let &Transaction { peer, request, is_probe } = transaction;
        let request_end = now + line.time_of(sent.len());
        let owed_before = state.guard.owes_until(peer.unit, now).is_some();
        state.guard.note_sent(peer, request, now, request_end);
        state.strays.clear();
        let (mode, line_is_direct) = (state.mode, state.echo.is_ruled_out());
        let framer = Framer { mode, peer, request, sent, line_is_direct };
        Self {
            state,
            line,
            framer,
            is_probe,
            request_end,
            owed_before,
            used: 0,
            came_in_time: 0,
            has_fragment: false,
            answer: None,
        }
    }

    pub fn first_byte_due(&self) -> Instant {
        self.request_end + self.framer.peer.timeout
    }

    /// Takes a modem's heartbeats out of the reply, once its checksum shows where they are.
    pub fn cut_heartbeats(&self, received: &mut Vec<u8>) {
        let find = |bytes: &[u8]| self.framer.find(bytes, self.used);
        self.state.heartbeats.cut_out(received, self.used, find);
    }

    /// Takes all that has come so far. Returns until when to wait for more, if at all.
    pub fn receive(&mut self, received: &[u8], now: Instant) -> Option<Instant> {
        while let Some(frame) = self.framer.find(received, self.used) {
            self.note_other_frames(&received[..frame.start], received, now);
            self.note_candidate(received, frame, now);
        }
        let mode = self.framer.mode;
        let end_due =
            self.first_byte_due() + self.line.time_of(mode.longest_frame()) + LONGEST_PAUSES;
        let next_piece_due = end_due.min(now + mode.longest_pause() + self.line.time_of(64));
        if let Some(Answer { ended, has_rival, .. }) = self.answer {
            let peer = self.framer.peer;
            let wait = self.state.second_master.rival_wait(peer.unit, peer.timeout, now);
            let rival_due = ended + wait.filter(|_| !has_rival)?;
            let rest = &received[self.used..];
            if now <= rival_due {
                self.came_in_time = received.len();
            }
            let is_arriving =
                self.framer.is_arriving(rest, self.came_in_time.saturating_sub(self.used));
            return Some(if is_arriving { rival_due.max(next_piece_due) } else { rival_due });
        }
        let first_byte_due = self.first_byte_due();
        if self.came_in_time == 0 || now <= first_byte_due {
            self.came_in_time = received.len();
        }
        let is_spoilt = self.framer.has_spoilt_reply(received) && !self.owed_before;
        Some(match (is_spoilt, self.framer.is_arriving(received, self.came_in_time)) {
            (true, true) => next_piece_due,
            (true, false) => first_byte_due.min(now + AFTER_SPOILT_REPLY),
            (false, true) => first_byte_due.max(next_piece_due),
            (false, false) => first_byte_due,
        })
    }

    /// Follows `receive` when a datagram has ended, so that no frame spans two of them.
    pub fn end_datagram(&mut self, received: &[u8], now: Instant) {
        self.note_other_frames(received, received, now);
        self.has_fragment |= self.used < received.len();
        self.used = received.len();
    }

    /// Accounts for the frames in `part`, the first bytes of `received`, other than the echo.
    fn note_other_frames(&mut self, part: &[u8], received: &[u8], now: Instant) {
        if let Some(echo_end) = self.framer.echo_end(received).filter(|&end| end > self.used) {
            let echo_start = (echo_end - self.framer.sent.len()).max(self.used);
            // What came before the request had left cannot be its answer.
            self.state.note_frames(&received[self.used..echo_start], now);
            self.used = echo_end;
        }
        self.used += self.state.note_frames(&part[self.used..], now);
    }

    fn note_candidate(&mut self, received: &[u8], frame: Range<usize>, now: Instant) {
        let origin = self.state.note_frame(&received[frame.clone()], now);
        let began = now - self.line.time_of(frame.len());
        let time = began.saturating_duration_since(self.request_end);
        if let Some(answer) = &mut self.answer {
            if origin == Origin::Unasked
                && received[answer.frame.clone()] != received[frame.clone()]
            {
                (answer.has_rival, answer.times.second) = (true, Some(time));
            }
        } else if origin == Origin::Current || (origin == Origin::Ambiguous && self.is_probe) {
            if self.framer.echo_end(received).is_none() {
                self.state.echo.note_reply(self.framer.sent, &received[self.used..frame.start]);
            }
            let times = ReplyTimes { first: time, second: None };
            self.answer =
                Some(Answer { frame: frame.clone(), ended: now, times, has_rival: false });
        }
        self.used = frame.end;
    }

    pub fn finish(mut self, received: &[u8], now: Instant) -> Exchange {
        // One copy of such a write may as well be its acknowledgement.
        let is_sure =
            self.answer.is_some() || !matches!(self.framer.request, Request::WriteOne { .. });
        if is_sure && self.framer.echo_end(received).is_some() {
            self.state.echo.note_echo();
        }
        let Some(answer) = self.answer.take() else { return self.fail(received, now).into() };
        self.state.guard.end_exchange();
        self.state.note_strays(&received[self.used..], now);
        self.state.second_master.note_times(self.framer.peer.unit, answer.times, now);
        if answer.has_rival {
            return Failure::Rival.into();
        }
        let message = self.framer.mode.message_in(&received[answer.frame]);
        Exchange {
            result: self.framer.request.check(&message[1..]),
            response_time: (!self.owed_before).then_some(answer.times.first),
        }
    }

    fn fail(mut self, received: &[u8], now: Instant) -> Failure {
        self.note_other_frames(received, received, now);
        let (peer, rest) = (self.framer.peer, &received[self.used..]);
        // A damaged echo, or a damaged reply to another master, shows nothing.
        let can_be_only_ours = (self.framer.line_is_direct
            || self.framer.echo_end(received).is_some())
            && self.state.second_master.rival_wait(peer.unit, peer.timeout, now).is_none();
        match self.framer.spoilt_reply_len(rest, &self.state.guard) {
            Some(len) if can_be_only_ours => self.state.guard.note_spoilt_reply(peer.unit, len),
            _ => self.state.strays.extend(rest),
        }
        self.state.guard.end_exchange();
        match self.framer.diagnose(received) {
            Failure::AMBIGUOUS if self.has_fragment => Failure::SPLIT,
            failure @ (Failure::TOO_LONG | Failure::TOO_SHORT) => {
                // It answers no request, but it came in place of ours, so it shows no second master.
                self.state.second_master.unreported.take_if(|unit| *unit == peer.unit);
                failure
            }
            failure => failure,
        }
    }
}

#[cfg(test)]
mod tests;
