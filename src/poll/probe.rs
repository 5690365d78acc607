//! Reads whose values are not used: probes, which show that a unit answers, and fences, which show
//! that it has caught up with the replies that it owes.

use std::time::Duration;

use tokio::time::Instant;

use super::Setup;
use crate::model::Span;
use crate::protocol::{LateReplyGuard, Peer, Request};

/// What may be sent to a unit now.
pub(super) enum Clearance {
    /// The request that was asked about.
    Clear,
    Probe(Request),
    /// Nothing, since any reply could be an old one.
    BlockedUntil(Instant),
}

pub(super) struct Probes {
    peer: Peer,
    short_reads: Vec<Span>,
    last_answered: Option<Span>,
    /// Since the unit last answered.
    sent: usize,
}

impl Probes {
    pub fn new(setup: &Setup, short_reads: Vec<Span>) -> Self {
        Self { peer: setup.peer, short_reads, last_answered: None, sent: 0 }
    }

    /// A poll has read this span.
    pub fn note_readable(&mut self, span: Option<Span>) {
        self.last_answered = span;
    }

    /// Must be told of every request to the unit.
    pub fn note_result(&mut self, _request: &Request, answered: bool) {
        if answered {
            self.sent = 0;
        }
    }

    /// The unit may well refuse or ignore this probe, which is then no fault.
    pub fn is_trial(&self, _probe: &Request) -> bool {
        false
    }

    /// A read to see whether the unit answers.
    pub fn next_probe(&mut self, guard: &LateReplyGuard, now: Instant) -> Clearance {
        self.sent += 1;
        self.short_read(None, now, |probe| guard.confusable_until(self.peer.unit, probe, now))
    }

    /// `is_retry` says that this very request has just failed, and that its reply would still do.
    pub fn clearance(
        &self,
        request: &Request,
        _is_retry: bool,
        guard: &LateReplyGuard,
        now: Instant,
    ) -> Clearance {
        let unit = self.peer.unit;
        let risky_until = match request.is_write() {
            true => guard.owes_until(unit, now),
            false if _is_retry => guard.confusable_until(unit, request, now),
            false => guard.doubtful_until(unit, request, now),
        };
        if risky_until.is_none() {
            return Clearance::Clear;
        }
        self.short_read(risky_until, now, |fence| guard.doubtful_until(unit, fence, now))
    }

    /// The first short read that is not risky. If all are, the device waits, until `latest` at most.
    fn short_read(
        &self,
        latest: Option<Instant>,
        now: Instant,
        risky_until: impl Fn(&Request) -> Option<Instant>,
    ) -> Clearance {
        // Every other probe is a different one, in case the unit ignores the usual one.
        let other =
            self.short_reads.iter().cycle().nth(self.sent / 2 % self.short_reads.len().max(1));
        let first = if self.sent.is_multiple_of(2) { other } else { self.last_answered.as_ref() };
        let mut soonest = latest;
        for &span in first.into_iter().chain(&self.last_answered).chain(&self.short_reads) {
            match risky_until(&Request::Read(span)) {
                None => return Clearance::Probe(Request::Read(span)),
                Some(until) => soonest = Some(soonest.map_or(until, |soonest| soonest.min(until))),
            }
        }
        Clearance::BlockedUntil(soonest.unwrap_or(now + Duration::from_secs(60)))
    }
}
