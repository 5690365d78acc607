//! One device on the bus: whether it answers, and which of its jobs a result belongs to.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::candidate::{BusTime, Candidate, JobId, Rank};
use super::contact::Contact;
use super::events::Watcher;
use super::job::{Job, Work};
use super::outbox::Outbox;
use super::polling::Polling;
use super::probe::{Clearance, Probes};
use super::read::{Poll, Purpose, Reader};
use super::{Done, Mode, Operation, OperationId, Outcome, Setup};
use crate::model::{Block, Body, Fault, PointId, Span};
use crate::protocol::{Exchange, Failure, LateReplyGuard, Peer, Reply, Request};

/// A write that cannot leave within this time is dropped, since its checks are no longer fresh.
const SEND_WITHIN: Duration = Duration::from_secs(3);
/// Under a minute, so that a newly fitted block is noticed, and then read, within one.
const SEARCH_INTERVAL: Duration = Duration::from_secs(50);

pub(super) struct Station {
    setup: Setup,
    mode: Mode,
    reader: Reader,
    outbox: Outbox,
    contact: Contact,
    jobs: Jobs,
    /// From 0 to 1: sets this device's slow work apart in time from that of the others.
    phase: f64,
    probes: Probes,
    /// It needs its pause, or every request could be confused with a reply that it owes.
    blocked_until: Instant,
    /// A live poll has been skipped, and the scheduler has not yet taken note.
    has_missed_poll: bool,
}

/// A request that is safe to send now.
pub(super) struct Outgoing {
    /// `None` for a probe.
    pub job: Option<JobId>,
    pub request: Request,
    /// A refusal would be an answer to a question, and no error.
    pub is_trial: bool,
}

#[derive(Default)]
struct Jobs {
    all: Vec<Job>,
    ever_added: u64,
}

impl Jobs {
    fn add(&mut self, work: Work, rank: Rank, mode: Mode) -> &mut Job {
        self.ever_added += 1;
        self.all.push_mut(Job::new(JobId(self.ever_added), work, rank, mode))
    }

    fn get(&mut self, id: Option<JobId>) -> Option<&mut Job> {
        self.all.iter_mut().find(|job| Some(job.id()) == id)
    }

    fn watcher_of(&mut self, log: usize) -> Option<&mut Job> {
        self.all.iter_mut().find(|job| job.watches(log))
    }

    fn remove_spent(&mut self) {
        self.all.retain(|job| !job.is_spent());
    }
}

fn polling(points: &Arc<[PointId]>, purpose: Purpose, interval: Duration, now: Instant) -> Work {
    Work::Poll(Box::new(Polling::new(Arc::clone(points), purpose, interval, now)))
}

impl Station {
    pub fn new(setup: Setup, mode: Mode, phase: f64, now: Instant) -> Self {
        let Setup { profile, poll_list, .. } = &setup;
        let mut jobs = Jobs::default();
        if mode == Mode::Continuous {
            for group in &poll_list.poll_groups {
                let work =
                    polling(&group.points, Purpose::Cyclic(group.interval), group.interval, now);
                jobs.add(work, if group.live { Rank::Live } else { Rank::Background }, mode);
            }
            if profile.scopes.iter().any(|scope| scope.present.is_some()) {
                let work = polling(&poll_list.polled, Purpose::Search, SEARCH_INTERVAL, now);
                jobs.add(work, Rank::Background, mode);
            }
        }
        for log in 0..profile.events.len() {
            jobs.add(Work::Watch(Box::new(Watcher::new(profile, log))), Rank::Background, mode);
        }
        let reader = Reader::new(&setup);
        Self {
            probes: Probes::new(&setup, &reader),
            outbox: Outbox::new(setup.clone(), mode),
            setup,
            mode,
            reader,
            contact: Contact::Unknown { failures: 0, since: now },
            jobs,
            phase,
            blocked_until: now,
            has_missed_poll: false,
        }
    }

    pub fn peer(&self) -> Peer {
        self.setup.peer
    }

    pub fn response_time(&self) -> Option<Duration> {
        self.reader.response_time()
    }

    pub fn take_missed_poll(&mut self) -> bool {
        std::mem::take(&mut self.has_missed_poll)
    }

    pub fn take_outcomes(&mut self) -> impl Iterator<Item = Outcome> {
        self.outbox.drain().chain(self.reader.take_notices())
    }

    pub fn add_operation(&mut self, id: OperationId, operation: Operation, now: Instant) {
        let read = |points| polling(&points, Purpose::OnDemand, Duration::ZERO, now);
        let job = match operation {
            Operation::Read(points) => Ok(self.jobs.add(read(points), Rank::Live, self.mode)),
            Operation::ReadFresh(points) => {
                Ok(self.jobs.add(read(points), Rank::Urgent, self.mode))
            }
            Operation::Send(_) if self.contact.is_offline() => Err("the device is offline"),
            Operation::Send(request) => {
                let work = Work::Send { request, expires: now + SEND_WITHIN };
                Ok(self.jobs.add(work, Rank::Urgent, self.mode))
            }
            Operation::Collect(log) => {
                self.jobs.watcher_of(log).ok_or("there is no such event log")
            }
        };
        match job {
            Ok(job) => job.add_operation(id, now),
            Err(reason) => self.outbox.push(Outcome::Finished(id, Err(reason.into()))),
        }
    }

