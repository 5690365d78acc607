//! Whose turn it is on a bus.
//!
//! Writes go first. Live polls go by earliest deadline. Slow groups, event logs and devices that may
//! cost a timeout go where they delay no live poll past its next tick; if there is no such place,
//! they get a third of the bus at most.

use std::time::Duration;

use tokio::time::Instant;

use super::candidate::{Candidate, JobId, Rank};
use super::load::Load;
use super::station::{Outgoing, Station};
use super::{Mode, Operation, OperationId, Outcome, Setup};
use crate::protocol::{Exchange, Failure, LateReplyGuard, Peer, Request};

/// A long poll lets the others in after this long.
const TIME_SLICE: Duration = Duration::from_secs(1);
/// Background work that has waited this long no longer waits for a good moment.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// Retries and event logs go before other background work, unless that has waited this much longer.
const EAGER_HEAD_START: Duration = Duration::from_secs(8);
/// The bus waits this long for a command's next step before it goes back to polling.
const NEXT_STEP_GRACE: Duration = Duration::from_millis(50);

pub(crate) enum Action {
    Send(ScheduledRequest),
    WaitUntil(Instant),
    Nothing,
}

/// A request to send. Give its result to `Scheduler::done`, or drop it to be asked again.
pub(crate) struct ScheduledRequest {
    pub device: usize,
    pub peer: Peer,
    pub request: Request,
    /// A refusal or a silence would be an answer to a question, and no error.
    pub is_trial: bool,
    job: Option<JobId>,
    rank: Rank,
    began: Instant,
}

impl ScheduledRequest {
    /// Its values are not used.
    pub fn is_probe(&self) -> bool {
        self.job.is_none()
    }
}

/// The live poll that has the bus.
#[derive(Clone, Copy)]
struct Slice {
    device: usize,
    job: Option<JobId>,
    due: Instant,
    began: Instant,
}

pub(crate) struct Scheduler {
    stations: Box<[Station]>,
    load: Load,
    slice: Option<Slice>,
    /// A live poll has just ended, so the slack is as long as it will get.
    slack_is_whole: bool,
    /// Before this, background work has had its share.
    background_barred_until: Instant,
    reserved_until: Instant,
    /// Devices that may have outcomes.
    with_outcomes: Vec<usize>,
    candidates: Vec<(usize, Candidate)>,
}

impl Scheduler {
    pub fn new(setups: Vec<Setup>, mode: Mode, now: Instant) -> Self {
        // Multiples of the golden ratio lie evenly apart, however many there are.
        let station =
            |(index, setup)| Station::new(setup, mode, (index as f64 * 0.618_034).fract(), now);
        Self {
            stations: setups.into_iter().enumerate().map(station).collect(),
            load: Load::new(now),
            slice: None,
            slack_is_whole: false,
            background_barred_until: now,
            reserved_until: now,
            with_outcomes: Vec::new(),
            candidates: Vec::new(),
        }
    }

    pub fn next(&mut self, guard: &LateReplyGuard, now: Instant) -> Action {
        loop {
            self.candidates.clear();
            for (device, station) in self.stations.iter().enumerate() {
                station.candidates(|candidate| self.candidates.push((device, candidate)));
            }
            let Some((device, candidate)) = self.choose(now) else {
                self.slack_is_whole &= now < self.reserved_until;
                let times = self
                    .candidates
                    .iter()
                    .map(|(_, candidate)| candidate.due)
                    .chain([self.reserved_until]);
                return times
                    .filter(|&due| due > now)
                    .min()
                    .map_or(Action::Nothing, Action::WaitUntil);
            };
            let station = &mut self.stations[device];
            let request = station.request(candidate.job, guard, now);
            if station.take_missed_poll() {
                self.load.note_miss(now);
            }
            self.with_outcomes.push(device);
            if let Some(Outgoing { job, request, is_trial }) = request {
                let peer = station.peer();
                if request.is_write() {
                    self.for_each_device_of(peer, Station::before_write);
                }
                return Action::Send(ScheduledRequest {
                    device,
                    peer,
                    is_trial,
                    request,
                    job,
                    rank: candidate.rank,
                    began: now,
                });
            }
        }
    }

    fn choose(&mut self, now: Instant) -> Option<(usize, Candidate)> {
        let urgent = self.due(Rank::Urgent, now).min_by_key(|(_, candidate)| candidate.due);
        if urgent.is_some() || now < self.reserved_until {
            return urgent;
        }
        if let Some(running) = self.running_poll(now) {
            return Some(running);
        }
        let live = self
            .due(Rank::Live, now)
            .min_by_key(|(_, candidate)| (deadline(candidate), candidate.last_began));
        let timed_work_waits =
            self.due(Rank::Live, now).any(|(_, candidate)| !candidate.interval.is_zero());
        if !timed_work_waits {
            self.load.note_slack();
        }
        let has_share = now >= self.background_barred_until;
        let may_go = |candidate: &Candidate| match live {
            None => self.fits_the_slack(candidate, now),
            Some(_) if !timed_work_waits => has_share,
            // While the bus keeps up there will be slack, and only the starving take a poll's place.
            Some(_) => {
                has_share
                    && (is_starving(candidate, now) || (candidate.eager && self.load.is_behind()))
            }
        };
        let background = self.due(Rank::Background, now).filter(|(_, candidate)| may_go(candidate));
        let background = background.min_by_key(|(_, candidate)| {
            if candidate.eager { candidate.due } else { candidate.due + EAGER_HEAD_START }
        });
        if background.is_none() {
            self.slice = live.map(|(device, candidate)| Slice {
                device,
                job: candidate.job,
                due: candidate.due,
                began: now,
            });
        }
        background.or(live)
    }

