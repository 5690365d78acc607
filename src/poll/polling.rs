//! The polls of one set of points: their fixed grid of times, and repairs between its ticks.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::candidate::BusTime;
use super::read::{Coverage, Poll, Purpose, ReadPlan, Reader, retry_pause};
use crate::model::{Fault, PointId, Values};

pub(super) struct Polling {
    points: Arc<[PointId]>,
    purpose: Purpose,
    interval: Duration,
    plan: Option<Arc<ReadPlan>>,
    poll: Option<Poll>,
    /// The next time on its grid, which is fixed so that intervals do not drift.
    next_tick: Instant,
    last_began: Instant,
    /// Points refused or skipped in this round, which need not wait for the next tick to be asked for again.
    refused: Vec<PointId>,
    refused_since: Option<Instant>,
    /// What has been read since the last tick.
    covered: Option<Coverage>,
    takes: BusTime,
    /// From the beginning of the last poll to that of this one.
    period: Duration,
}

impl Polling {
    pub fn new(points: Arc<[PointId]>, purpose: Purpose, interval: Duration, now: Instant) -> Self {
        Self {
            points,
            purpose,
            interval,
            plan: None,
            poll: None,
            next_tick: now,
            last_began: now,
            refused: Vec::new(),
            refused_since: None,
            covered: None,
            takes: BusTime::default(),
            period: Duration::ZERO,
        }
    }

    pub fn purpose(&self) -> Purpose {
        self.purpose
    }

    pub fn interval(&self) -> Duration {
        self.interval
    }

    pub fn last_began(&self) -> Instant {
        self.last_began
    }

    pub fn takes(&self) -> BusTime {
        self.takes
    }

    /// The poll in progress.
    pub fn poll(&self) -> Option<&Poll> {
        self.poll.as_ref()
    }

    pub fn poll_mut(&mut self) -> Option<&mut Poll> {
        self.poll.as_mut()
    }

    pub fn move_grid(&mut self, next_tick: Instant) {
        self.next_tick = next_tick;
    }

    /// The time that the device was offline is not part of any poll's period.
    pub fn resume(&mut self, now: Instant) {
        if self.poll.is_none() {
            self.last_began = now;
        }
    }

    /// Begins a poll if none is in progress, and returns how many were missed before it.
    pub fn begin(&mut self, reader: &mut Reader, due: Instant, now: Instant) -> u64 {
        if self.poll.is_some() {
            return 0;
        }
        let mut lacking = std::mem::take(&mut self.refused);
        // Between two ticks, only what the last poll could not get is read.
        if let Some(covered) = self.covered.as_ref().filter(|_| now < self.next_tick) {
            lacking.extend(covered.newly_existing(reader, &self.points));
            let plan = ReadPlan::current(&mut None, reader, &lacking, self.purpose, now);
            self.poll = Some(Poll::new(reader, plan, lacking.into(), self.purpose, now));
            return 0;
        }
        self.covered = None;
        let plan = ReadPlan::current(&mut self.plan, reader, &self.points, self.purpose, now);
        self.takes = BusTime::default();
        for read in &plan.reads.to_send {
            let time = reader.cost().of(&read.request);
            self.takes.round += time;
            self.takes.request = self.takes.request.max(time);
        }
        self.poll = Some(Poll::new(reader, plan, Arc::clone(&self.points), self.purpose, now));
        self.period = now - self.last_began;
        self.last_began = now;
        self.advance_grid(due, now)
    }

    /// Returns how many ticks were missed.
    fn advance_grid(&mut self, due: Instant, now: Instant) -> u64 {
        if self.interval.is_zero() || now < self.next_tick {
            return 0;
        }
        let interval = self.interval.as_nanos();
        let ticks_passed = (now - self.next_tick).as_nanos() / interval;
        self.next_tick += Duration::from_nanos_u128((ticks_passed + 1) * interval);
        // Ticks that fell before it was due belong to an outage, and are not counted as missed.
        ticks_passed.min((now - due.min(now)).as_nanos() / interval) as u64
    }

    /// When to send the next request, so that those left are spread up to the next tick.
    pub fn spread(&self, now: Instant) -> Instant {
        let left = self.poll.as_ref().map_or(0, Poll::requests_left) as u32;
        now + self.next_tick.saturating_duration_since(now) / (left + 1)
    }

    /// The finished readings of the poll in progress.
    pub fn take_values(&mut self, reader: &mut Reader, is_over: bool) -> Values {
        let Some(poll) = &mut self.poll else { return Values::default() };
        let mut values = poll.take_values(reader, is_over);
        // On an overloaded bus values come slowly without being stale.
        values.fresh_for = fresh_for(self.interval.max(self.period.min(Duration::from_secs(60))));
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

    /// Leaves out what others have published while the poll in progress ran.
    pub fn without_overtaken(&self, reader: &mut Reader, mut values: Values) -> Values {
        if let Some(poll) = &self.poll {
            poll.drop_overtaken(reader, &mut values);
        }
        values
    }

    /// Blocks have come or gone since its last poll.
    pub fn is_outdated(&self, reader: &Reader) -> bool {
        self.poll.is_none()
            && self.covered.as_ref().is_some_and(|covered| covered.is_outdated(reader))
    }

    /// Ends the poll, and returns when the next is due.
    pub fn finish(&mut self, now: Instant) -> Instant {
        if let Some(poll) = self.poll.take().filter(|_| self.purpose != Purpose::Search) {
            // The next plan puts first whatever has been changing most.
            self.plan.take_if(|_| poll.has_reread());
            self.refused.extend(poll.skipped());
            self.covered = Some(poll.into_coverage(self.covered.take()));
        }
        if self.interval.is_zero() {
            self.next_tick = now;
        }
        if self.refused.is_empty() {
            self.refused_since = None;
            return self.next_tick;
        }
        self.next_tick.min(now + retry_pause(*self.refused_since.get_or_insert(now), now))
    }

    pub fn abandon(&mut self) {
        (self.poll, self.covered) = (None, None);
        self.refused.clear();
    }
}

/// How long a reading taken at this interval counts as current.
pub(super) fn fresh_for(interval: Duration) -> Duration {
    interval * 2 + Duration::from_secs(3)
}
