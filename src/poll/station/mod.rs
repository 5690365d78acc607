//! One device on the bus: its jobs, and whether it answers.

mod candidates;
mod results;
mod rounds;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

pub(super) use candidates::Candidate;

use super::contact::Contact;
use super::events::Watcher;
use super::job::{Job, JobId, Polling, Rank, SEARCH_INTERVAL, Work};
use super::probe::Probes;
use super::read::{Poll, Purpose, Reader};
use super::{Mode, Operation, OperationId, Outcome, Setup};
use crate::model::{Body, Values};
use crate::protocol::Request;

/// A write that cannot leave within this time is dropped, since its checks are no longer fresh.
const SEND_WITHIN: Duration = Duration::from_secs(3);

pub(super) struct Station {
    pub setup: Setup,
    outbox: Vec<Outcome>,
    /// Live polls that have been skipped, until the scheduler takes note.
    pub missed: u64,
    mode: Mode,
    reader: Reader,
    contact: Contact,
    jobs: Vec<Job>,
    next_job: u64,
    /// From 0 to 1: sets this device's slow work apart in time from that of the others.
    phase: f64,
    probes: Probes,
    /// Every request that it could be sent could be confused with a reply that it owes.
    blocked_until: Instant,
}

impl Station {
    pub fn new(setup: Setup, mode: Mode, phase: f64, now: Instant) -> Self {
        let reader = Reader::new(&setup);
        let (profile, poll_list) = (Arc::clone(&setup.profile), Arc::clone(&setup.poll_list));
        let mut station = Self {
            probes: Probes::new(&setup, reader.short_reads()),
            setup,
            outbox: Vec::new(),
            missed: 0,
            mode,
            reader,
            contact: Contact::Unknown { failures: 0, since: now },
            jobs: Vec::new(),
            next_job: 0,
            phase,
            blocked_until: now,
        };
        if mode == Mode::Continuous {
            for poll_group in &poll_list.poll_groups {
                let polling =
                    Polling::new(&poll_group.points, Purpose::Cyclic(poll_group.interval), now);
                station.add(
                    Work::Poll(polling),
                    if poll_group.live { Rank::Live } else { Rank::Background },
                    poll_group.interval,
                    now,
                );
            }
            if profile.scopes.iter().any(|scope| scope.present.is_some()) {
                let polling = Polling::new(&poll_list.polled, Purpose::Search, now);
                station.add(Work::Search(polling), Rank::Background, SEARCH_INTERVAL, now);
            }
        }
        for index in 0..profile.events.len() {
            let watcher = Watcher::new(&profile, index);
            let interval = watcher.interval();
            station.add(Work::Watch(watcher), Rank::Background, interval, now);
        }
        station
    }

    fn add(&mut self, work: Work, rank: Rank, interval: Duration, now: Instant) -> &mut Job {
        self.next_job += 1;
        self.jobs.push_mut(Job::new(JobId(self.next_job), work, rank, interval, now))
    }

    pub fn add_operation(&mut self, id: OperationId, operation: Operation, now: Instant) {
        let polling = |points| Work::OnDemandRead(Polling::new(&points, Purpose::OnDemand, now));
        let job = match operation {
            Operation::Read(points) => {
                Some(self.add(polling(points), Rank::Live, Duration::ZERO, now))
            }
            Operation::ReadFresh(points) => {
                Some(self.add(polling(points), Rank::Urgent, Duration::ZERO, now))
            }
            Operation::Send(_) if self.contact.is_offline() => {
                return self
                    .outbox
                    .push(Outcome::Finished(id, Err("the device is offline".into())));
            }
            Operation::Send(request) => Some(self.add(
                Work::Send { request, expires: now + SEND_WITHIN },
                Rank::Urgent,
                Duration::ZERO,
                now,
            )),
            Operation::Collect(log) => self.watch_job(log),
        };
        match job {
            Some(job) => {
                // A round that began earlier could miss what has happened since.
                job.abandon();
                job.operations.push(id);
                job.due = Some(now);
            }
            None => {
                self.outbox.push(Outcome::Finished(id, Err("there is no such event log".into())))
            }
        }
    }

    /// Lets an event log's watcher begin, from what it had seen before this run.
    pub fn resume_watch(&mut self, log: usize, seen: Option<&str>) {
        if let Some(Job { work: Work::Watch(watcher), .. }) = self.watch_job(log) {
            watcher.resume(seen);
        }
    }

    /// Sends a poll that has had its share of the bus to the back of the queue.
    pub fn postpone(&mut self, job: Option<JobId>, now: Instant) {
        if let Some(index) = job.and_then(|job| self.index_of(job)) {
            self.jobs[index].due = Some(now);
        }
    }

    fn watch_job(&mut self, log: usize) -> Option<&mut Job> {
        self.jobs.iter_mut().filter(|job| matches!(job.work, Work::Watch(_))).nth(log)
    }

    fn index_of(&self, id: JobId) -> Option<usize> {
        self.jobs.iter().position(|job| job.id == id)
    }

    fn has_operations(&self) -> bool {
        self.jobs.iter().any(|job| !job.operations.is_empty())
    }

    fn publish_values(&mut self, values: Values) {
        if !values.readings.is_empty() || !values.gone.is_empty() {
            self.outbox.push(Outcome::Publish(Body::Values(values)));
        }
    }

    pub fn is_trial(&mut self, job: Option<JobId>, request: &Request) -> bool {
        if job.is_none() {
            return self.probes.is_trial(request);
        }
        let polling =
            job.and_then(|job| self.index_of(job)).and_then(|index| self.jobs[index].polling());
        polling.and_then(|polling| polling.poll.as_ref()).is_some_and(Poll::is_trying_gaps)
    }

    pub fn response_time(&self) -> Option<Duration> {
        self.reader.response_time
    }

    pub fn take_outcomes(&mut self) -> impl Iterator<Item = Outcome> {
        let notices =
            self.reader.notices.drain(..).map(|(topic, words)| Outcome::Notice(topic, words));
        self.outbox.drain(..).chain(notices)
    }
}
