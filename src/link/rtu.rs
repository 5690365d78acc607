//! An RTU exchange in time: the silence before it, and the wait for its reply.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::framer::encode;
use super::port::Port;
use super::receiver::{LineState, Receiver};
use super::timer::FineTimer;
use super::{Frames, Line};
use crate::protocol::{Exchange, Failure, Peer, Transaction};

/// After bytes that made no sense, more may be on their way through the adapter.
const SETTLING: Duration = Duration::from_millis(20);
const MAX_RECEIVED: usize = 4096;

pub(super) struct Rtu {
    line: Line,
    timer: FineTimer,
    /// When the line last carried a byte, ours or another's.
    last_byte: Instant,
    unsettled: bool,
    strays: Vec<u8>,
}

impl Rtu {
    pub fn new(line: Line) -> io::Result<Self> {
        let timer = FineTimer::new()?;
        Ok(Self { line, timer, last_byte: Instant::now(), unsettled: false, strays: Vec::new() })
    }

    pub async fn await_silence(
        &mut self,
        port: &mut Port,
        state: &mut LineState,
        peer: &Peer,
    ) -> Result<(), Failure> {
        let settling = if self.unsettled { SETTLING } else { Duration::ZERO };
        let silence = self.line.silence().max(peer.silence).max(settling);
        let patience = Instant::now() + silence + peer.timeout + self.line.time_of(256);
        while self.last_byte < patience {
            tokio::select! {
                biased;
                () = self.timer.sleep_until(self.last_byte + silence) => {
                    if !port.receive_waiting(&mut self.strays)? {
                        return Ok(());
                    }
                }
                received = port.receive(&mut self.strays) => received?,
            }
            self.note_strays(state);
        }
        Err(Failure::Noise)
    }

    pub async fn exchange(
        &mut self,
        port: &mut Port,
        state: &mut LineState,
        frames: &mut Frames,
        transaction: &Transaction<'_>,
    ) -> Exchange {
        let Frames { sent, received } = frames;
        encode(transaction.peer, transaction.request, sent);
        let now = Instant::now();
        self.last_byte = now + self.line.time_of(sent.len());
        let mut receiver = Receiver::new(state, self.line, transaction, sent, now);
        let waited = self.send_and_receive(port, &mut receiver, sent, received).await;
        let exchange = receiver.finish(received, Instant::now());
        self.unsettled = exchange.result.is_err() && !received.is_empty();
        waited.map_or_else(Exchange::from, |()| exchange)
    }

    async fn send_and_receive(
        &mut self,
        port: &mut Port,
        receiver: &mut Receiver<'_>,
        sent: &[u8],
        received: &mut Vec<u8>,
    ) -> Result<(), Failure> {
        let mut deadline = receiver.first_byte_due();
        timeout_at(deadline, port.send(sent)).await.map_err(|_| port.lost())??;
        while received.len() < MAX_RECEIVED {
            let Ok(read) = timeout_at(deadline, port.receive(received)).await else { break };
            read?;
            self.last_byte = Instant::now();
            receiver.cut_heartbeats(received);
            match receiver.receive(received, self.last_byte) {
                Some(later) => deadline = later,
                None => break,
            }
        }
        Ok(())
    }

    /// Accounts for late replies until the port is lost.
    pub async fn listen(&mut self, port: &mut Port, state: &mut LineState) {
        while port.receive(&mut self.strays).await.is_ok() {
            self.note_strays(state);
        }
    }

    fn note_strays(&mut self, state: &mut LineState) {
        self.last_byte = Instant::now();
        state.note_strays(&self.strays, self.last_byte);
        self.strays.clear();
    }
}
