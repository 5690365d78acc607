//! One recurring or one-off piece of work on a device, from the first request of a round to its end.

use std::time::Duration;

use tokio::time::Instant;

use super::candidate::{BusTime, Candidate, JobId, Rank};
use super::events::{Overheard, Watcher};
use super::outbox::Outbox;
use super::polling::Polling;
use super::read::{Poll, Purpose, Reader};
use super::{Done, Mode, OperationId, Outcome};
use crate::model::{Block, Fault, Span, Values};
use crate::plan::Cost;
use crate::protocol::Request;

const EMPTY_ROUND_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Job {
    id: JobId,
    work: Work,
    rank: Rank,
    mode: Mode,
    /// `None` while there is nothing to do.
    due: Option<Instant>,
    /// Those that end when this round of the work does.
    operations: Vec<OperationId>,
    failed: Option<FailedRequest>,
}

pub(super) enum Work {
    Poll(Box<Polling>),
    Watch(Box<Watcher>),
    Send { request: Request, expires: Instant },
}

/// The request that a job has last sent, in vain.
struct FailedRequest {
    request: Request,
    times: u8,
    /// The unit has answered another request since.
    unit_answers: bool,
}

impl Job {
    pub fn new(id: JobId, work: Work, rank: Rank, mode: Mode) -> Self {
        Self { id, work, rank, mode, due: None, operations: Vec::new(), failed: None }
    }

    pub fn id(&self) -> JobId {
        self.id
    }

    fn purpose(&self) -> Option<Purpose> {
        if let Work::Poll(polling) = &self.work { Some(polling.purpose()) } else { None }
    }

    pub fn is_cyclic_poll(&self) -> bool {
        matches!(self.purpose(), Some(Purpose::Cyclic(_)))
    }

    pub fn is_send(&self) -> bool {
        matches!(self.work, Work::Send { .. })
    }

    pub fn watches(&self, log: usize) -> bool {
        matches!(&self.work, Work::Watch(watcher) if watcher.log_index() == log)
    }

    pub fn is_waited_for(&self) -> bool {
        !self.operations.is_empty()
    }

    /// It was made for one operation, which has ended.
    pub fn is_spent(&self) -> bool {
        !self.is_waited_for() && (self.is_send() || self.purpose() == Some(Purpose::OnDemand))
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        matches!(self.work, Work::Send { expires, .. } if expires < now)
    }

    pub fn has_failed(&self) -> bool {
        self.failed.is_some()
    }

    /// A late reply to the last try would do. Around a write, readings must be as new as can be.
    pub fn is_retry(&self, request: &Request) -> bool {
        self.rank != Rank::Urgent
            && self.failed.as_ref().is_some_and(|failed| failed.request == *request)
    }

    /// The poll in progress.
    pub fn poll(&self) -> Option<&Poll> {
        if let Work::Poll(polling) = &self.work { polling.poll() } else { None }
    }

    pub fn candidate(&self, cost: Cost, not_before: Instant) -> Option<Candidate> {
        let due = self.due?.max(not_before);
        let (interval, last_began, mut takes) = match &self.work {
            Work::Poll(polling) => (polling.interval(), polling.last_began(), polling.takes()),
            Work::Watch(watcher) if !watcher.is_resumed() => return None,
            Work::Watch(watcher) => {
                let request = cost.of(&Request::Read(watcher.next_span()));
                (watcher.interval(), due, BusTime { round: Duration::ZERO, request })
            }
            Work::Send { .. } => (Duration::ZERO, due, BusTime::default()),
        };
        // Work that has not begun is of unknown size, and is taken to begin with a short read.
        takes.request = takes.request.max(cost.response_time + cost.overhead * 4);
        Some(Candidate {
            job: Some(self.id),
            // Someone who waits for background work makes it live.
            rank: if self.is_waited_for() { self.rank.min(Rank::Live) } else { self.rank },
            due,
            interval: if self.is_waited_for() { Duration::ZERO } else { interval },
            last_began,
            takes,
            eager: matches!(self.work, Work::Watch(_)),
        })
    }

    pub fn add_operation(&mut self, id: OperationId, now: Instant) {
        // A round that began earlier could miss what has happened since.
        self.abandon_round();
        if let Work::Watch(watcher) = &mut self.work {
            watcher.collect();
        }
        self.operations.push(id);
        self.due = Some(now);
    }

    pub fn end_operations(&mut self, result: Result<Done, String>, outbox: &mut Outbox) {
        for id in self.operations.drain(..) {
            outbox.push(Outcome::Finished(id, result.clone()));
        }
    }

