//! Reads whose values are not used. A probe shows that a unit answers. Sent as a fence, it also shows
//! that the unit has caught up with the replies that it owed.

use std::time::Duration;

use tokio::time::Instant;

use super::Setup;
use super::read::Reader;
use crate::model::{Span, Table, Unit};
use crate::protocol::{LateReplyGuard, Request};

/// A late reply may free a blocked unit at any time.
const BLOCKED_CHECK: Duration = Duration::from_millis(100);
const NOTHING_TO_ASK_PAUSE: Duration = Duration::from_secs(60);
/// A unit that ignores a kind of fence this often in a row is taken not to serve it.
const PATIENCE: u8 = 3;
/// The same for one that it has answered before, since a noisy line loses some.
const PATIENCE_ONCE_ANSWERED: u8 = 8;
/// Its silence may have been an outage, so it is tried once more after this many answers.
const ANSWERS_BEFORE_NEW_TRIAL: u16 = 1000;
/// Each lost fence is owed too, so fences of the unit's own functions may never catch up. After this
/// many in a row another function is tried, and after twice as many the doubt is left to lapse.
const FENCES_IN_VAIN: u8 = 8;

/// What may be sent to a unit now.
pub(super) enum Clearance {
    /// The request that was asked about.
    Clear,
    Probe(Request),
    /// Nothing, since any reply could be an old one.
    BlockedUntil(Instant),
}

impl Clearance {
    fn blocked(until: Instant, now: Instant) -> Self {
        Self::BlockedUntil(until.min(now + BLOCKED_CHECK))
    }
}

pub(super) struct Probes {
    unit: Unit,
    short_reads: Vec<Span>,
    /// Until the unit has answered: other points, in case the short reads share a wrong address.
    other_points: Vec<Span>,
    last_answered: Option<Span>,
    /// Some units serve only whole blocks, and ignore all short reads.
    short_read_replies: Replies,
    /// For those units: the last read that a poll wanted.
    whole_read: Option<Request>,
    /// For a unit whose own reads all look alike. Even a refusal of one shows that it has caught up.
    other_functions: Vec<OtherFunction>,
    /// The probe that is out, if its silence would say nothing of the unit.
    trial: Option<Request>,
    /// Probes since the unit last answered.
    unanswered: usize,
    answers: u16,
    /// Since a request was last cleared.
    fences: u8,
}

struct OtherFunction {
    read: Request,
    replies: Replies,
}

/// How a unit has taken one kind of probe.
#[derive(Default)]
struct Replies {
    any: bool,
    ignored_in_a_row: u8,
}

impl Replies {
    fn note(&mut self, answered: bool) {
        self.any |= answered;
        self.ignored_in_a_row =
            if answered { 0 } else { self.patience().min(self.ignored_in_a_row + 1) };
    }

    fn patience(&self) -> u8 {
        if self.any { PATIENCE_ONCE_ANSWERED } else { PATIENCE }
    }

    fn is_worth_trying(&self) -> bool {
        self.ignored_in_a_row < self.patience()
    }

    fn allow_one_more_try(&mut self) {
        self.ignored_in_a_row = self.ignored_in_a_row.min(self.patience() - 1);
    }

    fn has_only_been_ignored(&self) -> bool {
        !self.any && self.ignored_in_a_row > 0
    }
}

impl Probes {
    pub fn new(setup: &Setup, reader: &Reader) -> Self {
        let short_reads = reader.short_reads(None);
        let (profile, mut other_functions) = (&setup.profile, Vec::new());
        // Inputs are the two tables that no read can disturb.
        for table in [Table::Input, Table::Discrete] {
            let span = Span::new(table, short_reads.first().map_or(0, |span| span.start), 1);
            let Some(span) = profile.request_for(span) else { continue };
            let would_be_ignored = profile.limits.silent_on_error && !profile.readable.covers(span);
            // Many units serve their holding registers as inputs too.
            let is_forbidden = profile.forbidden.touches(span)
                || profile.forbidden.touches(Span { table: Table::Holding, ..span });
            if !would_be_ignored && !is_forbidden && short_reads.iter().all(|s| s.table != table) {
                let read = Request::Read(span);
                other_functions.push(OtherFunction { read, replies: Replies::default() });
            }
        }
        Self {
            unit: setup.peer.unit,
            short_reads,
            other_points: reader.scattered_points(),
            last_answered: None,
            short_read_replies: Replies::default(),
            whole_read: None,
            other_functions,
            trial: None,
            unanswered: 0,
            answers: 0,
            fences: 0,
        }
    }

    /// A poll has read this span.
    pub fn note_readable(&mut self, span: Option<Span>) {
        self.last_answered = span;
    }

