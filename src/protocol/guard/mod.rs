//! The replies that units still owe.
//!
//! A reply names no address, so a late one looks like the answer to any request of the same function
//! and length. But a unit answers in order. Each reply therefore settles the oldest request that it
//! could answer, and all before that one.

use std::time::Duration;

use tokio::time::Instant;

use super::{Failure, Peer, Request};
use crate::model::Unit;

/// How many replies the last process to use a line may have left behind: a request and its retry.
const INHERITED_REPLIES: usize = 2;

/// A reply may wait in the kernel while this process is stalled. It is then no second master's.
const KEPT_AFTER_LAPSING: Duration = Duration::from_secs(60);

/// Oldest first.
#[derive(Debug, Default)]
pub(crate) struct LateReplyGuard(Vec<Owed>);

#[derive(Debug)]
struct Owed {
    unit: Unit,
    /// `None` for whatever an earlier process may have asked.
    request: Option<Request>,
    timeout: Duration,
    lapses: Instant,
    /// Its exchange is still going on.
    is_current: bool,
    /// The unit has probably refused it, and a refusal resembles any reply of its function.
    is_refused: bool,
    /// For an inherited reply: the reply that settled the one before it.
    reply_before: Option<Vec<u8>>,
}

/// Which request a reply answers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Origin {
    /// The current request, or an identical one before it.
    Current,
    /// The current request or another one.
    Ambiguous,
    Earlier,
    /// None that this gateway has sent.
    Unasked,
}

impl Owed {
    /// Its reply could be accepted for `request`.
    fn resembles(&self, request: &Request) -> bool {
        let Some(owed) = &self.request else { return true };
        owed.resembles(request) || (self.is_refused && owed.function() == request.function())
    }

    fn is_same_read(&self, request: &Request) -> bool {
        self.request.as_ref() == Some(request) && !request.is_write()
    }

    fn is_answered_by(&self, reply: &[u8]) -> bool {
        match &self.request {
            None => true,
            Some(owed @ Request::Scatter { .. }) => reply[0] & 0x7F == owed.function(),
            Some(owed) => owed.mismatch(reply).is_none(),
        }
    }
}

impl LateReplyGuard {
    fn owed(&self, unit: Unit, now: Instant) -> impl Iterator<Item = &Owed> {
        self.0.iter().filter(move |owed| owed.unit == unit && owed.lapses > now)
    }

    /// Until when a reply to `request` could be an old one.
    pub fn doubtful_until(&self, unit: Unit, request: &Request, now: Instant) -> Option<Instant> {
        self.owed(unit, now).filter(|owed| owed.resembles(request)).map(|owed| owed.lapses).max()
    }

    /// Until when a reply to `request` could be the answer to another question.
    pub fn confusable_until(&self, unit: Unit, request: &Request, now: Instant) -> Option<Instant> {
        self.owed(unit, now)
            .filter(|owed| owed.resembles(request) && !owed.is_same_read(request))
            .map(|owed| owed.lapses)
            .max()
    }

    pub fn owes_until(&self, unit: Unit, now: Instant) -> Option<Instant> {
        self.owed(unit, now).map(|owed| owed.lapses).max()
    }

    /// The unit may still answer an earlier process.
    pub fn has_inherited(&self, unit: Unit, now: Instant) -> bool {
        self.owed(unit, now).any(|owed| owed.request.is_none())
    }

    /// How many replies an answer to `request` would settle, its own included.
    pub fn settled_by(&self, unit: Unit, request: &Request, now: Instant) -> usize {
        1 + self.owed(unit, now).take_while(|owed| !owed.resembles(request)).count()
    }

    /// How long a reply that begins so would be, for each request of its function that the unit owes.
    /// The frame alone does not say so for a scattered read.
    pub fn owed_lengths(&self, unit: Unit, begun: &[u8]) -> impl Iterator<Item = usize> {
        let requests =
            self.0.iter().filter(move |owed| owed.unit == unit).flat_map(|owed| &owed.request);
        requests
            .filter(|request| begun.first() == Some(&request.function()))
            .map(|request| request.len_of_reply(begun))
    }

