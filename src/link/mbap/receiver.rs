//! What the frames on one Modbus TCP connection mean. It does no I/O and reads no clock.

use tokio::time::Instant;

use super::checksum::PassedChecksums;
use super::framer::{Frame, Framer, LONGEST_FRAME, SHORTEST_FRAME, holds_values};
use crate::link::receiver::LineState;
use crate::model::Unit;
use crate::protocol::{Failure, LateReplyGuard, Origin, Quirks, Reply, Transaction};

const MAX_RECEIVED: usize = 4096;
const SHORTEST_RTU_REPLY: usize = 5;
const OTHER_ID: Failure = Failure::Mismatch("another transaction number");

pub struct Receiver {
    /// Received, and not yet accounted for.
    pub pending: Vec<u8>,
    pub is_in_step: bool,
    /// The last answer has come a second time.
    pub has_had_copy: bool,
    /// Of the last frame that `receive` moved.
    pub last_frame_len: usize,
    /// `pending` is then one datagram, and what is left of it is never joined to the next.
    is_datagram: bool,
    framer: Framer,
    /// The first frame in `pending` began before the request left.
    began_early: bool,
    /// By unit: it has answered under its own number.
    is_named: Box<[bool; 256]>,
    checksums: PassedChecksums,
    /// Why the last frame of this exchange was not its answer.
    passed_over: Option<Failure>,
    /// How many of this exchange's bytes ended in a reply that is known to be another request's.
    explained: usize,
    /// From its unit on. It is kept only where replies lack ids.
    last_answer: Vec<u8>,
}

/// No unit on a serial line has these numbers, so a server that gives one names no unit at all.
fn is_placeholder(unit: Unit) -> bool {
    matches!(unit.0, 0 | 255)
}

impl Receiver {
    pub fn new(quirks: Quirks, is_datagram: bool, last_id: u16) -> Self {
        Self {
            pending: Vec::new(),
            is_in_step: true,
            has_had_copy: false,
            last_frame_len: 0,
            is_datagram,
            framer: Framer::new(quirks, last_id),
            began_early: false,
            is_named: Box::new([false; 256]),
            checksums: PassedChecksums::default(),
            passed_over: None,
            explained: 0,
            last_answer: Vec::new(),
        }
    }

    /// The unit in the header of the last answer, where replies lack ids.
    pub fn answered_as(&self) -> Unit {
        Unit(self.last_answer.first().copied().unwrap_or_default())
    }

    /// Returns the transaction id for the request.
    pub fn begin_exchange(&mut self, unit: Unit, guard: &LateReplyGuard) -> u16 {
        let unfinished = self.framer.find(&self.pending, 0, guard);
        self.began_early = unfinished.is_some();
        self.pending.drain(..unfinished.map_or(self.pending.len(), |frame| frame.start));
        (self.passed_over, self.explained) = (None, 0);
        self.framer.next_id(unit)
    }

    /// Accounts for what has come while no reply was awaited. Returns whether a rival was among
    /// it: a reply of the same unit as the last answer, which nothing asked for, and is no copy.
    pub fn note_strays(&mut self, state: &mut LineState, now: Instant) -> bool {
        let mut has_rival = false;
        while let Some(frame) = self.whole_frame(&state.guard) {
            let reply = &self.pending[frame.reply()];
            if !self.framer.quirks.transaction_id {
                state.guard.note_earlier_reply(frame.unit, reply);
            } else if self.is_datagram
                && self.last_answer == self.pending[frame.reply().start - 1..frame.end]
            {
                // The network has copied it.
            } else if self.note_reply(state, &frame, self.framer.quirks.unit_id, now)
                == Origin::Unasked
                && let [unit, answer @ ..] = &self.last_answer[..]
            {
                has_rival |= *unit == frame.unit.0 && reply != answer;
                self.has_had_copy |= *unit == frame.unit.0 && reply == answer;
            }
            self.pending.drain(..frame.end);
        }
        self.forget_old_bytes();
        has_rival
    }

