//! A Modbus TCP exchange in time.
//!
//! tokio-modbus's client has to reconnect after a timeout, and then counts its transactions from 0
//! again. Here a late or doubled reply is simply passed over, so a dead unit behind a gateway does
//! not cost its neighbours their connection, and no number comes twice in a row.

mod checksum;
mod framer;
mod receiver;
#[cfg(test)]
mod tests;

use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::Frames;
use super::framer::checksum;
use super::heartbeat::{BRIEF_WAIT, Heartbeats, Intact};
use super::port::Port;
use super::receiver::LineState;
use super::second_master::ReplyTimes;
use crate::model::Unit;
use crate::protocol::{Exchange, Failure, Peer, Quirks, Reply, Request, Transaction};

use framer::HEADER_LEN;
use receiver::Receiver;

/// A peer that never stops sending must not hold a request up for ever.
const MOST_READS_BEFORE_A_REQUEST: usize = 64;
/// Once for each unit on a connection without ids, to see whether it sends its replies twice.
const FIRST_WAIT_FOR_A_COPY: Duration = Duration::from_millis(100);

pub(super) fn encode(transaction: u16, unit: Unit, request: &Request, frame: &mut Vec<u8>) {
    frame.extend([transaction, 0, 1 + request.len() as u16].into_iter().flat_map(u16::to_be_bytes));
    frame.push(unit.0);
    request.encode(frame);
}

pub(super) struct Mbap {
    receiver: Receiver,
    /// Only its time of arrival, and the late-reply guard, tie a reply to its request.
    lacks_ids: bool,
    tried_for_copies: Vec<Unit>,
    /// The units whose last answer came twice.
    doubling: Vec<Unit>,
    /// How many bytes the last read of an exchange brought.
    last_piece: usize,
    last_exchange: Instant,
}

impl Mbap {
    pub fn new(quirks: Quirks, is_datagram: bool) -> Self {
        Self {
            // A gateway may deliver the last connection's reply on this one.
            receiver: Receiver::new(quirks, is_datagram, fastrand::u16(..)),
            // Over UDP, each request then has a source port of its own instead.
            lacks_ids: quirks.transaction_id && !is_datagram,
            tried_for_copies: Vec::new(),
            doubling: Vec::new(),
            last_piece: 0,
            last_exchange: Instant::now(),
        }
    }

    /// False once the frames' boundaries are in doubt, which only a new connection mends.
    pub fn is_in_step(&self) -> bool {
        self.receiver.is_in_step
    }

    pub async fn await_silence(
        &mut self,
        port: &mut Port,
        state: &mut LineState,
        peer: &Peer,
    ) -> Result<(), Failure> {
        if !peer.silence.is_zero() {
            sleep_until(self.last_exchange + peer.silence).await;
        }
        if self.lacks_ids {
            for _ in 0..MOST_READS_BEFORE_A_REQUEST {
                if !port.receive_waiting(&mut self.receiver.pending)? {
                    break;
                }
            }
        }
        self.receiver.note_strays(state, Instant::now());
        Ok(())
    }

    pub async fn exchange(
        &mut self,
        port: &mut Port,
        state: &mut LineState,
        frames: &mut Frames,
        transaction: &Transaction<'_>,
    ) -> Exchange {
        let &Transaction { peer, request, .. } = transaction;
        let id = self.receiver.begin_exchange(peer.unit, &state.guard);
        encode(id, peer.unit, request, &mut frames.sent);
        let began = Instant::now();
        state.guard.note_sent(peer, request, began, began);
        let mut deadline = began + peer.timeout;
        let first_try = async {
            port.send(&frames.sent).await?;
            self.await_reply(port, state, &mut frames.received, transaction).await
        };
        let mut result = timeout_at(deadline, first_try).await;
        // The timeout is for the first byte, so a reply that has begun may finish.
        if result.is_err() && self.receiver.is_arriving(&state.guard) {
            deadline += peer.timeout;
            let rest = self.await_reply(port, state, &mut frames.received, transaction);
            result = timeout_at(deadline, rest).await;
        }
        state.guard.end_exchange();
        let mut result = result.unwrap_or_else(|_| {
            Err(self.receiver.give_up(&state.guard, &mut frames.received, transaction))
        });
        // A server that hangs up after each reply has still shown what is wrong with its header.
        if let Err(Failure::Lost(_)) = result
            && let advice @ Failure::Header(_) =
                self.receiver.give_up(&state.guard, &mut frames.received, transaction)
        {
            (result, self.receiver.is_in_step) = (Err(advice), false);
        }
        self.last_exchange = Instant::now();
        let time = self.last_exchange - began;
        // A write's acknowledgement is held against the request, byte for byte.
        let is_checked = request.is_write() && matches!(result, Ok(Reply::Done(_)));
        if state.heartbeats.are_expected()
            && result.is_ok()
            && !is_checked
            && !self.is_intact(port, &state.heartbeats, &frames.received, peer).await
        {
            result = Err(Failure::Mismatch("what may be a heartbeat inside it"));
        }
        if self.lacks_ids && result.is_ok() && self.has_rival(port, state, peer, began).await {
            result = Err(Failure::Rival);
        }
        Exchange { response_time: result.is_ok().then_some(time), result }
    }