    /// The other units that owe a reply.
    pub fn others(&self, unit: Unit) -> impl Iterator<Item = Unit> {
        self.0.iter().map(|owed| owed.unit).filter(move |&other| other != unit)
    }

    /// Another process may have used the line until `now`.
    pub fn inherit(&mut self, peer: &Peer, now: Instant) {
        self.0.retain(|owed| owed.unit != peer.unit || owed.request.is_some());
        for _ in 0..INHERITED_REPLIES {
            self.push(peer, None, now);
        }
    }

    /// The request's last byte leaves at `sent`. It stays owed even if its exchange is cancelled.
    pub fn note_sent(&mut self, peer: &Peer, request: &Request, now: Instant, sent: Instant) {
        self.end_exchange();
        self.0.retain(|owed| owed.lapses + KEPT_AFTER_LAPSING > now);
        self.push(peer, Some(request.clone()), sent);
    }

    fn push(&mut self, peer: &Peer, request: Option<Request>, sent: Instant) {
        self.0.push(Owed {
            unit: peer.unit,
            is_current: request.is_some(),
            request,
            timeout: peer.timeout,
            lapses: sent + peer.timeout + peer.late_reply_window,
            is_refused: false,
            reply_before: None,
        });
    }

    pub fn end_exchange(&mut self) {
        for owed in &mut self.0 {
            owed.is_current = false;
        }
    }

    /// Takes a sound reply, from its function code on.
    pub fn note_reply(&mut self, unit: Unit, reply: &[u8], now: Instant) -> Origin {
        let answers = |owed: &Owed| owed.unit == unit && owed.is_answered_by(reply);
        let fits = |owed: &&Owed| (owed.is_current || owed.lapses > now) && answers(owed);
        let Some(oldest) = self.0.iter().position(|owed| fits(&owed)) else {
            let Some(lapsed) = self.0.iter().position(answers) else { return Origin::Unasked };
            self.settle_through(lapsed);
            return Origin::Earlier;
        };
        let origin = match self.0.iter().filter(fits).find(|owed| owed.is_current) {
            None => Origin::Earlier,
            Some(current) if self.0.iter().filter(fits).all(|o| o.request == current.request) => {
                Origin::Current
            }
            Some(_) => Origin::Ambiguous,
        };
        // A gateway that gives up on a unit may yet pass its reply on.
        if Failure::from_gateway(reply).is_some() {
            return origin;
        }
        // Two probes with the same answer give no sign that the unit is behind.
        let seems_prompt = self.0[oldest].reply_before.as_deref() == Some(reply);
        let was_inherited = self.0[oldest].request.is_none();
        for owed in self.0.iter_mut().filter(|owed| owed.unit == unit) {
            if owed.is_current && origin != Origin::Earlier {
                owed.is_refused = reply[0] & 0x80 != 0;
            }
            if was_inherited && owed.request.is_none() {
                owed.reply_before = Some(reply.into());
            } else if seems_prompt {
                // One quiet timeout is then proof enough.
                owed.lapses = owed.lapses.min(now + owed.timeout);
            }
        }
        self.settle_through(oldest);
        origin
    }

    /// Takes a reply that is known not to answer the current request.
    pub fn note_earlier_reply(&mut self, unit: Unit, reply: &[u8]) {
        let fits = |owed: &Owed| owed.unit == unit && owed.is_answered_by(reply);
        if let Some(oldest) = self.0.iter().position(fits)
            && !self.0[oldest].is_current
            && Failure::from_gateway(reply).is_none()
        {
            self.settle_through(oldest);
        }
    }

    /// Takes a damaged reply, of which only the length is sure.
    pub fn note_spoilt_reply(&mut self, unit: Unit, len: usize) {
        let fits = |owed: &Owed| {
            owed.unit == unit
                && (len == Request::REFUSAL_LEN
                    || owed.request.as_ref().is_none_or(|request| request.reply_len() == len))
        };
        if let Some(oldest) = self.0.iter().position(fits) {
            self.settle_through(oldest);
        }
    }

    fn settle_through(&mut self, last: usize) {
        let (unit, mut index) = (self.0[last].unit, 0);
        self.0.retain(|owed| {
            index += 1;
            owed.unit != unit || index > last + 1
        });
    }
}

#[cfg(test)]
mod tests;
