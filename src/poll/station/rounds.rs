//! A job's round from its first request to its end, and the choice of a request that is safe to send.

use std::time::Duration;

use tokio::time::Instant;

use super::Station;
use crate::model::{PointId, Value, Values};
use crate::poll::contact::Contact;
use crate::poll::job::{JobId, Rank, Work, fresh_for};
use crate::poll::probe::Clearance;
use crate::poll::{Done, Mode, Outcome};
use crate::protocol::{LateReplyGuard, Request};

/// How long an on-demand reading counts as current.
const ON_DEMAND_INTERVAL: Duration = Duration::from_secs(30);

const EMPTY_ROUND_PAUSE: Duration = Duration::from_millis(100);

impl Station {
    /// The request for a bid, with its job if it is that job's own and not a probe. `None` if the
    /// round turned out to be over, or nothing can be sent yet.
    pub fn request(
        &mut self,
        job: Option<JobId>,
        guard: &LateReplyGuard,
        now: Instant,
    ) -> Option<(Option<JobId>, Request)> {
        let Some(index) = job.and_then(|job| self.index_of(job)) else {
            let clearance = self.probes.next_probe(guard, now);
            return self.probe_or_wait(clearance);
        };
        let missed = self.jobs[index].begin(&mut self.reader, now);
        if self.jobs[index].rank == Rank::Live && missed > 0 {
            self.missed += missed;
            self.setup.device.health.lock().missed_polls += missed;
        }
        if matches!(self.jobs[index].work, Work::Send { expires, .. } if expires < now) {
            self.end_operations(index, Err("the bus was not free in time".into()));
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
                self.request(None, guard, now)
            };
        };
        // The readings around a write must be as new as they can be.
        let is_retry = self.jobs[index].failures > 0 && self.jobs[index].rank != Rank::Urgent;
        match self.probes.clearance(&request, is_retry, guard, now) {
            Clearance::Clear => Some((job, request)),
            clearance => {
                self.publish_so_far(index);
                self.probe_or_wait(clearance)
            }
        }
    }

    fn probe_or_wait(&mut self, clearance: Clearance) -> Option<(Option<JobId>, Request)> {
        match clearance {
            Clearance::Probe(probe) => return Some((None, probe)),
            Clearance::BlockedUntil(until) => self.blocked_until = until,
            Clearance::Clear => {}
        }
        None
    }

    /// The job's next request. If there is none, its round ends.
    pub(super) fn next_or_finish(&mut self, index: usize, now: Instant) -> Option<Request> {
        let (job, reader) = (&mut self.jobs[index], &mut self.reader);
        let request = match &mut job.work {
            Work::Poll(polling) | Work::Search(polling) | Work::OnDemandRead(polling) => {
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
            Work::Poll(polling) | Work::Search(polling) => {
                let values = polling.take_values(reader, job.interval, true);
                job.due = Some(polling.finish(job.interval, now));
                if job.rank == Rank::Live {
                    self.setup.device.health.lock().polls += 1;
                }
                self.publish_values(values);
            }
            Work::OnDemandRead(polling) => {
                let values = polling.take_values(reader, Duration::ZERO, true);
                self.publish_on_demand(&values);
                self.end_operations(index, Ok(Done::Read(values)));
            }
            Work::Watch(watcher) => {
                let result = watcher.end_round();
                job.due = (self.mode == Mode::Continuous).then(|| now + job.interval);
                self.end_operations(index, result.map(|()| Done::Collected));
            }
            Work::Send { .. } => {}
        }
    }

    /// Publishes the finished readings of a duty whose poll is not over, so that none goes out late.
    pub(super) fn publish_so_far(&mut self, index: usize) {
        let job = &mut self.jobs[index];
        if let Work::Poll(polling) = &mut job.work {
            let values = polling.take_values(&mut self.reader, job.interval, false);
            self.publish_values(values);
        }
    }

    /// Passes on what the outputs would otherwise learn late or never: a changed setting, a waveform.
    fn publish_on_demand(&mut self, values: &Values) {
        let (poll_list, profile) = (&self.setup.poll_list, &self.setup.profile);
        let interval = |id: PointId| poll_list.intervals[profile.point(id).row.group.0];
        let is_live = |id| {
            poll_list
                .poll_groups
                .iter()
                .any(|poll_group| poll_group.live && Some(poll_group.interval) == interval(id))
        };
        let readings = values.readings.iter().filter(|(id, reading)| match interval(*id) {
            _ if poll_list.chosen.binary_search(id).is_err() => false,
            Some(_) => self.mode == Mode::OnDemand || !is_live(*id),
            None => matches!(reading, Ok(Value::List(_))),
        });
        let readings: Vec<_> = readings.cloned().collect();
        let slowest =
            readings.iter().map(|(id, _)| interval(*id).unwrap_or(ON_DEMAND_INTERVAL)).max();
        let fresh_for = fresh_for(slowest.unwrap_or_default());
        let values =
            Values { readings, raw: values.raw.clone(), gone: values.gone.clone(), fresh_for };
        self.publish_values(values);
    }

    /// Reports to those who wait for the job, and removes it if it was theirs alone.
    pub(super) fn end_operations(&mut self, index: usize, result: Result<Done, String>) {
        for id in std::mem::take(&mut self.jobs[index].operations) {
            self.outbox.push(Outcome::Finished(id, result.clone()));
        }
        if self.jobs[index].is_one_off() {
            self.jobs.remove(index);
        }
    }
}
