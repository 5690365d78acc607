//! An RTU or ASCII exchange in time: the silence before it, and the wait for its reply.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::port::Port;
use super::receiver::{LineState, Receiver};
use super::timer::FineTimer;
use super::{Frames, Line};
use crate::protocol::{Exchange, Failure, Peer, Request, Transaction};

/// After bytes that made no sense, more may be on their way through the adapter.
const SETTLING: Duration = Duration::from_millis(20);
const MAX_RECEIVED: usize = 4096;

pub(super) struct SerialLine {
    line: Line,
    timer: FineTimer,
    /// When the line last carried a byte, ours or another's.
    last_byte: Instant,
    unsettled: bool,
    strays: Vec<u8>,
    /// The last one since the request. The network may deliver it again.
    last_datagram: Vec<u8>,
}

impl SerialLine {
    pub fn new(line: Line) -> io::Result<Self> {
        let timer = FineTimer::new()?;
        Ok(Self {
            line,
            timer,
            last_byte: Instant::now(),
            unsettled: false,
            strays: Vec::new(),
            last_datagram: Vec::new(),
        })
    }

    pub async fn await_silence(
        &mut self,
        port: &mut Port,
        state: &mut LineState,
        peer: &Peer,
    ) -> Result<(), Failure> {
        let settling = if self.unsettled { SETTLING } else { Duration::ZERO };
        let silence = self.line.silence().max(peer.silence).max(settling);
        let longest_frame = self.line.time_of(state.mode.longest_frame());
        let patience = Instant::now() + silence + peer.timeout + longest_frame;
        while self.last_byte < patience {
            let silence = silence.max(state.open_frame_pause());
            tokio::select! {
                biased;
                () = self.timer.sleep_until(self.last_byte + silence) => {
                    if !port.receive_waiting(&mut self.strays)? {
                        return Ok(());
                    }
                }
                received = port.receive(&mut self.strays) => received?,
            }
            self.note_strays(port, state);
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
        state.mode.encode(transaction.peer, transaction.request, sent);
        self.last_datagram.clear();
        let now = Instant::now();
        self.last_byte = now + self.line.time_of(sent.len());
        let mut peer = *transaction.peer;
        if port.is_datagram() {
            // The reply's first byte leaves the serial server only with its last.
            peer.timeout +=
                self.line.time_of(state.mode.frame_len(transaction.request.reply_len()));
        }
        let transaction = &Transaction { peer: &peer, ..*transaction };
        let mut receiver = Receiver::new(state, self.line, transaction, sent, now);
        let waited =
            self.send_and_receive(port, &mut receiver, transaction.request, sent, received).await;
        let exchange = receiver.finish(received, Instant::now());
        self.unsettled = exchange.result.is_err() && !received.is_empty();
        waited.map_or_else(Exchange::from, |()| exchange)
    }

    async fn send_and_receive(
        &mut self,
        port: &mut Port,
        receiver: &mut Receiver<'_>,
        request: &Request,
        sent: &[u8],
        received: &mut Vec<u8>,
    ) -> Result<(), Failure> {
        let mut deadline = receiver.first_byte_due();
        timeout_at(deadline, port.send(sent)).await.map_err(|_| port.lost())??;
        while received.len() < MAX_RECEIVED {
            let start = received.len();
            let Ok(read) = timeout_at(deadline, port.receive(received)).await else { break };
            read?;
            // The acknowledgement of such a write is a copy of its echo.
            if self.is_duplicate(port, &received[start..])
                && !matches!(request, Request::WriteOne { .. })
            {
                received.truncate(start);
                continue;
            }
            self.last_byte = Instant::now();
            receiver.cut_heartbeats(received);
            let next = receiver.receive(received, self.last_byte);
            if port.is_datagram() {
                receiver.end_datagram(received, self.last_byte);
            }
            match next {
                Some(later) => deadline = later,
                None => break,
            }
        }
        Ok(())
    }

    /// Accounts for late replies until the port is lost.
    pub async fn listen(&mut self, port: &mut Port, state: &mut LineState) {
        while port.receive(&mut self.strays).await.is_ok() {
            self.note_strays(port, state);
        }
    }

    fn note_strays(&mut self, port: &Port, state: &mut LineState) {
        self.last_byte = Instant::now();
        let strays = std::mem::take(&mut self.strays);
        if !port.is_datagram() {
            state.note_strays(&strays, self.last_byte);
        } else if !self.is_duplicate(port, &strays) {
            state.note_stray_datagram(&strays, self.last_byte);
        }
    }

    /// A duplicate would be taken for the reply to a second master, or to another owed request.
    fn is_duplicate(&mut self, port: &Port, bytes: &[u8]) -> bool {
        port.is_datagram() && std::mem::replace(&mut self.last_datagram, bytes.into()) == bytes
    }
}
