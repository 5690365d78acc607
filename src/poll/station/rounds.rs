//! A job's round from its first request to its end, and the choice of a request that is safe to send.

use std::time::Duration;

use tokio::time::Instant;

use super::Station;
use crate::model::{PointId, Value, Values};
use crate::poll::contact::Contact;
use crate::poll::job::{JobId, Rank, Work, fresh_for};
use crate::poll::{Done, Mode, Outcome};
use crate::protocol::{Ledger, Request};

/// How long an on-demand reading counts as current.
const ON_DEMAND_INTERVAL: Duration = Duration::from_secs(30);

const EMPTY_ROUND_PAUSE: Duration = Duration::from_millis(100);

impl Station {
    /// The request for a bid, with its job if it is that job's own and not a probe. `None` if the
    /// round turned out to be over, or nothing can be sent yet.
    pub fn request(
        &mut self,
        job: Option<JobId>,
        ledger: &Ledger,
        now: Instant,
    ) -> Option<(Option<JobId>, Request)> {
        let unit = self.setup.peer.unit;
        let Some(index) = job.and_then(|job| self.index_of(job)) else {
            self.probes += 1;
            return self.short_read(None, now, |probe| ledger.confusable_until(unit, probe, now));
        };
        let missed = self.jobs[index].begin(&mut self.reader, now);
        if self.jobs[index].rank == Rank::Live && missed > 0 {
            self.missed += missed;
            self.setup.device.health.lock().missed_polls += missed;
        }
        if matches!(self.jobs[index].work, Work::Send { expires, .. } if expires < now) {
            self.end_errands(index, Err("the bus was not free in time".into()));
            return None;
        }
        let Some(request) = self.next_or_finish(index, now) else {
            // A round without a request must not come round again at once, and shows no contact.
            if let Some(index) = job.and_then(|job| self.index_of(job)) {
                self.jobs[index].due =
                    self.jobs[index].due.map(|due| due.max(now + EMPTY_ROUND_PAUSE));
            }
            return if self.contact == Contact::Online {
                None
            } else {
                self.request(None, ledger, now)
            };
        };
        let risky_until = match self.jobs[index].rank {
            // A write's refusal must not be ambiguous, nor the readings around it old.
            Rank::Urgent if request.is_write() => ledger.owes_until(unit, now),
            Rank::Urgent => ledger.doubtful_until(unit, &request, now),
            Rank::Live | Rank::Background => ledger.confusable_until(unit, &request, now),
        };
        match risky_until {
            // A unit answers in order, so a reply unlike any that it owes shows that none will come.
            Some(_) => {
                self.publish_so_far(index);
                self.short_read(risky_until, now, |fence| ledger.doubtful_until(unit, fence, now))
            }
            None => Some((job, request)),
        }
    }

    /// The first short read that is not risky. If all are, the device waits, until `latest` at most.
    fn short_read(
        &mut self,
        latest: Option<Instant>,
        now: Instant,
        risky_until: impl Fn(&Request) -> Option<Instant>,
    ) -> Option<(Option<JobId>, Request)> {
        // Every other probe is a different one, in case the unit ignores the usual one.
        let other =
            self.short_reads.iter().cycle().nth(self.probes / 2 % self.short_reads.len().max(1));
        let first = if self.probes.is_multiple_of(2) { other } else { self.last_answered.as_ref() };
        let mut soonest = latest;
        for &span in first.into_iter().chain(&self.last_answered).chain(&self.short_reads) {
            match risky_until(&Request::Read(span)) {
                None => return Some((None, Request::Read(span))),
                Some(until) => soonest = Some(soonest.map_or(until, |soonest| soonest.min(until))),
            }
        }
        self.blocked_until = soonest.unwrap_or(now + Duration::from_secs(60));
        None
    }

    /// The job's next request. If there is none, its round ends.
    pub(super) fn next_or_finish(&mut self, index: usize, now: Instant) -> Option<Request> {
        let (job, reader) = (&mut self.jobs[index], &mut self.reader);
        let request = match &mut job.work {
            Work::Duty(polling) | Work::Search(polling) | Work::Errand(polling) => {
                polling.poll.as_mut().and_then(|poll| poll.request(reader, now).cloned())
            }
            Work::Watch(watcher) => watcher.request(),
            Work::Send { request, .. } => Some(request.clone()),
        };
        if request.is_none() {
            self.finish(index, now);
        }
        request
    }

    pub(super) fn finish(&mut self, index: usize, now: Instant) {
        let (job, reader) = (&mut self.jobs[index], &mut self.reader);
        match &mut job.work {
            Work::Duty(polling) | Work::Search(polling) => {
                let values = polling.take_values(reader, job.interval, true);
                job.due = Some(polling.finish(job.interval, now));
                self.outbox.publish_values(values, &self.setup.profile.catalog);
                if job.rank == Rank::Live {
                    self.setup.device.health.lock().polls += 1;
                }
            }
            Work::Errand(polling) => {
                let values = polling.take_values(reader, Duration::ZERO, true);
                self.publish_for_errand(&values);
                self.end_errands(index, Ok(Done::Read(values)));
            }
            Work::Watch(watcher) => {
                let result = watcher.end_round();
                job.due = (self.mode == Mode::Continuous).then(|| now + job.interval);
                self.end_errands(index, result.map(|()| Done::Collected));
            }
            Work::Send { .. } => {}
        }
    }

    /// Publishes the finished readings of a duty whose poll is not over, so that none goes out late.
    pub(super) fn publish_so_far(&mut self, index: usize) {
        let job = &mut self.jobs[index];
        if let Work::Duty(polling) = &mut job.work {
            let values = polling.take_values(&mut self.reader, job.interval, false);
            self.outbox.publish_values(values, &self.setup.profile.catalog);
        }
    }

    /// Passes on what the outputs would otherwise learn late or never: a changed setting, a waveform.
    fn publish_for_errand(&mut self, values: &Values) {
        let (agenda, profile) = (&self.setup.agenda, &self.setup.profile);
        let interval = |id: PointId| agenda.intervals[profile.point(id).row.group.0];
        let is_live =
            |id| agenda.duties.iter().any(|duty| duty.live && Some(duty.interval) == interval(id));
        let readings = values.readings.iter().filter(|(id, reading)| match interval(*id) {
            _ if agenda.chosen.binary_search(id).is_err() => false,
            Some(_) => self.mode == Mode::Errands || !is_live(*id),
            None => matches!(reading, Ok(Value::List(_))),
        });
        let readings: Vec<_> = readings.cloned().collect();
        let slowest =
            readings.iter().map(|(id, _)| interval(*id).unwrap_or(ON_DEMAND_INTERVAL)).max();
        let fresh_for = fresh_for(slowest.unwrap_or_default());
        let values =
            Values { readings, raw: values.raw.clone(), gone: values.gone.clone(), fresh_for };
        self.outbox.publish_values(values, &profile.catalog);
    }

    /// Reports to those who wait for the job, and removes it if it was theirs alone.
    pub(super) fn end_errands(&mut self, index: usize, result: Result<Done, String>) {
        for id in std::mem::take(&mut self.jobs[index].errands) {
            self.outbox.push(Outcome::Errand(id, result.clone()));
        }
        if self.jobs[index].is_one_off() {
            self.jobs.remove(index);
        }
    }
}
