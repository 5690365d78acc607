//! The replies that units still owe.
//!
//! A reply names no address, so a late one looks like the answer to any request of the same function
//! and length. But a unit answers in order. Each reply therefore settles the oldest request that it
//! could answer, and all before that one.

use std::time::Duration;

use tokio::time::Instant;

use super::{Failure, Peer, Request};
use crate::model::Unit;

/// How many replies the last process to use a line is taken to have left behind, a request and its
/// retry, unless these show a `Backlog`.
const INHERITED_REPLIES: usize = 2;

/// A reply may wait in the kernel while this process is stalled. It is then no second master's.
const KEPT_AFTER_LAPSING: Duration = Duration::from_secs(60);

/// A unit's response time varies by this much, beyond a factor of two, without meaning anything.
const JITTER: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
pub(crate) struct LateReplyGuard {
    /// Oldest first.
    owed: Vec<Owed>,
    backlogs: Vec<Backlog>,
    /// Replies do not say which unit they are from. Units do not answer in order among each other,
    /// so nothing but the reply itself, or time, then shows that another unit's is no longer to come.
    pub units_are_unnamed: bool,
}

/// A unit that seems to be working through an earlier process's requests, of which there may be any
/// number. It is asked nothing until it has been quiet for a timeout.
#[derive(Debug)]
struct Backlog {
    unit: Unit,
    timeout: Duration,
    quiet_at: Instant,
    /// Replies that go on beyond this are a second master's.
    lapses: Instant,
}

impl Backlog {
    fn ends(&self) -> Instant {
        self.quiet_at.min(self.lapses)
    }
}

/// The reply that settled the first of a unit's inherited replies.
#[derive(Debug)]
struct FirstReply {
    bytes: Vec<u8>,
    /// From our first request to the unit. `None` if it could not be the answer to the current one.
    response_time: Option<Duration>,
}

#[derive(Debug)]
struct Owed {
    unit: Unit,
    /// `None` for whatever an earlier process may have asked.
    request: Option<Request>,
    timeout: Duration,
    sent: Instant,
    lapses: Instant,
    /// Its exchange is still going on.
    is_current: bool,
    /// The unit has probably refused it, and a refusal resembles any reply of its function.
    is_refused: bool,
    /// For an inherited reply: the reply that settled the one before it.
    reply_before: Option<FirstReply>,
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
    fn owed_by(&self, unit: Unit, now: Instant) -> impl Iterator<Item = &Owed> {
        self.owed.iter().filter(move |owed| owed.unit == unit && owed.lapses > now)
    }

    /// Until when a reply to `request` could be an old one.
    pub fn doubtful_until(&self, unit: Unit, request: &Request, now: Instant) -> Option<Instant> {
        self.owed_by(unit, now).filter(|owed| owed.resembles(request)).map(|owed| owed.lapses).max()
    }

    /// Until when a reply to `request` could be the answer to another question.
    pub fn confusable_until(&self, unit: Unit, request: &Request, now: Instant) -> Option<Instant> {
        self.owed_by(unit, now)
            .filter(|owed| owed.resembles(request) && !owed.is_same_read(request))
            .map(|owed| owed.lapses)
            .max()
            .max(self.held_until(unit, request, now))
    }

    /// Until when `request` must not be sent even as a probe, since no answer would end the doubt.
    pub fn held_until(&self, unit: Unit, request: &Request, now: Instant) -> Option<Instant> {
        let backlog =
            self.backlogs.iter().filter(|backlog| backlog.unit == unit).map(Backlog::ends);
        let could_pass =
            |owed: &&Owed| self.units_are_unnamed && owed.unit != unit && owed.resembles(request);
        let of_others = self.owed.iter().filter(could_pass).map(|owed| owed.lapses);
        backlog.chain(of_others).filter(|&until| until > now).max()
    }

    pub fn owes_until(&self, unit: Unit, now: Instant) -> Option<Instant> {
        self.owed_by(unit, now).map(|owed| owed.lapses).max()
    }

    /// The unit may still answer an earlier process.
    pub fn has_inherited(&self, unit: Unit, now: Instant) -> bool {
        self.owed_by(unit, now).any(|owed| owed.request.is_none())
    }