    /// Must be told of every request to the unit.
    pub fn note_result(&mut self, request: &Request, answered: bool, reader: &Reader) {
        if answered {
            let others = std::mem::take(&mut self.other_points);
            let found = others.into_iter().find(|&span| *request == Request::Read(span));
            // Probes and fences then keep to the addresses that are known to work.
            if found.is_some()
                && self.unanswered > 0
                && self.own_reads().all(|read| read != *request)
            {
                (self.short_reads, self.last_answered) = (reader.short_reads(found), found);
            }
        }
        if let Some(other) = self.other_functions.iter_mut().find(|other| other.read == *request) {
            other.replies.note(answered);
        } else if self.whole_read.as_ref() != Some(request)
            && self.own_reads().any(|read| read == *request)
        {
            self.short_read_replies.note(answered);
        }
        if !answered {
            return;
        }
        self.unanswered = 0;
        self.answers = (self.answers + 1) % ANSWERS_BEFORE_NEW_TRIAL;
        // Short reads that were lost in an outage are as good as ever.
        if self.answers == 0 || self.short_read_replies.any {
            self.short_read_replies.allow_one_more_try();
        }
        if self.answers == 0 {
            self.other_functions.iter_mut().for_each(|other| other.replies.allow_one_more_try());
        }
    }

    /// The unit may well ignore this probe, which is then no fault.
    pub fn is_trial(&self, probe: &Request) -> bool {
        self.trial.as_ref() == Some(probe)
    }

    /// A read to see whether the unit answers. If it can, it serves as a fence too.
    pub fn next_probe(&mut self, guard: &LateReplyGuard, now: Instant) -> Clearance {
        let clearance = self.choose_probe(guard, now);
        if let Clearance::Probe(probe) = &clearance
            && let Some(until) = guard.held_until(self.unit, probe, now)
        {
            self.unanswered -= 1;
            return Clearance::blocked(until, now);
        }
        clearance
    }

    fn choose_probe(&mut self, guard: &LateReplyGuard, now: Instant) -> Clearance {
        (self.unanswered, self.trial) = (self.unanswered + 1, None);
        if let Some(whole_read) = &self.whole_read
            && self.short_read_replies.has_only_been_ignored()
            && !self.unanswered.is_multiple_of(2)
        {
            return Clearance::Probe(whole_read.clone());
        }
        // The first probe may have gone to a whole read.
        let is_first = self.unanswered == 1
            || (self.unanswered == 2 && self.short_read_replies.has_only_been_ignored());
        if (is_first || self.unanswered.is_multiple_of(4))
            && let Some(&span) = self.other_points.first()
        {
            self.other_points.rotate_left(1);
            return Clearance::Probe(Request::Read(span));
        }
        // Every other probe is a different one, in case the unit ignores the usual one.
        let turn = self.unanswered / if self.other_points.is_empty() { 2 } else { 4 };
        let in_turn = match self.unanswered.is_multiple_of(2) {
            true => self.short_reads.iter().cycle().nth(turn).copied(),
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
        &mut self,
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
        if !request.is_write() && self.whole_read.as_ref() != Some(request) {
            self.whole_read = Some(request.clone());
        }
        self.trial = None;
        if let Some(until) = guard.held_until(self.unit, request, now) {
            return Clearance::blocked(until, now);
        }
        let Some(until) = doubt else {
            self.fences = 0;
            return Clearance::Clear;
        };
        let fence = match guard.has_inherited(self.unit, now) {
            true => self.first_fence(request),
            false => self.fence(guard, now),
        };
        let fence = fence.filter(|fence| guard.held_until(self.unit, fence, now).is_none());
        fence.map_or(Clearance::blocked(until, now), Clearance::Probe)
    }

    /// Its own reply stays owed, so it must not pass for that of another question.
    fn first_fence(&self, before: &Request) -> Option<Request> {
        let unlike = self.own_reads().find(|fence| !fence.resembles(before));
        let itself = (!before.is_write()).then(|| before.clone());
        unlike.filter(|_| !self.short_read_replies.has_only_been_ignored()).or(itself)
    }

    /// The read that is likeliest to be answered, and to settle all that the unit owes.
    fn fence(&mut self, guard: &LateReplyGuard, now: Instant) -> Option<Request> {
        if self.fences >= 2 * FENCES_IN_VAIN {
            return None;
        }
        let is_stuck = self.fences >= FENCES_IN_VAIN;
        let own = self.own_reads().map(|read| (read, &self.short_read_replies, false));
        let others =
            self.other_functions.iter().map(|other| (other.read.clone(), &other.replies, true));
        let (fence, replies, _) = own
            .chain(others)
            // A fence adds a reply of its own, so it must settle two to be of use.
            .filter(|(fence, replies, _)| {
                replies.is_worth_trying()
                    && guard.settled_by(self.unit, fence, now) >= 2
                    && guard.held_until(self.unit, fence, now).is_none()
            })
            .min_by_key(|(fence, replies, is_other)| {
                let is_unproven = !replies.any && (*is_other || replies.ignored_in_a_row > 0);
                let settles_only_some = guard.doubtful_until(self.unit, fence, now).is_some();
                let has_failed = is_stuck && !*is_other;
                (has_failed, is_unproven, settles_only_some, *is_other, replies.ignored_in_a_row)
            })?;
        // A read that a poll has wanted is one that the unit must answer.
        if !replies.any && self.whole_read.as_ref() != Some(&fence) {
            self.trial = Some(fence.clone());
        }
        self.fences += 1;
        Some(fence)
    }

    fn own_reads(&self) -> impl Iterator<Item = Request> {
        self.last_answered.iter().chain(&self.short_reads).copied().map(Request::Read)
    }
}
