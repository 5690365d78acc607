//! One recurring or one-off piece of work on a device, and its times.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::OperationId;
use super::events::Watcher;
use super::read::{Coverage, Poll, Purpose, ReadPlan, Reader, retry_pause};
use crate::model::{Fault, PointId, Values};
use crate::protocol::Request;

/// Under a minute, so that a newly fitted block is noticed, and then read, within one.
pub(super) const SEARCH_INTERVAL: Duration = Duration::from_secs(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct JobId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// A write, and the reads around it.
    Urgent,
    Live,
    Background,
}

pub(super) struct Job {
    pub id: JobId,
    pub work: Work,
    pub rank: Rank,
    pub interval: Duration,
    /// `None` while there is nothing to do.
    pub due: Option<Instant>,
    pub last_began: Instant,
    /// Errands that end when this round of the work does.
    pub operations: Vec<OperationId>,
    /// How often in a row its next request has failed, and whether the unit has answered another since.
    pub failures: u8,
    pub unit_answered_since: bool,
}

pub(super) enum Work {
    Poll(Polling),
    Search(Polling),
    OnDemandRead(Polling),
    Watch(Watcher),
    Send { request: Request, expires: Instant },
}

/// Work that is done by polls.
pub(super) struct Polling {
    points: Arc<[PointId]>,
    purpose: Purpose,
    program: Option<Arc<ReadPlan>>,
    pub poll: Option<Poll>,
    /// The next time on its grid, which is fixed so that intervals do not drift.
    pub next_tick: Instant,
    /// Points refused in this round, which need not wait for the next tick to be asked for again.
    refused: Vec<PointId>,
    refused_since: Option<Instant>,
    /// What has been read since the last tick.
    covered: Option<Coverage>,
    /// What its requests cost: all together, and the longest.
    pub cost: (Duration, Duration),
    /// From the beginning of the last poll to that of this one.
    period: Duration,
}

impl Job {
    pub fn new(id: JobId, work: Work, rank: Rank, interval: Duration, now: Instant) -> Self {
        Self {
            id,
            work,
            rank,
            interval,
            due: None,
            last_began: now,
            operations: Vec::new(),
            failures: 0,
            unit_answered_since: false,
        }
    }

    pub fn polling(&mut self) -> Option<&mut Polling> {
        match &mut self.work {
            Work::Poll(polling) | Work::Search(polling) | Work::OnDemandRead(polling) => {
                Some(polling)
            }
            Work::Watch(_) | Work::Send { .. } => None,
        }
    }

    pub fn is_one_off(&self) -> bool {
        matches!(self.work, Work::OnDemandRead(_) | Work::Send { .. })
    }

    /// Someone who waits for background work makes it live.
    pub fn current_rank(&self) -> Rank {
        if self.operations.is_empty() { self.rank } else { self.rank.min(Rank::Live) }
    }

    /// Begins a poll if none is in progress, and returns how many were missed before it.
    pub fn begin(&mut self, reader: &mut Reader, now: Instant) -> u64 {
        let (interval, due, last_began) = (self.interval, self.due.unwrap_or(now), self.last_began);
        let Some(polling) = self.polling().filter(|polling| polling.poll.is_none()) else {
            return 0;
        };
        let mut lacking = std::mem::take(&mut polling.refused);
        // Between two ticks, only what the last poll could not get is read.
        let covered = polling.covered.as_ref().filter(|_| now < polling.next_tick);
        let is_repair = covered.is_some();
        lacking.extend(
            covered.into_iter().flat_map(|covered| covered.newly_existing(reader, &polling.points)),
        );
        polling.covered.take_if(|_| !is_repair);
        let points = if is_repair { lacking.into() } else { Arc::clone(&polling.points) };
        let mut uncached = None;
        let cached = if is_repair { &mut uncached } else { &mut polling.program };
        let program = reader.current(cached, &points, polling.purpose, now);
        polling.poll = Some(Poll::new(reader, Arc::clone(&program), points, polling.purpose, now));
        if is_repair {
            return 0;
        }
        let costs = program.steps.iter().map(|step| reader.cost.of(&step.request));
        polling.cost =
            costs.fold(Default::default(), |(all, longest), cost| (all + cost, cost.max(longest)));
        polling.period = now - last_began;
        let mut missed = 0;
        if !interval.is_zero() && now >= polling.next_tick {
            let ticks_passed = (now - polling.next_tick).as_nanos() / interval.as_nanos();
            // Ticks that fell before it was due belong to an outage, and are not counted as missed.
            missed = ticks_passed.min((now - due.min(now)).as_nanos() / interval.as_nanos()) as u64;
            polling.next_tick +=
                Duration::from_nanos_u128((ticks_passed + 1) * interval.as_nanos());
        }
        self.last_began = now;
        missed
    }

    /// Forgets the round in progress.
    pub fn abandon(&mut self) {
        (self.failures, self.unit_answered_since) = (0, false);
        match &mut self.work {
            Work::Poll(polling) | Work::Search(polling) | Work::OnDemandRead(polling) => {
                (polling.poll, polling.covered) = (None, None);
                polling.refused.clear();
            }
            Work::Watch(watcher) => watcher.abandon(),
            Work::Send { .. } => {}
        }
    }
}

impl Polling {
    pub fn new(points: &Arc<[PointId]>, purpose: Purpose, first_tick: Instant) -> Self {
        Self {
            points: Arc::clone(points),
            purpose,
            program: None,
            poll: None,
            next_tick: first_tick,
            refused: Vec::new(),
            refused_since: None,
            covered: None,
            cost: Default::default(),
            period: Duration::ZERO,
        }
    }

    /// The finished readings of the poll in progress.
    pub fn take_values(
        &mut self,
        reader: &mut Reader,
        interval: Duration,
        is_over: bool,
    ) -> Values {
        let mut values =
            self.poll.as_mut().map(|poll| poll.take_values(reader, is_over)).unwrap_or_default();
        // On an overloaded bus values come slowly without being stale.
        values.fresh_for = fresh_for(interval.max(self.period.min(Duration::from_secs(60))));
        let may_mend = |fault: &Fault| match fault {
            Fault::Refused(_) | Fault::Ignored => true,
            Fault::Input(_) => reader.has_refusals(),
            _ => false,
        };
        let refused =
            values.readings.iter().filter(|(_, reading)| reading.as_ref().is_err_and(may_mend));
        self.refused.extend(refused.map(|(id, _)| *id));
        values
    }

    /// Blocks have come or gone since its last poll.
    pub fn is_outdated(&self, reader: &Reader) -> bool {
        self.poll.is_none()
            && self.covered.as_ref().is_some_and(|covered| covered.is_outdated(reader))
    }

    /// Ends the poll, and returns when the next is due.
    pub fn finish(&mut self, interval: Duration, now: Instant) -> Instant {
        if let Some(poll) = self.poll.take().filter(|_| self.purpose != Purpose::Search) {
            self.covered = Some(poll.into_coverage(self.covered.take()));
        }
        if interval.is_zero() {
            self.next_tick = now;
        }
        if self.refused.is_empty() {
            self.refused_since = None;
            return self.next_tick;
        }
        self.next_tick.min(now + retry_pause(*self.refused_since.get_or_insert(now), now))
    }
}

/// How long a reading taken at this interval counts as current.
pub(super) fn fresh_for(interval: Duration) -> Duration {
    interval * 2 + Duration::from_secs(3)
}
