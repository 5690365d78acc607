//! What a unit has been found to refuse. All of it is tried again in time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::model::{Fault, Span, Table};
use crate::plan::Rules;
use crate::profile::{Profile, Scatter};

/// A limit on requests costs no value, so it is believed for long.
const LIMIT_LIFE: Duration = Duration::from_secs(3600);
const FIRST_SCATTER_PAUSE: Duration = Duration::from_secs(10);
/// A unit that has refused this many more gaps than it allowed is not tried on others.
const SPARE_GAP_REFUSALS: usize = 3;

/// How long to wait before asking again for what has been refused since `since`.
pub(crate) fn retry_pause(since: Instant, now: Instant) -> Duration {
    ((now - since) / 4).clamp(Duration::from_secs(4), Duration::from_secs(60))
}

pub(super) struct Refusal {
    pub span: Span,
    pub fault: Fault,
    pub retry_at: Instant,
}

#[derive(Default)]
struct Limits {
    /// Reads end before these addresses and begin anew at them.
    boundaries: BTreeSet<u16>,
    refused_gaps: Vec<Span>,
    largest: Option<u16>,
}

#[derive(Default)]
pub(super) struct LearnedLimits {
    /// Counts the changes that call for new plans.
    pub version: u64,
    /// They do not overlap.
    refused: BTreeMap<Span, Refusal>,
    refusing_since: Option<Instant>,
    limits: [Limits; 4],
    limits_lapse: Option<Instant>,
    allowed_gaps: [BTreeSet<Span>; 4],
    largest_accepted: [u16; 4],
    scatter_pause: Option<Duration>,
    scatter_resumes: Option<Instant>,
}

impl LearnedLimits {
    pub fn forget_lapsed(&mut self, now: Instant) {
        if self.limits_lapse.take_if(|lapse| *lapse <= now).is_some() {
            self.limits = Default::default();
            self.version += 1;
        }
        if self.scatter_resumes.take_if(|resumes| *resumes <= now).is_some() {
            self.version += 1;
        }
    }

    pub fn note_accepted(&mut self, span: Span, gaps: &[Span]) {
        let table = span.table as usize;
        self.largest_accepted[table] = self.largest_accepted[table].max(span.count);
        self.allowed_gaps[table].extend(gaps);
    }

    pub fn refusal(&self, span: Span) -> Option<&Refusal> {
        let last_address = (span.end() - 1) as u16;
        let (refused, refusal) =
            self.refused.range(..=Span::new(span.table, last_address, u16::MAX)).next_back()?;
        refused.overlaps(span).then_some(refusal)
    }

    pub fn has_refusals(&self) -> bool {
        !self.refused.is_empty()
    }

    /// Returns whether this is news.
    pub fn note_refused(&mut self, span: Span, fault: Fault, now: Instant) -> bool {
        let retry_at = now + retry_pause(*self.refusing_since.get_or_insert(now), now);
        let is_new = !self.refused.contains_key(&span);
        if is_new {
            self.withdraw(span);
            self.version += 1;
        }
        self.refused.insert(span, Refusal { span, fault, retry_at });
        is_new
    }

    /// Makes way for a closer look at which part of `span` is refused.
    pub fn withdraw(&mut self, span: Span) {
        while let Some(refused) = self.refusal(span).map(|refusal| refusal.span) {
            self.refused.remove(&refused);
            self.version += 1;
        }
    }

    /// The unit has answered what it refused, so its other refusals are in doubt too.
    pub fn forget_refusals(&mut self) {
        self.refused.clear();
        (self.refusing_since, self.scatter_pause, self.scatter_resumes) = (None, None, None);
        self.version += 1;
    }

    pub fn pause_scatter(&mut self, now: Instant) {
        let pause =
            self.scatter_pause.map_or(FIRST_SCATTER_PAUSE, |pause| LIMIT_LIFE.min(pause * 6));
        (self.scatter_pause, self.scatter_resumes) = (Some(pause), Some(now + pause));
        self.version += 1;
    }

    pub fn note_scatter_works(&mut self) {
        self.scatter_pause = None;
    }

    pub fn scatter_has_failed(&self) -> bool {
        self.scatter_pause.is_some()
    }

    /// Returns whether no more gaps will be tried.
    pub fn refuse_gap(&mut self, gap: Span, now: Instant) -> bool {
        self.allowed_gaps[gap.table as usize].remove(&gap);
        self.limits_mut(gap.table, now).refused_gaps.push(gap);
        !self.tries_gaps(gap.table)
    }

    pub fn add_boundary(&mut self, table: Table, address: u16, now: Instant) {
        self.limits_mut(table, now).boundaries.insert(address);
    }

    /// If the refused read is longer than any accepted one, lowers the limit halfway to those.
    pub fn shorten(&mut self, refused: Span, now: Instant) -> Option<u16> {
        let accepted = self.largest_accepted[refused.table as usize];
        let largest = (accepted < refused.count).then(|| accepted.midpoint(refused.count))?;
        self.limits_mut(refused.table, now).largest = Some(largest);
        Some(largest)
    }

    pub fn largest_read(&self, profile: &Profile, table: Table) -> u16 {
        let step = profile.limits.read_step(table);
        let learned =
            self.limits[table as usize].largest.map(|largest| step.max(largest - largest % step));
        learned.unwrap_or(profile.limits.largest_read(table))
    }

    pub fn rules<'a>(&'a self, profile: &'a Profile, try_gaps: bool) -> impl Rules + 'a {
        CurrentRules { learned: self, profile, try_gaps }
    }

    fn limits_mut(&mut self, table: Table, now: Instant) -> &mut Limits {
        self.limits_lapse.get_or_insert(now + LIMIT_LIFE);
        self.version += 1;
        &mut self.limits[table as usize]
    }

    fn tries_gaps(&self, table: Table) -> bool {
        self.limits[table as usize].refused_gaps.len()
            < SPARE_GAP_REFUSALS + self.allowed_gaps[table as usize].len()
    }
}

struct CurrentRules<'a> {
    learned: &'a LearnedLimits,
    profile: &'a Profile,
    try_gaps: bool,
}

impl Rules for CurrentRules<'_> {
    fn largest_read(&self, table: Table) -> u16 {
        self.learned.largest_read(self.profile, table)
    }

    fn may_join(&self, before: Span, after: Span) -> bool {
        let Self { learned, profile, try_gaps } = self;
        let limits = &learned.limits[before.table as usize];
        if limits.boundaries.range(before.start + 1..=after.start).next().is_some() {
            return false;
        }
        let Some(gap) = before.gap_to(after) else { return true };
        let may_try = || {
            *try_gaps
                && !limits.refused_gaps.iter().any(|refused| refused.overlaps(gap))
                && (learned.tries_gaps(gap.table)
                    || learned.allowed_gaps[gap.table as usize].contains(&gap))
        };
        !profile.forbidden.touches(gap)
            && !profile.touches_alone(gap)
            && learned.refusal(gap).is_none()
            && (profile.readable.covers(gap) || may_try())
    }

    fn aligned(&self, span: Span) -> Span {
        self.profile.limits.aligned(span)
    }

    fn is_alone(&self, span: Span) -> bool {
        self.profile.touches_alone(span)
    }

    fn scatter(&self) -> Option<Scatter> {
        self.profile.limits.scatter.filter(|_| self.learned.scatter_resumes.is_none())
    }
}
