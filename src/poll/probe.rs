//! Reads whose values are not used. A probe shows that a unit answers. Sent as a fence, it also shows
//! that the unit has caught up with the replies that it owed.

use std::time::Duration;

use tokio::time::Instant;

use super::Setup;
use crate::model::{Span, Table, Unit};
use crate::protocol::{LateReplyGuard, Request};

/// A late reply may free a blocked unit at any time.
const BLOCKED_CHECK: Duration = Duration::from_millis(100);
const NOTHING_TO_ASK_PAUSE: Duration = Duration::from_secs(60);
/// A unit that ignores another function this often in a row is taken not to know it.
const TRIAL_PATIENCE: u8 = 3;
/// Its silence may have been an outage, so it is tried once more after this many answers.
const ANSWERS_BEFORE_NEW_TRIAL: u16 = 1000;

/// What may be sent to a unit now.
pub(super) enum Clearance {
    /// The request that was asked about.
    Clear,
    Probe(Request),
    /// Nothing, since any reply could be an old one.
    BlockedUntil(Instant),
}

pub(super) struct Probes {
    unit: Unit,
    short_reads: Vec<Span>,
    last_answered: Option<Span>,
    /// For a unit whose own reads all look alike. Even a refusal of one shows that it has caught up.
    other_functions: Vec<OtherFunction>,
    /// Probes since the unit last answered.
    unanswered: usize,
    answers: u16,
}

struct OtherFunction {
    read: Request,
    has_answered: bool,
    ignored: u8,
}

impl Probes {
    pub fn new(setup: &Setup, short_reads: Vec<Span>) -> Self {
        let (profile, mut other_functions) = (&setup.profile, Vec::new());
        // Inputs are the two tables that no read can disturb.
        for table in [Table::Input, Table::Discrete] {
            let span = Span::new(table, short_reads.first().map_or(0, |span| span.start), 1);
            let would_be_ignored = profile.limits.silent_on_error && !profile.readable.covers(span);
            // Many units serve their holding registers as inputs too.
            let is_forbidden = profile.forbidden.touches(span)
                || profile.forbidden.touches(Span { table: Table::Holding, ..span });
            if !would_be_ignored && !is_forbidden && short_reads.iter().all(|s| s.table != table) {
                let read = Request::Read(span);
                other_functions.push(OtherFunction { read, has_answered: false, ignored: 0 });
            }
        }
        Self {
            unit: setup.peer.unit,
            short_reads,
            last_answered: None,
            other_functions,
            unanswered: 0,
            answers: 0,
        }
    }

    /// A poll has read this span.
    pub fn note_readable(&mut self, span: Option<Span>) {
        self.last_answered = span;
    }

    /// Must be told of every request to the unit.
    pub fn note_result(&mut self, request: &Request, answered: bool) {
        if answered {
            self.unanswered = 0;
            self.answers = (self.answers + 1) % ANSWERS_BEFORE_NEW_TRIAL;
        }
        for other in &mut self.other_functions {
            if other.read == *request {
                other.has_answered |= answered;
                other.ignored = if answered { 0 } else { other.ignored.saturating_add(1) };
            } else if answered && self.answers == 0 {
                other.ignored = other.ignored.min(TRIAL_PATIENCE - 1);
            }
        }
    }

    /// The unit may well ignore this probe, which is then no fault.
    pub fn is_trial(&self, probe: &Request) -> bool {
        self.other_functions.iter().any(|other| other.read == *probe && !other.has_answered)
    }

    /// A read to see whether the unit answers. If it can, it serves as a fence too.
    pub fn next_probe(&mut self, guard: &LateReplyGuard, now: Instant) -> Clearance {
        self.unanswered += 1;
        // Every other probe is a different one, in case the unit ignores the usual one.
        let in_turn = match self.unanswered.is_multiple_of(2) {
            true => self.short_reads.iter().cycle().nth(self.unanswered / 2).copied(),
            false => None,
        };
        let probes = || in_turn.map(Request::Read).into_iter().chain(self.own_reads());
        let fence = probes().find(|probe| guard.doubtful_until(self.unit, probe, now).is_none());
        match fence.or_else(|| probes().next()) {
            Some(probe) => Clearance::Probe(probe),
            None => Clearance::BlockedUntil(now + NOTHING_TO_ASK_PAUSE),
        }
    }

    /// `is_retry` says that this very request has just failed, and that its reply would still do.
    pub fn clearance(
        &self,
        request: &Request,
        is_retry: bool,
        guard: &LateReplyGuard,
        now: Instant,
    ) -> Clearance {
        let doubt = if request.is_write() {
            // Its refusal must not be ambiguous.
            guard.owes_until(self.unit, now)
        } else if is_retry {
            guard.confusable_until(self.unit, request, now)
        } else {
            guard.doubtful_until(self.unit, request, now)
        };
        let Some(until) = doubt else { return Clearance::Clear };
        match self.fence(request, guard, now) {
            Some(fence) => Clearance::Probe(fence),
            None => Clearance::BlockedUntil(until.min(now + BLOCKED_CHECK)),
        }
    }

    fn fence(&self, before: &Request, guard: &LateReplyGuard, now: Instant) -> Option<Request> {
        if guard.has_inherited(self.unit, now) {
            // The fence's own reply stays owed, so it must not pass for that of another question.
            let unlike = self.own_reads().find(|fence| !fence.resembles(before));
            let itself = (!before.is_write()).then(|| before.clone());
            return unlike.or(itself);
        }
        let mut others: Vec<_> = self.other_functions.iter().collect();
        others.retain(|other| other.ignored < TRIAL_PATIENCE);
        others.sort_by_key(|other| (!other.has_answered, other.ignored));
        let others = others.into_iter().map(|other| other.read.clone());
        // A fence adds a reply of its own, so it must settle two to be of use.
        let settles_two = |fence: &Request| guard.settled_by(self.unit, fence, now) >= 2;
        let mut useful: Vec<_> = self.own_reads().chain(others).filter(settles_two).collect();
        useful.sort_by_key(|fence| {
            (self.is_trial(fence), guard.doubtful_until(self.unit, fence, now).is_some())
        });
        useful.into_iter().next()
    }

    fn own_reads(&self) -> impl Iterator<Item = Request> {
        self.last_answered.iter().chain(&self.short_reads).copied().map(Request::Read)
    }
}