    /// How many replies an answer to `request` would settle, its own included.
    pub fn settled_by(&self, unit: Unit, request: &Request, now: Instant) -> usize {
        1 + self.owed_by(unit, now).take_while(|owed| !owed.resembles(request)).count()
    }

    /// How long a reply that begins so would be, for each request of its function that the unit owes.
    /// The frame alone does not say so for a scattered read.
    pub fn owed_lengths(&self, unit: Unit, begun: &[u8]) -> impl Iterator<Item = usize> {
        let requests =
            self.owed.iter().filter(move |owed| owed.unit == unit).flat_map(|owed| &owed.request);
        requests
            .filter(|request| begun.first() == Some(&request.function()))
            .map(|request| request.len_of_reply(begun))
    }

    /// How long a reply that begins so would be, if this unit owes one, or any unit for `None`.
    pub fn expected_len(&self, unit: Option<Unit>, begun: &[u8]) -> Option<usize> {
        let owed = self.owed.iter().rev().filter(|owed| unit.is_none_or(|unit| unit == owed.unit));
        owed.flat_map(|owed| &owed.request).find_map(|request| request.len_if_answered_by(begun))
    }

    /// The other units that owe a reply.
    pub fn others(&self, unit: Unit) -> impl Iterator<Item = Unit> {
        self.owed.iter().map(|owed| owed.unit).filter(move |&other| other != unit)
    }

    /// Another process may have used the line until `now`.
    pub fn inherit(&mut self, peer: &Peer, now: Instant) {
        self.owed.retain(|owed| owed.unit != peer.unit || owed.request.is_some());
        for _ in 0..INHERITED_REPLIES {
            self.push(peer, None, now);
        }
    }

    /// The request's last byte leaves at `sent`. It stays owed even if its exchange is cancelled.
    pub fn note_sent(&mut self, peer: &Peer, request: &Request, now: Instant, sent: Instant) {
        self.end_exchange();
        self.owed.retain(|owed| owed.lapses + KEPT_AFTER_LAPSING > now);
        self.backlogs.retain(|backlog| backlog.ends() > now);
        self.push(peer, Some(request.clone()), sent);
    }

    fn push(&mut self, peer: &Peer, request: Option<Request>, sent: Instant) {
        self.owed.push(Owed {
            unit: peer.unit,
            is_current: request.is_some(),
            request,
            timeout: peer.timeout,
            sent,
            lapses: sent + peer.timeout + peer.late_reply_window,
            is_refused: false,
            reply_before: None,
        });
    }

    pub fn end_exchange(&mut self) {
        for owed in &mut self.owed {
            owed.is_current = false;
        }
    }

    /// Takes a sound reply, from its function code on.
    pub fn note_reply(&mut self, unit: Unit, reply: &[u8], now: Instant) -> Origin {
        let backlog = self.backlogs.iter_mut().find(|it| it.unit == unit && it.ends() > now);
        let is_behind = backlog.map(|backlog| backlog.quiet_at = now + backlog.timeout).is_some();
        let answers = |owed: &Owed| owed.unit == unit && owed.is_answered_by(reply);
        let fits = |owed: &&Owed| (owed.is_current || owed.lapses > now) && answers(owed);
        let Some(oldest) = self.owed.iter().position(|owed| fits(&owed)) else {
            let Some(lapsed) = self.owed.iter().position(answers) else {
                return if is_behind { Origin::Earlier } else { Origin::Unasked };
            };
            self.settle_through(lapsed);
            return Origin::Earlier;
        };
        let origin = match self.owed.iter().filter(fits).find(|owed| owed.is_current) {
            None => Origin::Earlier,
            Some(current)
                if self.owed.iter().filter(fits).all(|o| o.request == current.request) =>
            {
                Origin::Current
            }
            Some(_) => Origin::Ambiguous,
        };
        // A gateway that gives up on a unit may yet pass its reply on.
        if Failure::from_gateway(reply).is_some() {
            return origin;
        }
        if origin != Origin::Earlier {
            for owed in self.owed.iter_mut().filter(|owed| owed.unit == unit && owed.is_current) {
                owed.is_refused = reply[0] & 0x80 != 0;
            }
        }
        if self.owed[oldest].request.is_none() {
            self.note_inherited_reply(oldest, reply, now);
        }
        self.settle_through(oldest);
        origin
    }

