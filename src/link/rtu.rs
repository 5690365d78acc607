//! An RTU exchange in time: the silence before it, the wait for its reply, and what stays owed.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::framer::{Found, Framer, encode};
use super::port::Port;
use super::timer::FineTimer;
use super::{Frames, Line};
use crate::protocol::{Exchange, Failure, LateReplyGuard, Peer, Request};

/// The longest pause inside a reply. Adapters and networks deliver one in pieces.
const PIECE_GAP: Duration = Duration::from_millis(150);
/// After bytes that made no sense, more may be on their way through the adapter.
const SETTLING: Duration = Duration::from_millis(20);
/// An adapter that has echoed is believed to have stopped only after this many plain replies.
const PLAIN_REPLIES_TO_FORGET_ECHO: u8 = 16;
const MAX_RECEIVED: usize = 4096;

pub(super) struct Rtu {
    line: Line,
    timer: FineTimer,
    /// When the line last carried a byte, ours or another's.
    last_byte: Instant,
    unsettled: bool,
    /// Plain replies still to be seen before the line counts as free of echo.
    echo_doubt: u8,
    scrap: Vec<u8>,
}

impl Rtu {
    pub fn new(line: Line) -> io::Result<Self> {
        let timer = FineTimer::new()?;
        Ok(Self {
            line,
            timer,
            last_byte: Instant::now(),
            unsettled: false,
            echo_doubt: 1,
            scrap: Vec::new(),
        })
    }

    pub async fn call(
        &mut self,
        port: &mut Port,
        guard: &mut LateReplyGuard,
        frames: &mut Frames,
        peer: &Peer,
        request: &Request,
    ) -> Exchange {
        if guard.confusable_until(peer.unit, request, Instant::now()).is_some() {
            return Failure::Owed.into();
        }
        if let Err(failure) = self.await_silence(port, peer).await {
            return failure.into();
        }
        encode(peer, request, &mut frames.sent);
        let began = Instant::now();
        let owed_before = guard.owes_until(peer.unit, began).is_some();
        let framer = Framer {
            peer,
            request,
            sent: &frames.sent,
            line_is_direct: self.echo_doubt == 0,
            distrust_refusals: guard.refusal_is_ambiguous(peer.unit, request, began),
        };
        let request_end = began + self.line.time_of(frames.sent.len());
        let mut entry = Entry { guard, peer, request, began, answered: false };
        let found =
            self.converse(port, &framer, &mut frames.received, request_end, owed_before).await;
        entry.answered = found.is_ok();
        self.unsettled = found.is_err() && !frames.received.is_empty();
        let found = match found {
            Ok(found) => found,
            Err(failure) => return failure.into(),
        };
        self.note_echo(&framer, &frames.received, &found);
        let reply_start = self.last_byte - self.line.time_of(found.len);
        let response_time =
            (!owed_before).then(|| reply_start.saturating_duration_since(request_end));
        Exchange { result: found.result, response_time }
    }

    /// Throws stray bytes away until the port is lost.
    pub async fn listen(&mut self, port: &mut Port) {
        while self.take_strays(port).await.is_ok() {}
    }

    async fn take_strays(&mut self, port: &mut Port) -> Result<(), Failure> {
        self.scrap.clear();
        port.receive(&mut self.scrap).await?;
        self.last_byte = Instant::now();
        Ok(())
    }

    async fn await_silence(&mut self, port: &mut Port, peer: &Peer) -> Result<(), Failure> {
        let silence = self.line.silence().max(peer.silence).max(if self.unsettled {
            SETTLING
        } else {
            Duration::ZERO
        });
        let patience = Instant::now() + silence + peer.timeout + self.line.time_of(256);
        while self.last_byte < patience {
            self.scrap.clear();
            tokio::select! {
                () = self.timer.sleep_until(self.last_byte + silence) => {
                    if !port.discard_waiting()? {
                        return Ok(());
                    }
                }
                strays = port.receive(&mut self.scrap) => strays?,
            }
            self.last_byte = Instant::now();
        }
        Err(Failure::Noise)
    }

    async fn converse(
        &mut self,
        port: &mut Port,
        framer: &Framer<'_>,
        received: &mut Vec<u8>,
        request_end: Instant,
        owed_before: bool,
    ) -> Result<Found, Failure> {
        let first_byte_due = request_end + framer.peer.timeout;
        self.last_byte = request_end;
        timeout_at(first_byte_due, port.send(framer.sent)).await.map_err(|_| port.lost())??;
        let (mut deadline, mut came_in_time) = (first_byte_due, 0);
        while received.len() < MAX_RECEIVED {
            let Ok(read) = timeout_at(deadline, port.receive(received)).await else { break };
            read?;
            self.last_byte = Instant::now();
            if let Some(found) = framer.find(received) {
                return Ok(found);
            }
            if came_in_time == 0 || self.last_byte <= first_byte_due {
                came_in_time = received.len();
            }
            let next_piece_due = self.last_byte + PIECE_GAP + self.line.time_of(64);
            deadline = match (
                framer.has_spoilt_reply(received) && !owed_before,
                framer.is_arriving(received, came_in_time),
            ) {
                (true, true) => next_piece_due,
                (true, false) => first_byte_due.min(self.last_byte + PIECE_GAP),
                (false, true) => first_byte_due.max(next_piece_due),
                (false, false) => first_byte_due,
            };
        }
        Err(framer.diagnose(received))
    }

    fn note_echo(&mut self, framer: &Framer, received: &[u8], found: &Found) {
        if framer.echo_end(received).is_some() {
            self.echo_doubt = PLAIN_REPLIES_TO_FORGET_ECHO;
        } else if found.offset < framer.sent.len() {
            self.echo_doubt = self.echo_doubt.saturating_sub(1);
        }
    }
}

/// Enters a request in the ledger however its exchange ends, even if it is cancelled.
struct Entry<'a> {
    guard: &'a mut LateReplyGuard,
    peer: &'a Peer,
    request: &'a Request,
    began: Instant,
    answered: bool,
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        // A spoilt reply ends the wait early, but the true one may be as late as any.
        let waited_until = Instant::now().max(self.began + self.peer.timeout);
        let lapses = waited_until + self.peer.late_reply_window;
        self.guard.record(self.peer.unit, self.request, self.answered, self.began, lapses);
    }
}