    /// Accounts for late replies until the connection is lost.
    pub async fn listen(&mut self, port: &mut Port, state: &mut LineState) {
        while port.receive(&mut self.receiver.pending).await.is_ok() {
            self.receiver.note_strays(state, Instant::now());
        }
    }

    async fn await_reply(
        &mut self,
        port: &mut Port,
        state: &mut LineState,
        received: &mut Vec<u8>,
        transaction: &Transaction<'_>,
    ) -> Result<Reply, Failure> {
        loop {
            let before = self.receiver.pending.len();
            port.receive(&mut self.receiver.pending).await?;
            self.last_piece = self.receiver.pending.len() - before;
            if let Some(result) =
                self.receiver.receive(state, received, transaction, Instant::now())
            {
                return result;
            }
        }
    }

    /// Whether the reply with which `received` ends is free of a modem's heartbeats.
    async fn is_intact(
        &mut self,
        port: &mut Port,
        heartbeats: &Heartbeats,
        received: &[u8],
        peer: &Peer,
    ) -> bool {
        let reply = &received[received.len() - self.receiver.last_frame_len..];
        let after = &mut self.receiver.pending;
        let came_in_pieces = self.last_piece < reply.len() + after.len();
        // A gateway that passes the RTU checksum on thereby proves the reply.
        let proof = checksum(&reply[HEADER_LEN - 1..], false);
        loop {
            if after[..] == proof[..1] {
                let _ = timeout(BRIEF_WAIT, port.receive(after)).await;
            }
            if after.starts_with(&proof) {
                return true;
            }
            let bytes = [reply, after].concat();
            match heartbeats.is_intact(&bytes, reply.len(), came_in_pieces, peer.timeout) {
                Intact::Yes => return true,
                Intact::No => return false,
                Intact::UnlessMoreComesWithin(wait) => {
                    match timeout(wait, port.receive(after)).await {
                        Ok(Ok(())) => {}
                        // The rest may have been lost with the call.
                        Ok(Err(_)) => return false,
                        Err(_) => return true,
                    }
                }
            }
        }
    }

    /// A unit that has sent a reply twice may do so again, and the copy would pass for the next
    /// answer. So it is listened to for a while longer, as on an RTU line with a second master.
    async fn has_rival(
        &mut self,
        port: &mut Port,
        state: &mut LineState,
        peer: &Peer,
        began: Instant,
    ) -> bool {
        let (unit, ended) = (self.receiver.answered_as(), self.last_exchange);
        let mut has_rival = self.receiver.note_strays(state, ended);
        // While the unit owes a reply, a copy would pass for that one.
        let is_trial = !self.tried_for_copies.contains(&peer.unit)
            && state.guard.owes_until(peer.unit, ended).is_none();
        self.tried_for_copies.extend(is_trial.then_some(peer.unit));
        let trial = is_trial.then(|| peer.timeout.min(FIRST_WAIT_FOR_A_COPY));
        let Some(wait) = state.second_master.rival_wait(unit, peer.timeout, ended).or(trial) else {
            return has_rival;
        };
        let is_doubling = self.doubling.contains(&peer.unit);
        while !has_rival {
            let is_copy_due = is_doubling && !self.receiver.has_had_copy;
            let due = ended + if is_copy_due { peer.timeout } else { wait };
            let Ok(Ok(())) = timeout_at(due, port.receive(&mut self.receiver.pending)).await else {
                break;
            };
            has_rival = self.receiver.note_strays(state, Instant::now());
        }
        self.doubling.retain(|&doubling| doubling != peer.unit);
        self.doubling.extend(self.receiver.has_had_copy.then_some(peer.unit));
        let times = ReplyTimes { first: ended - began, second: has_rival.then(|| began.elapsed()) };
        state.second_master.note_times(unit, times, Instant::now());
        has_rival
    }
}