    /// Lets an event log's watcher begin, from what it had seen before this run.
    pub fn resume_watch(&mut self, log: usize, seen: Option<&str>) {
        if let Some(job) = self.jobs.watcher_of(log) {
            job.resume_watch(seen);
        }
    }

    /// Sends a poll that has had its share of the bus to the back of the queue.
    pub fn postpone(&mut self, job: Option<JobId>, now: Instant) {
        if let Some(job) = self.jobs.get(job) {
            job.postpone(now);
        }
    }

    /// What the device would like to do, and when.
    pub fn candidates(&self, mut offer: impl FnMut(Candidate)) {
        let jobs = || self.jobs.all.iter();
        let candidate = |job: &Job| job.candidate(self.reader.cost(), self.blocked_until);
        if self.contact == Contact::Online {
            return jobs().filter_map(candidate).for_each(offer);
        }
        // While it may cost a timeout, a device has one candidate, which ranks below the live polls.
        let waited_for = jobs().filter(|job| job.is_waited_for()).filter_map(candidate);
        let operation = waited_for.min_by_key(|candidate| (candidate.rank, candidate.due));
        let (due, job) = match self.contact {
            _ if operation.is_none() && self.mode == Mode::OnDemand => return,
            Contact::Unknown { failures: 0, since } => {
                let first_poll = jobs().find(|job| job.is_cyclic_poll()).map(Job::id);
                (since, operation.and_then(|operation| operation.job).or(first_poll))
            }
            // A unit that is silent on errors may have meant its silence, so it is asked something else.
            Contact::Doubtful { failures: 1, since }
                if !self.setup.profile.limits.silent_on_error =>
            {
                (since, jobs().find(|job| job.has_failed()).map(Job::id))
            }
            Contact::Unknown { since, .. } | Contact::Doubtful { since, .. } => (since, None),
            Contact::Offline { probe_at, .. } => (probe_at, None),
            Contact::Online => return,
        };
        let timeout = self.setup.peer.timeout + self.reader.cost().overhead * 3;
        offer(Candidate {
            job,
            rank: operation.map_or(Rank::Background, |operation| operation.rank),
            due: operation.map_or(due, |operation| operation.due).max(self.blocked_until),
            interval: Duration::ZERO,
            last_began: due,
            takes: BusTime { round: timeout, request: timeout },
            eager: !self.contact.is_offline(),
        });
    }

    /// What to send for a candidate. `None` if its round turned out to be over, or nothing can be
    /// sent yet.
    pub fn request(
        &mut self,
        id: Option<JobId>,
        guard: &LateReplyGuard,
        now: Instant,
    ) -> Option<Outgoing> {
        let Some(job) = self.jobs.get(id) else {
            let clearance = self.probes.next_probe(guard, now);
            return self.probe_or_wait(clearance);
        };
        let missed = job.begin(&mut self.reader, now);
        if missed > 0 {
            self.has_missed_poll = true;
            self.setup.device.health.lock().missed_polls += missed;
        }
        if job.has_expired(now) {
            job.end_operations(Err("the bus was not free in time".into()), &mut self.outbox);
            self.jobs.remove_spent();
            return None;
        }
        let Some(request) = job.next_request(&mut self.reader, &mut self.outbox, now) else {
            job.pause_after_empty_round(now);
            self.jobs.remove_spent();
            // A round without a request shows no contact.
            let is_online = self.contact == Contact::Online;
            return if is_online { None } else { self.request(None, guard, now) };
        };
        match self.probes.clearance(&request, job.is_retry(&request), guard, now) {
            Clearance::Clear => {
                let is_trial = job.poll().is_some_and(Poll::is_trying_gaps);
                Some(Outgoing { job: id, request, is_trial })
            }
            clearance => {
                job.publish_so_far(&mut self.reader, &mut self.outbox);
                self.probe_or_wait(clearance)
            }
        }
    }

    fn probe_or_wait(&mut self, clearance: Clearance) -> Option<Outgoing> {
        match clearance {
            Clearance::Probe(request) => {
                Some(Outgoing { job: None, is_trial: self.probes.is_trial(&request), request })
            }
            Clearance::BlockedUntil(until) => {
                self.blocked_until = until;
                None
            }
            Clearance::Clear => None,
        }
    }

    /// A request to this unit has just ended.
    pub fn pause(&mut self, now: Instant) {
        let pause = self.setup.profile.limits.pause;
        if !pause.is_zero() {
            self.blocked_until = self.blocked_until.max(now + pause);
        }
    }

    /// A write to this unit is about to leave.
    pub fn before_write(&mut self) {
        self.jobs
            .all
            .iter_mut()
            .for_each(|job| job.before_write(&mut self.reader, &mut self.outbox));
    }

