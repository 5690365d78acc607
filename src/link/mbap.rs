//! A Modbus TCP exchange.
//!
//! tokio-modbus's client has to reconnect after a timeout, and then counts its transactions from 0
//! again. Here a late or doubled reply is simply passed over, so a dead unit behind a gateway does
//! not cost its neighbours their connection, and no number comes twice in a row.

use tokio::time::{Instant, sleep_until, timeout_at};

use super::Frames;
use super::port::Port;
use crate::model::Unit;
use crate::protocol::{
    Exchange, Failure, LateReplyGuard, Origin, Peer, Reply, Request, Transaction,
};

const HEADER_LEN: usize = 6;
/// Odd, so every number comes round; large, so a reply numbered one off matches no request nearby.
const ID_STEP: u16 = 0x0F35;

pub(super) fn encode(transaction: u16, unit: Unit, request: &Request, frame: &mut Vec<u8>) {
    frame.extend([transaction, 0, 1 + request.len() as u16].into_iter().flat_map(u16::to_be_bytes));
    frame.push(unit.0);
    request.encode(frame);
}

/// A whole frame's unit, and its reply from the function code on.
fn split(frame: &[u8]) -> (Unit, &[u8]) {
    (Unit(frame[HEADER_LEN]), &frame[HEADER_LEN + 1..])
}

pub(super) struct Mbap {
    /// Of the last transaction.
    id: u16,
    /// Received, and not yet a whole frame.
    pending: Vec<u8>,
    in_step: bool,
    last_exchange: Instant,
}

impl Mbap {
    pub fn new() -> Self {
        // A gateway may deliver the last connection's reply on this one.
        Self {
            id: fastrand::u16(..),
            pending: Vec::new(),
            in_step: true,
            last_exchange: Instant::now(),
        }
    }

    /// False once the frames' boundaries are in doubt, which only a new connection mends.
    pub fn is_in_step(&self) -> bool {
        self.in_step
    }

    pub async fn await_silence(&self, peer: &Peer) {
        if !peer.silence.is_zero() {
            sleep_until(self.last_exchange + peer.silence).await;
        }
    }

    pub async fn exchange(
        &mut self,
        port: &mut Port,
        guard: &mut LateReplyGuard,
        frames: &mut Frames,
        transaction: &Transaction<'_>,
    ) -> Exchange {
        let &Transaction { peer, request, .. } = transaction;
        self.id = self.id.wrapping_add(ID_STEP);
        encode(self.id, peer.unit, request, &mut frames.sent);
        let began = Instant::now();
        guard.note_sent(peer, request, began, began);
        let mut deadline = began + peer.timeout;
        let first_try = async {
            port.send(&frames.sent).await?;
            self.await_reply(port, guard, &mut frames.received, transaction).await
        };
        let mut result = timeout_at(deadline, first_try).await;
        // The timeout is for the first byte, so a reply that has begun may finish.
        if result.is_err() && !self.pending.is_empty() {
            deadline += peer.timeout;
            let rest = self.await_reply(port, guard, &mut frames.received, transaction);
            result = timeout_at(deadline, rest).await;
        }
        guard.end_exchange();
        let result = result.unwrap_or_else(|_| {
            self.in_step = self.pending.is_empty();
            Err(match frames.received[..] {
                _ if !self.in_step => Failure::CutShort,
                [] => Failure::Timeout(peer.timeout),
                _ if self.has_current_id(&frames.received) => Failure::AMBIGUOUS,
                _ => Failure::Mismatch("another transaction number"),
            })
        });
        self.last_exchange = Instant::now();
        Exchange { response_time: result.is_ok().then(|| self.last_exchange - began), result }
    }

    /// Accounts for late replies until the connection is lost or out of step.
    pub async fn listen(&mut self, port: &mut Port, guard: &mut LateReplyGuard) {
        loop {
            match self.whole_frame() {
                Ok(Some(len)) => {
                    let (unit, reply) = split(&self.pending[..len]);
                    guard.note_earlier_reply(unit, reply);
                    self.pending.drain(..len);
                }
                Ok(None) if port.receive(&mut self.pending).await.is_ok() => {}
                Ok(None) | Err(_) => return,
            }
        }
    }

    async fn await_reply(
        &mut self,
        port: &mut Port,
        guard: &mut LateReplyGuard,
        frame: &mut Vec<u8>,
        transaction: &Transaction<'_>,
    ) -> Result<Reply, Failure> {
        let &Transaction { peer, request, is_probe } = transaction;
        loop {
            let Some(len) = self.whole_frame()? else {
                port.receive(&mut self.pending).await?;
                continue;
            };
            frame.clear();
            frame.extend(self.pending.drain(..len));
            let (unit, reply) = split(frame);
            if !self.has_current_id(frame) {
                guard.note_earlier_reply(unit, reply);
                continue;
            }
            // Some gateways to RTU give a late reply the newest id, so the id alone proves nothing.
            match guard.note_reply(unit, reply, Instant::now()) {
                Origin::Earlier => {}
                Origin::Ambiguous if !is_probe && Failure::from_gateway(reply).is_none() => {}
                _ if unit != peer.unit => return Err(Failure::OtherUnit(unit)),
                _ => return request.check(reply),
            }
        }
    }

    fn has_current_id(&self, frame: &[u8]) -> bool {
        frame.starts_with(&self.id.to_be_bytes())
    }

    /// The length of the first frame, once it is all here.
    fn whole_frame(&mut self) -> Result<Option<usize>, Failure> {
        match self.pending[..] {
            [_, _, 0, 0, 0, len @ 3..=254, ..] => {
                Ok(Some(HEADER_LEN + usize::from(len)).filter(|&len| len <= self.pending.len()))
            }
            [_, _, _, _, _, _, ..] => {
                self.in_step = false;
                Err(Failure::Mismatch("no Modbus TCP header"))
            }
            _ => Ok(None),
        }
    }
}
