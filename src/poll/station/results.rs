//! What a reply, a refusal or a silence means for a device and its jobs.

use std::time::Duration;

use tokio::time::Instant;

use super::Station;
use crate::model::{Block, Body, Fault};
use crate::poll::contact::Contact;
use crate::poll::job::{JobId, Rank, Work};
use crate::poll::{Done, Mode, Outcome, Topic};
use crate::protocol::{Exchange, Failure, Reply, Request};

impl Station {
    pub fn take_result(
        &mut self,
        job: Option<JobId>,
        request: &Request,
        exchange: Exchange,
        now: Instant,
    ) {
        let index = job.and_then(|job| self.index_of(job));
        if let Some(response_time) = exchange.response_time {
            self.reader.note_response_time(response_time);
        }
        self.probes.note_result(request, exchange.result.is_ok());
        if exchange.result.is_ok() {
            self.note_answer(index, now);
        }
        match (index, exchange.result) {
            (Some(index), result) if matches!(self.jobs[index].work, Work::Send { .. }) => {
                let failure = result.as_ref().err().cloned();
                self.end_operations(index, Ok(Done::Sent(result)));
                if let Some(failure) = failure {
                    self.note_failure(&failure, now);
                }
            }
            (Some(index), Ok(Reply::Done(blocks))) => self.advance(index, Ok(blocks), now),
            (Some(index), Ok(Reply::Refused(exception))) => {
                self.advance(index, Err(Fault::Refused(exception)), now)
            }
            (Some(index), Err(failure)) => self.job_failed(index, request, &failure, now),
            (None, Err(_)) if self.probes.is_trial(request) => {}
            (None, Err(failure)) => self.note_failure(&failure, now),
            (None, Ok(_)) => {}
        }
    }

    fn advance(&mut self, index: usize, reply: Result<Vec<Block>, Fault>, now: Instant) {
        if let Ok(blocks) = &reply {
            self.show_to_watchers(blocks, now);
        }
        let (job, reader) = (&mut self.jobs[index], &mut self.reader);
        (job.failures, job.unit_answered_since) = (0, false);
        match (&mut job.work, reply) {
            (Work::Watch(watcher), Ok(blocks)) => {
                let log_update = watcher.answered(blocks, |table| reader.largest_read(table));
                self.outbox.extend(log_update.map(Outcome::Found));
            }
            (Work::Watch(watcher), Err(fault)) => {
                reader.notices.push((Topic::EventLog, watcher.refused(&fault)))
            }
            (Work::Poll(polling) | Work::Search(polling) | Work::OnDemandRead(polling), reply) => {
                match (&mut polling.poll, reply) {
                    (Some(poll), Ok(blocks)) => {
                        self.probes.note_readable(poll.first_span());
                        poll.answered(reader, blocks, now);
                    }
                    (Some(poll), Err(fault)) => poll.refused(reader, fault, now),
                    (None, _) => {}
                }
            }
            (Work::Send { .. }, _) => {}
        }
        let is_over = self.next_or_finish(index, now).is_none();
        // The points of a block that has just been found need not wait for their next tick.
        for job in &mut self.jobs {
            if matches!(&job.work, Work::Poll(polling) if polling.is_outdated(&self.reader)) {
                job.due = job.due.map(|due| due.min(now));
            }
        }
        if is_over {
            return;
        }
        let job = &mut self.jobs[index];
        match &job.work {
            Work::Search(polling) => {
                let steps_left = polling.poll.as_ref().map_or(0, |poll| poll.steps_left()) as u32;
                job.due =
                    Some(now + polling.next_tick.saturating_duration_since(now) / (steps_left + 1));
            }
            Work::Poll(_) if job.rank == Rank::Background => self.publish_so_far(index),
            _ => {}
        }
    }

    /// A record that an ordinary poll brings need not be asked for.
    fn show_to_watchers(&mut self, blocks: &[Block], now: Instant) {
        for job in &mut self.jobs {
            if let Work::Watch(watcher) = &mut job.work
                && let Some(log_update) = watcher.glance(blocks)
            {
                self.outbox.extend(log_update.map(Outcome::Found));
                if job.operations.is_empty() && self.mode == Mode::Continuous {
                    job.due = Some(now + job.interval);
                }
            }
        }
    }

    fn job_failed(&mut self, index: usize, request: &Request, failure: &Failure, now: Instant) {
        let is_silence = matches!(failure, Failure::Timeout(_) | Failure::Gateway(_));
        let patience = if is_silence && self.setup.profile.limits.silent_on_error { 2 } else { 3 };
        let job = &mut self.jobs[index];
        job.failures = job.failures.saturating_add(1);
        // The unit answers other requests, and time and again not this one.
        let is_ignored = job.unit_answered_since && job.failures >= patience;
        if self.contact.counts_as_online()
            && (is_ignored || (is_silence && self.reader.expects_no_answer(request)))
        {
            self.contact = Contact::Online;
            return self.advance(index, Err(Fault::Ignored), now);
        }
        self.publish_so_far(index);
        self.note_failure(failure, now);
    }

    fn note_answer(&mut self, answered: Option<usize>, now: Instant) {
        for job in &mut self.jobs {
            job.unit_answered_since = job.failures > 0;
        }
        if std::mem::replace(&mut self.contact, Contact::Online).counts_as_online() {
            return;
        }
        self.announce(Body::Online);
        for (index, job) in
            self.jobs.iter_mut().enumerate().filter(|_| self.mode == Mode::Continuous)
        {
            let phase = (self.phase + index as f64 * 0.37).fract();
            let mut due = now;
            match &mut job.work {
                // Read at once, and from then on at a time of its own within the interval.
                Work::Poll(polling) if job.rank == Rank::Background => {
                    polling.next_tick = now + job.interval.mul_f64(1.0 - phase / 2.0);
                }
                // The first live poll has looked for every block.
                Work::Search(polling) => {
                    due += Duration::from_secs(2);
                    polling.next_tick = due + job.interval;
                }
                Work::Watch(watcher) if watcher.is_fed_by_polls() && job.operations.is_empty() => {
                    due += job.interval
                }
                _ => {}
            }
            if answered != Some(index) {
                job.last_began = now;
            }
            job.due = Some(due);
        }
    }

    fn note_failure(&mut self, failure: &Failure, now: Instant) {
        let contact = self.contact.after_failure(self.has_operations(), now);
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
            self.announce(Body::Offline { reason: reason.into() });
            self.reader.forget_values();
        }
        self.setup.device.health.lock().offline_reason = Some(reason.into());
        for index in (0..self.jobs.len()).rev() {
            self.jobs[index].abandon();
            self.jobs[index].due = None;
            self.end_operations(index, Err(reason.into()));
        }
    }

    fn announce(&mut self, status: Body) {
        let mut health = self.setup.device.health.lock();
        (health.online, health.offline_reason) = (Some(status == Body::Online), None);
        self.outbox.push(Outcome::Publish(status));
    }
}