    /// A write may have reached this unit, so nothing that was read before it holds any more.
    pub fn after_write(&mut self, written: Span, now: Instant) {
        self.reader.note_write();
        self.jobs
            .all
            .iter_mut()
            .for_each(|job| job.after_write(written, &mut self.reader, &mut self.outbox, now));
    }

    pub fn has_just_collected(&self) -> bool {
        self.outbox.has_collected()
    }

    pub fn take_result(
        &mut self,
        id: Option<JobId>,
        request: &Request,
        exchange: Exchange,
        now: Instant,
    ) {
        if let Some(response_time) = exchange.response_time {
            self.reader.note_response_time(response_time);
        }
        self.probes.note_result(request, exchange.result.is_ok(), &self.reader);
        if exchange.result.is_ok() {
            self.note_answer(now);
        }
        match (self.jobs.get(id), exchange.result) {
            (Some(job), result) if job.is_send() => {
                job.end_operations(Ok(Done::Sent(result.clone())), &mut self.outbox);
                // A write that was held back says nothing of the device.
                if let Err(failure) = result
                    && (failure.request_may_have_left() || failure == Failure::Noise)
                {
                    self.note_failure(&failure, now);
                }
            }
            (Some(_), Ok(Reply::Done(blocks))) => self.take_reply(id, Ok(blocks), now),
            (Some(_), Ok(Reply::Refused(exception))) => {
                self.take_reply(id, Err(Fault::Refused(exception)), now)
            }
            (Some(_), Err(failure)) => self.read_failed(id, request, &failure, now),
            (None, Err(_)) if self.probes.is_trial(request) => {}
            (None, Err(failure)) => self.note_failure(&failure, now),
            (None, Ok(_)) => {}
        }
        self.jobs.remove_spent();
    }

    fn take_reply(&mut self, id: Option<JobId>, reply: Result<Vec<Block>, Fault>, now: Instant) {
        if let Ok(blocks) = &reply {
            let settings =
                self.jobs.get(id).map(|job| job.settings_read_back(&self.reader, blocks));
            for job in &mut self.jobs.all {
                job.overhear(blocks, &mut self.outbox, now);
                job.restart_if_outdated(
                    settings.as_deref().unwrap_or_default(),
                    &mut self.reader,
                    now,
                );
            }
        }
        let Some(job) = self.jobs.get(id) else { return };
        if let (Ok(_), Some(poll)) = (&reply, job.poll()) {
            self.probes.note_readable(
                poll.first_span().and_then(|span| self.setup.profile.request_for(span)),
            );
        }
        job.take_reply(reply, &mut self.reader, &mut self.outbox, now);
        self.jobs.all.iter_mut().for_each(|job| job.follow_presence(&self.reader, now));
    }

    fn read_failed(
        &mut self,
        id: Option<JobId>,
        request: &Request,
        failure: &Failure,
        now: Instant,
    ) {
        let Some(job) = self.jobs.get(id) else { return };
        job.note_failure(request);
        let is_silence = matches!(failure, Failure::Timeout(_) | Failure::Gateway(_));
        let tries = if is_silence && self.setup.profile.limits.silent_on_error { 2 } else { 3 };
        if self.contact.counts_as_online()
            && (job.is_ignored(tries) || (is_silence && self.reader.expects_no_answer(request)))
        {
            self.contact = Contact::Online;
            return self.take_reply(id, Err(Fault::Ignored), now);
        }
        job.publish_so_far(&mut self.reader, &mut self.outbox);
        self.note_failure(failure, now);
    }

    fn note_answer(&mut self, now: Instant) {
        self.jobs.all.iter_mut().for_each(Job::note_unit_answers);
        if std::mem::replace(&mut self.contact, Contact::Online).counts_as_online() {
            return;
        }
        self.outbox.publish_status(Body::Online);
        if self.mode == Mode::Continuous {
            for (index, job) in self.jobs.all.iter_mut().enumerate() {
                job.go_online((self.phase + index as f64 * 0.37).fract(), now);
            }
        }
    }

    fn note_failure(&mut self, failure: &Failure, now: Instant) {
        let is_patient = self.setup.profile.limits.silent_on_error
            || self.jobs.all.iter().any(Job::is_waited_for);
        let contact = self.contact.after_failure(is_patient, now);
        if contact.is_offline() {
            self.go_offline(contact, &failure.to_string())
        } else {
            self.contact = contact
        }
    }

    /// The device is asked again as soon as the link is back.
    pub fn link_failed(&mut self, reason: &str, now: Instant) {
        self.go_offline(Contact::offline(Duration::ZERO, now), reason);
    }

    fn go_offline(&mut self, contact: Contact, reason: &str) {
        if !std::mem::replace(&mut self.contact, contact).is_offline() {
            self.outbox.publish_status(Body::Offline { reason: reason.into() });
            self.reader.forget_values();
        }
        self.setup.device.health.lock().offline_reason = Some(reason.into());
        self.jobs.all.iter_mut().for_each(|job| job.go_offline(reason, &mut self.outbox));
        self.jobs.remove_spent();
    }
}