    fn due(&self, rank: Rank, now: Instant) -> impl Iterator<Item = (usize, Candidate)> {
        self.candidates
            .iter()
            .copied()
            .filter(move |(_, candidate)| candidate.rank == rank && candidate.due <= now)
    }

    /// The live poll that has the bus, unless it has had it for long enough.
    fn running_poll(&mut self, now: Instant) -> Option<(usize, Candidate)> {
        let slice = self.slice.take()?;
        let is_it = |(device, candidate): &&mut (usize, Candidate)| {
            (*device, candidate.job, candidate.due) == (slice.device, slice.job, slice.due)
        };
        let running = self
            .candidates
            .iter_mut()
            .find(is_it)
            .filter(|(_, candidate)| candidate.rank == Rank::Live)?;
        if now < slice.began + TIME_SLICE {
            self.slice = Some(slice);
            return Some(*running);
        }
        running.1.due = now;
        self.stations[slice.device].postpone(slice.job, now);
        None
    }

    fn fits_the_slack(&self, candidate: &Candidate, now: Instant) -> bool {
        let live = || {
            self.candidates
                .iter()
                .map(|(_, candidate)| candidate)
                .filter(|candidate| candidate.rank == Rank::Live)
        };
        let (Some(next_tick), Some(first_deadline)) =
            (live().map(|candidate| candidate.due).min(), live().map(deadline).min())
        else {
            return true;
        };
        let (ends, cannot_wait) =
            (now + candidate.takes.request, candidate.eager || is_starving(candidate, now));
        let live_work: Duration = live()
            .filter(|candidate| candidate.due < first_deadline)
            .map(|candidate| candidate.takes.round)
            .sum();
        let costs_no_poll = ends + live_work <= first_deadline;
        ends <= next_tick
            || (costs_no_poll && (self.slack_is_whole || cannot_wait))
            || (cannot_wait && self.slack_is_whole && now >= self.background_barred_until)
    }

    pub fn done(&mut self, scheduled: ScheduledRequest, exchange: Exchange, now: Instant) {
        let took = now - scheduled.began;
        self.load.advance(took, now);
        // A poll that fails has taken its time from the others, as a probe does.
        let rank = if scheduled.rank == Rank::Live && exchange.result.is_err() {
            Rank::Background
        } else {
            scheduled.rank
        };
        self.slack_is_whole = rank == Rank::Live;
        match rank {
            Rank::Urgent => {
                self.reserved_until = now + NEXT_STEP_GRACE;
                // Polls that give way to a command say nothing of the intervals.
                self.load.note_slack();
            }
            Rank::Live => {}
            Rank::Background => self.background_barred_until = now + 2 * took,
        }
        let may_have_left =
            exchange.result.as_ref().err().is_none_or(Failure::request_may_have_left);
        if let Some(written) = scheduled.request.written().filter(|_| may_have_left) {
            self.for_each_device_of(scheduled.peer, |station| station.after_write(written, now));
        }
        // Several devices may be one unit.
        for station in
            self.stations.iter_mut().filter(|station| station.peer().unit == scheduled.peer.unit)
        {
            station.pause(now);
        }
        self.stations[scheduled.device].take_result(
            scheduled.job,
            &scheduled.request,
            exchange,
            now,
        );
        self.with_outcomes.push(scheduled.device);
        // A record that comes between the collect and the erase is lost, so no poll widens that gap.
        if self.stations[scheduled.device].has_just_collected() {
            self.reserved_until = now + NEXT_STEP_GRACE;
        }
    }

    /// One unit may be configured as several devices.
    fn for_each_device_of(&mut self, peer: Peer, act: impl Fn(&mut Station)) {
        for (device, station) in self.stations.iter_mut().enumerate() {
            if station.peer().unit == peer.unit {
                act(station);
                self.with_outcomes.push(device);
            }
        }
    }

    /// The port or connection cannot be opened.
    pub fn link_failed(&mut self, reason: &str, now: Instant) {
        self.stations.iter_mut().for_each(|station| station.link_failed(reason, now));
        self.with_outcomes.extend(0..self.stations.len());
    }

    pub fn add_operation(
        &mut self,
        device: usize,
        id: OperationId,
        operation: Operation,
        now: Instant,
    ) {
        self.stations[device].add_operation(id, operation, now);
        self.with_outcomes.push(device);
    }

    pub fn resume_watch(&mut self, device: usize, log: usize, seen: Option<&str>) {
        self.stations[device].resume_watch(log, seen);
    }

    /// Hands over all outcomes so far, each with its device.
    pub fn take_outcomes(&mut self, mut take: impl FnMut(usize, Outcome)) {
        for device in self.with_outcomes.drain(..) {
            self.stations[device].take_outcomes().for_each(|outcome| take(device, outcome));
        }
    }

    pub fn response_time(&self, device: usize) -> Option<Duration> {
        self.stations[device].response_time()
    }

    /// The share of recent time that the bus was in use, and whether it misses polls for that reason.
    pub fn load(&mut self, now: Instant) -> (f64, bool) {
        self.load.advance(Duration::ZERO, now);
        (self.load.share(), self.load.is_overloaded())
    }
}

/// When waiting any longer would skip a poll. Work without an interval can wait a slice.
fn deadline(candidate: &Candidate) -> Instant {
    candidate.due + if candidate.interval.is_zero() { TIME_SLICE } else { candidate.interval }
}

fn is_starving(candidate: &Candidate, now: Instant) -> bool {
    now >= candidate.due + LONGEST_WAIT
}