    pub fn resume_watch(&mut self, seen: Option<&str>) {
        if let Work::Watch(watcher) = &mut self.work {
            watcher.resume(seen);
        }
    }

    pub fn postpone(&mut self, now: Instant) {
        self.due = Some(now);
    }

    /// A round without a request must not come round again at once.
    pub fn pause_after_empty_round(&mut self, now: Instant) {
        self.due = self.due.map(|due| due.max(now + EMPTY_ROUND_PAUSE));
    }

    /// The points of a block that has just been found need not wait for their next tick.
    pub fn follow_presence(&mut self, reader: &Reader, now: Instant) {
        if matches!(&self.work, Work::Poll(polling) if polling.is_outdated(reader)) {
            self.due = self.due.map(|due| due.min(now));
        }
    }

    /// `phase`, from 0 to 1, sets slow work apart in time from that of other jobs.
    pub fn go_online(&mut self, phase: f64, now: Instant) {
        let mut due = now;
        match &mut self.work {
            Work::Poll(polling) => {
                polling.resume(now);
                if polling.purpose() == Purpose::Search {
                    // The first live poll has looked for every block.
                    due += Duration::from_secs(2);
                    polling.move_grid(due + polling.interval());
                } else if self.rank == Rank::Background {
                    // Read at once, and from then on at a time of its own within the interval.
                    polling.move_grid(now + polling.interval().mul_f64(1.0 - phase / 2.0));
                }
            }
            Work::Watch(watcher) if watcher.is_fed_by_polls() && self.operations.is_empty() => {
                due += watcher.interval();
            }
            Work::Watch(_) | Work::Send { .. } => {}
        }
        self.due = Some(due);
    }

    pub fn go_offline(&mut self, reason: &str, outbox: &mut Outbox) {
        self.abandon_round();
        self.due = None;
        self.end_operations(Err(reason.into()), outbox);
    }

    fn abandon_round(&mut self) {
        self.failed = None;
        match &mut self.work {
            Work::Poll(polling) => polling.abandon(),
            Work::Watch(watcher) => watcher.abandon(),
            Work::Send { .. } => {}
        }
    }

    /// Begins a round if none is in progress, and returns how many live polls were missed before it.
    pub fn begin(&mut self, reader: &mut Reader, now: Instant) -> u64 {
        let Work::Poll(polling) = &mut self.work else { return 0 };
        let missed = polling.begin(reader, self.due.unwrap_or(now), now);
        if self.rank == Rank::Live { missed } else { 0 }
    }

    /// The next request. If there is none, the round ends.
    pub fn next_request(
        &mut self,
        reader: &mut Reader,
        outbox: &mut Outbox,
        now: Instant,
    ) -> Option<Request> {
        let request = match &mut self.work {
            Work::Poll(polling) => {
                polling.poll_mut().and_then(|poll| poll.request(reader, now).cloned())
            }
            Work::Watch(watcher) => watcher.request(reader, outbox, now),
            Work::Send { request, .. } => Some(request.clone()),
        };
        if request.is_none() {
            self.end_round(reader, outbox, now);
        }
        request
    }

    fn end_round(&mut self, reader: &mut Reader, outbox: &mut Outbox, now: Instant) {
        match &mut self.work {
            Work::Poll(polling) if polling.purpose() == Purpose::OnDemand => {
                let values = polling.take_values(reader, true);
                outbox.publish_on_demand(&polling.without_overtaken(reader, values.clone()));
                self.end_operations(Ok(Done::Read(values)), outbox);
            }
            Work::Poll(polling) => {
                outbox.publish_values(values_to_publish(polling, self.rank, reader, true));
                self.due = Some(polling.finish(now));
                if self.rank == Rank::Live {
                    outbox.count_poll();
                }
            }
            Work::Watch(watcher) => {
                let result = watcher.end_round(reader);
                self.due = (self.mode == Mode::Continuous).then(|| now + watcher.interval());
                self.end_operations(result.map(|()| Done::Collected), outbox);
            }
            Work::Send { .. } => {}
        }
    }

