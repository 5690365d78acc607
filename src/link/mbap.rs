//! A Modbus TCP exchange.
//!
//! tokio-modbus's client has to reconnect after a timeout, and then counts its transactions from 0
//! again. Here a late or doubled reply is simply passed over, so a dead unit behind a gateway does
//! not cost its neighbours their connection, and no number comes twice in a row.

use tokio::time::{Instant, sleep_until, timeout_at};

use super::Frames;
use super::port::Port;
use crate::model::Unit;
use crate::protocol::{Exchange, Failure, Peer, Reply, Request};

const HEADER_LEN: usize = 6;
/// Odd, so every number comes round; large, so a reply numbered one off matches no request nearby.
const TRANSACTION_STEP: u16 = 0x0F35;

pub(super) fn encode(transaction: u16, unit: Unit, request: &Request, frame: &mut Vec<u8>) {
    frame.extend([transaction, 0, 1 + request.len() as u16].into_iter().flat_map(u16::to_be_bytes));
    frame.push(unit.0);
    request.encode(frame);
}

pub(super) struct Mbap {
    transaction: u16,
    /// Received, and not yet a whole frame.
    pending: Vec<u8>,
    in_step: bool,
    last_exchange: Instant,
}

impl Mbap {
    pub fn new() -> Self {
        // A gateway may deliver the last connection's reply on this one.
        Self {
            transaction: fastrand::u16(..),
            pending: Vec::new(),
            in_step: true,
            last_exchange: Instant::now(),
        }
    }

    /// False once the frames' boundaries are in doubt, which only a new connection mends.
    pub fn is_in_step(&self) -> bool {
        self.in_step
    }

    pub async fn call(
        &mut self,
        port: &mut Port,
        frames: &mut Frames,
        peer: &Peer,
        request: &Request,
    ) -> Exchange {
        if !peer.silence.is_zero() {
            sleep_until(self.last_exchange + peer.silence).await;
        }
        self.transaction = self.transaction.wrapping_add(TRANSACTION_STEP);
        encode(self.transaction, peer.unit, request, &mut frames.sent);
        let began = Instant::now();
        let mut deadline = began + peer.timeout;
        let mut result =
            timeout_at(deadline, self.converse(port, frames, peer, request, true)).await;
        // The timeout is for the first byte, so a reply that has begun may finish.
        if result.is_err() && !self.pending.is_empty() {
            deadline += peer.timeout;
            result = timeout_at(deadline, self.converse(port, frames, peer, request, false)).await;
        }
        let result = result.unwrap_or_else(|_| {
            self.in_step = self.pending.is_empty();
            Err(match () {
                () if !self.in_step => Failure::CutShort,
                () if !frames.received.is_empty() => {
                    Failure::Mismatch("another transaction number")
                }
                () => Failure::Timeout(peer.timeout),
            })
        });
        self.last_exchange = Instant::now();
        Exchange { response_time: result.is_ok().then(|| self.last_exchange - began), result }
    }

    /// Throws late replies away until the connection is lost or out of step.
    pub async fn listen(&mut self, port: &mut Port) {
        while port.receive(&mut self.pending).await.is_ok() {
            loop {
                match self.whole_frame() {
                    Ok(Some(len)) => drop(self.pending.drain(..len)),
                    Ok(None) => break,
                    Err(_) => return,
                }
            }
        }
    }

    async fn converse(
        &mut self,
        port: &mut Port,
        frames: &mut Frames,
        peer: &Peer,
        request: &Request,
        send: bool,
    ) -> Result<Reply, Failure> {
        if send {
            port.send(&frames.sent).await?;
        }
        loop {
            let Some(len) = self.whole_frame()? else {
                port.receive(&mut self.pending).await?;
                continue;
            };
            frames.received.clear();
            frames.received.extend(self.pending.drain(..len));
            match frames.received[..] {
                [high, low, ..] if u16::from_be_bytes([high, low]) != self.transaction => {}
                [_, _, _, _, _, _, unit, ref reply @ ..] if unit == peer.unit.0 => {
                    return request.check(reply);
                }
                _ => return Err(Failure::OtherUnit(Unit(frames.received[HEADER_LEN]))),
            }
        }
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