    /// Goes through what is pending, and moves it to `received`. `None` while the reply is to come.
    pub fn receive(
        &mut self,
        state: &mut LineState,
        received: &mut Vec<u8>,
        transaction: &Transaction<'_>,
        now: Instant,
    ) -> Option<Result<Reply, Failure>> {
        while let Some(frame) = self.whole_frame(&state.guard) {
            if received.len() > MAX_RECEIVED {
                received.clear();
                self.explained = 0;
            }
            received.extend(&self.pending[..frame.end]);
            self.last_frame_len = frame.end - frame.start;
            let result = self.judge(state, &frame, received.len(), transaction, now);
            self.pending.drain(..frame.end);
            match result {
                Some(Err(
                    failure @ (Failure::Mismatch(_) | Failure::OtherUnit(_) | Failure::Header(_)),
                )) => {
                    let heard = [&received[self.explained..], &self.pending].concat();
                    let advice = self.diagnose(&heard, &state.guard, transaction);
                    return Some(Err(advice.unwrap_or(failure)));
                }
                Some(result) => return Some(result),
                None => {}
            }
        }
        if self.is_datagram {
            if self.framer.find(&self.pending, 0, &state.guard).is_some() {
                self.passed_over = Some(Failure::CutShort);
            }
            received.extend(
                &self.pending
                    [..self.pending.len().min(MAX_RECEIVED.saturating_sub(received.len()))],
            );
        }
        self.forget_old_bytes();
        None
    }

    /// Something that may yet become the reply has begun.
    pub fn is_arriving(&self, guard: &LateReplyGuard) -> bool {
        self.framer.find(&self.pending, 0, guard).is_some()
            || self.framer.ends_in_header(&self.pending)
    }

    /// Says why no reply was found in time.
    pub fn give_up(
        &mut self,
        guard: &LateReplyGuard,
        received: &mut Vec<u8>,
        transaction: &Transaction<'_>,
    ) -> Failure {
        let is_cut_short = self.framer.find(&self.pending, 0, guard).is_some();
        // Stray bytes are nothing new from a server that has answered, and explain no silence.
        let is_foreign = !self.framer.has_had_an_answer()
            && received.len() + self.pending.len() >= SHORTEST_RTU_REPLY;
        let has_begun = !self.framer.quirks.transaction_id
            && self.pending.len() < SHORTEST_FRAME
            && self
                .pending
                .first_chunk()
                .is_some_and(|&id| self.framer.is_current(u16::from_be_bytes(id)));
        received.append(&mut self.pending);
        self.is_in_step &= !is_cut_short;
        if is_cut_short || has_begun {
            return Failure::CutShort;
        }
        let otherwise = match is_foreign {
            true => Failure::NO_HEADER,
            false => Failure::Timeout(transaction.peer.timeout),
        };
        let advice = self.diagnose(&received[self.explained..], guard, transaction);
        advice.or(self.passed_over.take()).unwrap_or(otherwise)
    }

    fn whole_frame(&self, guard: &LateReplyGuard) -> Option<Frame> {
        self.framer.find(&self.pending, 0, guard).filter(|frame| frame.end <= self.pending.len())
    }

    fn forget_old_bytes(&mut self) {
        if self.is_datagram {
            self.pending.clear();
        } else if self.pending.len() > MAX_RECEIVED {
            self.pending.drain(..self.pending.len() - LONGEST_FRAME);
        }
    }

    /// `None` if it is not this request's outcome. The exchange has had `so_far` bytes with it.
    fn judge(
        &mut self,
        state: &mut LineState,
        frame: &Frame,
        so_far: usize,
        transaction: &Transaction<'_>,
        now: Instant,
    ) -> Option<Result<Reply, Failure>> {
        let &Transaction { peer, request, is_probe } = transaction;
        let begins_datagram = self.is_datagram && frame.start == 0;
        if !begins_datagram && self.framer.is_overlapped(frame, &self.pending, &state.guard) {
            self.is_in_step = self.is_datagram;
            return Some(Err(Failure::Mismatch("no clear beginning")));
        }
        if std::mem::take(&mut self.began_early) || !self.framer.is_current(frame.id) {
            state.guard.note_earlier_reply(frame.unit, &self.pending[frame.reply()]);
            self.passed_over = Some(OTHER_ID);
            return None;
        }
        if let Err(failure) = self.check_ending(frame) {
            return Some(Err(failure));
        }
        let (quirks, reply) = (self.framer.quirks, &self.pending[frame.reply()]);
        let is_unnamed = quirks.unit_id
            || (self.may_stand_for(peer.unit, frame.unit, reply, quirks)
                && (frame.unit != peer.unit || state.guard.units_are_unnamed));
        // Some gateways to RTU give a late reply the newest id, so the id alone proves nothing.
        let origin = self.note_reply(state, frame, is_unnamed, now);
        let is_unsure =
            origin == Origin::Ambiguous && !is_probe && Failure::from_gateway(reply).is_none();
        if origin == Origin::Earlier || is_unsure {
            (self.passed_over, self.explained) = (Some(Failure::AMBIGUOUS), so_far);
            return None;
        }
        let result = match is_unnamed || frame.unit == peer.unit {
            true => request.check(reply),
            false => Err(Failure::OtherUnit(frame.unit)),
        };
        if result.is_ok() {
            self.framer.note_answer(frame, request);
            self.is_named[usize::from(peer.unit.0)] |= !is_unnamed;
            state.guard.units_are_unnamed |= is_unnamed && matches!(result, Ok(Reply::Done(_)));
            if quirks.transaction_id {
                self.has_had_copy = false;
                self.last_answer.clear();
                self.last_answer.extend([frame.unit.0].iter().chain(reply));
            }
        } else if quirks.transaction_id && origin == Origin::Unasked {
            // With no id to claim it, it may be anybody's, and ours may follow.
            self.passed_over = result.err();
            return None;
        }
        Some(result)
    }