    /// Takes the answer to its read, or the reason why there will be none.
    pub fn take_reply(
        &mut self,
        reply: Result<Vec<Block>, Fault>,
        reader: &mut Reader,
        outbox: &mut Outbox,
        now: Instant,
    ) {
        self.failed = None;
        match (&mut self.work, reply) {
            (Work::Poll(polling), reply) => {
                if let Some(poll) = polling.poll_mut() {
                    poll.take_reply(reader, reply, now);
                }
            }
            (Work::Watch(watcher), reply) => watcher.take_reply(reader, reply, now),
            (Work::Send { .. }, _) => {}
        }
        if self.next_request(reader, outbox, now).is_none() {
            return;
        }
        match &self.work {
            Work::Poll(polling) if polling.purpose() == Purpose::Search => {
                self.due = Some(polling.spread(now));
            }
            _ if self.rank == Rank::Background => self.publish_so_far(reader, outbox),
            _ => {}
        }
    }

    /// Sees a reply to any job. A record that an ordinary poll brings need not be asked for.
    pub fn overhear(&mut self, blocks: &[Block], outbox: &mut Outbox, now: Instant) {
        let Work::Watch(watcher) = &mut self.work else { return };
        let due = match watcher.overhear(blocks, outbox, now) {
            Overheard::Nothing => return,
            Overheard::Record => now + watcher.interval(),
            Overheard::RecordThatNeedsInputs => now,
        };
        if self.operations.is_empty() && self.mode == Mode::Continuous {
            self.due = Some(due);
        }
    }

    /// A poll that is cut short a second time keeps what it has, or a run of writes would starve it.
    pub fn before_write(&mut self, reader: &mut Reader, outbox: &mut Outbox) {
        if self.poll().is_some_and(Poll::has_restarted) {
            self.publish_so_far(reader, outbox);
        }
    }

    pub fn after_write(
        &mut self,
        written: Span,
        reader: &mut Reader,
        outbox: &mut Outbox,
        now: Instant,
    ) {
        if let Work::Watch(watcher) = &mut self.work
            && watcher.note_write(written)
            && self.mode == Mode::Continuous
        {
            self.due = Some(now);
        }
        self.restart_poll(reader, now);
        // All that the poll had left may have been skipped, which ends it.
        if self.is_cyclic_poll() && self.poll().is_some_and(|poll| poll.requests_left() == 0) {
            self.next_request(reader, outbox, now);
        }
    }

    /// The settings in a reply, if that is to one of the reads around a write.
    pub fn settings_read_back(&self, reader: &Reader, blocks: &[Block]) -> Vec<Block> {
        let poll = self.poll().filter(|_| self.rank == Rank::Urgent);
        poll.map(|poll| poll.settings_in(reader, blocks)).unwrap_or_default()
    }

    /// A write may take effect late, after a poll has read the old value once more.
    pub fn restart_if_outdated(&mut self, settings: &[Block], reader: &mut Reader, now: Instant) {
        let is_outdated = |poll: &Poll| settings.iter().any(|block| poll.differs_from(block));
        if self.rank != Rank::Urgent && self.poll().is_some_and(is_outdated) {
            self.restart_poll(reader, now);
        }
    }

    fn restart_poll(&mut self, reader: &mut Reader, now: Instant) {
        // A search publishes no values.
        if let Work::Poll(polling) = &mut self.work
            && polling.purpose() != Purpose::Search
            && let Some(poll) = polling.poll_mut()
        {
            poll.restart(reader, now);
            self.failed = None;
        }
    }

    /// Publishes the finished readings of a poll that is not over, so that none goes out late.
    pub fn publish_so_far(&mut self, reader: &mut Reader, outbox: &mut Outbox) {
        if self.is_cyclic_poll()
            && let Work::Poll(polling) = &mut self.work
        {
            outbox.publish_values(values_to_publish(polling, self.rank, reader, false));
        }
    }

    pub fn note_failure(&mut self, request: &Request) {
        match self.failed.as_mut().filter(|failed| failed.request == *request) {
            Some(failed) => failed.times = failed.times.saturating_add(1),
            None => {
                let request = request.clone();
                self.failed = Some(FailedRequest { request, times: 1, unit_answers: false });
            }
        }
    }

    pub fn note_unit_answers(&mut self) {
        if let Some(failed) = &mut self.failed {
            failed.unit_answers = true;
        }
    }

    /// The unit answers other requests, and has left this job's unanswered `tries` times.
    pub fn is_ignored(&self, tries: u8) -> bool {
        self.failed.as_ref().is_some_and(|failed| failed.unit_answers && failed.times >= tries)
    }
}

/// On-demand reads publish slow points only, so nothing overtakes a live poll.
fn values_to_publish(
    polling: &mut Polling,
    rank: Rank,
    reader: &mut Reader,
    is_over: bool,
) -> Values {
    let values = polling.take_values(reader, is_over);
    if rank == Rank::Live { values } else { polling.without_overtaken(reader, values) }
}