    /// Looks for signs that the unit owes an earlier process more than was allowed for. A unit that
    /// is not behind gives two like probes the same answer, and takes about as long over each.
    fn note_inherited_reply(&mut self, settled: usize, reply: &[u8], now: Instant) {
        let Owed { unit, timeout, lapses, .. } = self.owed[settled];
        let first = self.owed[settled].reply_before.take();
        let probe = self.owed.iter().find(|owed| owed.is_current && owed.unit == unit);
        let probe = probe.filter(|probe| probe.is_answered_by(reply));
        let response_time = probe.map(|probe| now.saturating_duration_since(probe.sent));
        let Some(first) = first else {
            let oldest = self.owed.iter().find(|owed| owed.unit == unit && owed.request.is_some());
            let waited = oldest.map(|probe| now.saturating_duration_since(probe.sent));
            let first =
                FirstReply { bytes: reply.into(), response_time: response_time.and(waited) };
            let mut later = self.owed[settled + 1..].iter_mut();
            if let Some(next) = later.find(|owed| owed.unit == unit && owed.request.is_none()) {
                next.reply_before = Some(first);
            }
            return;
        };
        let is_same = first.bytes == reply;
        // One quiet timeout then shows that these two were the probes' answers. It shows nothing of
        // any further request, which has already been late.
        let is_probe =
            |owed: &Owed| owed.unit == unit && owed.request.is_some() && owed.is_answered_by(reply);
        if is_same && self.owed.iter().filter(|owed| is_probe(owed)).count() <= INHERITED_REPLIES {
            for owed in self.owed.iter_mut().filter(|owed| is_probe(owed)) {
                owed.lapses = owed.lapses.min(now + owed.timeout);
            }
        }
        let times = first.response_time.zip(response_time);
        if !is_same || times.is_none_or(|(first, second)| first > timeout.min(2 * second + JITTER))
        {
            let (quiet_at, lapses) = (now + timeout, lapses + timeout);
            self.backlogs.push(Backlog { unit, timeout, quiet_at, lapses });
        }
    }

    /// Takes a sound reply that may be any unit's. It settles nothing if several could have sent it.
    pub fn note_unnamed_reply(&mut self, reply: &[u8], now: Instant) -> Origin {
        let answered = || self.owed.iter().filter(|owed| owed.is_answered_by(reply));
        let awaited = || answered().filter(|owed| owed.is_current || owed.lapses > now);
        let likeliest = awaited().chain(answered()).map(|owed| owed.unit).next();
        let behind = self.backlogs.first().map(|backlog| backlog.unit);
        let Some(unit) = likeliest.or(behind) else { return Origin::Unasked };
        if awaited().all(|owed| owed.unit == unit) {
            self.note_reply(unit, reply, now)
        } else if awaited().any(|owed| owed.is_current) {
            Origin::Ambiguous
        } else {
            Origin::Earlier
        }
    }

    /// Takes a reply that is known not to answer the current request.
    pub fn note_earlier_reply(&mut self, unit: Unit, reply: &[u8]) {
        let fits = |owed: &Owed| owed.unit == unit && owed.is_answered_by(reply);
        if let Some(oldest) = self.owed.iter().position(fits)
            && !self.owed[oldest].is_current
            && !self.units_are_unnamed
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
        // Inherited replies have to be seen whole, to tell whether more of them will follow.
        if let Some(oldest) = self.owed.iter().position(fits)
            && self.owed[oldest].request.is_some()
        {
            self.settle_through(oldest);
        }
    }

    fn settle_through(&mut self, last: usize) {
        let (unit, mut index) = (self.owed[last].unit, 0);
        self.owed.retain(|owed| {
            index += 1;
            owed.unit != unit || index > last + 1
        });
    }
}

#[cfg(test)]
mod tests;