    /// The reply names no unit, and the transaction id says that it is this one's.
    fn may_stand_for(&self, asked: Unit, given: Unit, reply: &[u8], quirks: Quirks) -> bool {
        // A gateway that passes units' numbers on may still sign its own exceptions.
        let is_usual = !self.is_named[usize::from(asked.0)] || reply[0] & 0x80 != 0;
        is_placeholder(given) && !quirks.transaction_id && is_usual
    }

    fn note_reply(
        &self,
        state: &mut LineState,
        frame: &Frame,
        is_unnamed: bool,
        now: Instant,
    ) -> Origin {
        let reply = &self.pending[frame.reply()];
        let origin = match is_unnamed {
            true => state.guard.note_unnamed_reply(reply, now),
            false => state.guard.note_reply(frame.unit, reply, now),
        };
        let is_ours = is_unnamed || self.is_named[usize::from(frame.unit.0)];
        if origin == Origin::Unasked && is_ours && self.framer.quirks.transaction_id {
            state.second_master.note_unasked_reply(frame.unit, now);
        }
        origin
    }

    /// Looks at the bytes that have come after a reply's values.
    fn check_ending(&mut self, frame: &Frame) -> Result<(), Failure> {
        let after = &self.pending[frame.end..];
        if after.is_empty() || !holds_values(&self.pending[frame.reply()]) {
            return Ok(());
        }
        if frame.has_checksum(&self.pending) {
            self.checksums.note_right([after[0], after[1]]);
        } else if after.len() == 2 && self.checksums.note_wrong() {
            return Err(Failure::Checksum);
        } else if !self.framer.has_clear_end(frame, &self.pending) {
            return Err(Failure::Header(Quirks { length: true, ..self.framer.quirks }));
        }
        Ok(())
    }

    /// If these bytes hold the reply but for its header, what is wrong with that.
    fn diagnose(
        &self,
        heard: &[u8],
        guard: &LateReplyGuard,
        transaction: &Transaction<'_>,
    ) -> Option<Failure> {
        let (asked, given_up) = (transaction.peer.unit, self.framer.quirks);
        let (quirks, frame) = given_up.and_wider().find_map(|quirks| {
            let framer = self.framer.with(quirks);
            let next = |frame: &Frame| framer.find(heard, frame.end, guard);
            let answers = |frame: &Frame| {
                let Some(reply) = heard.get(frame.reply()) else { return false };
                let has_unit = quirks.unit_id
                    || frame.unit == asked
                    || self.may_stand_for(asked, frame.unit, reply, quirks);
                has_unit
                    && framer.has_clear_end(frame, heard)
                    && framer.is_current(frame.id)
                    && transaction.request.mismatch(reply).is_none()
            };
            let frame = std::iter::successors(framer.find(heard, 0, guard), next).find(answers)?;
            Some((quirks, frame))
        })?;
        // A field that the device has got right is no quirk of it.
        if quirks == given_up {
            None
        } else if quirks.transaction_id != given_up.transaction_id
            && (self.framer.has_had_an_answer() || self.framer.is_recent(frame.id))
        {
            Some(OTHER_ID)
        } else if quirks.unit_id != given_up.unit_id && self.is_named[usize::from(asked.0)] {
            Some(Failure::OtherUnit(frame.unit))
        } else {
            Some(Failure::Header(quirks))
        }
    }
}
