//! Whose turn it is on a bus.
//!
//! Writes go first. Live polls go by earliest deadline. Slow groups, event logs and devices that may
//! cost a timeout go where they delay no live poll past its next tick; if there is no such place,
//! they get a third of the bus at most.

use std::time::Duration;

use tokio::time::Instant;

use super::job::{JobId, Rank};
use super::load::Load;
use super::station::{Bid, Station};
use super::{Errand, ErrandId, Mode, Outcome, Setup};
use crate::protocol::{Exchange, Ledger, Peer, Request};

/// A long poll lets the others in after this long.
const TIME_SLICE: Duration = Duration::from_secs(1);
/// Background work that has waited this long no longer waits for a good moment.
const PATIENCE: Duration = Duration::from_secs(2);
/// Retries and event logs go before other background work, unless that has waited this much longer.
const EAGER_HEAD_START: Duration = Duration::from_secs(8);
/// The bus waits this long for a command's next step before it goes back to polling.
const NEXT_STEP_GRACE: Duration = Duration::from_millis(50);

pub(crate) enum Action {
    Send(Turn),
    WaitUntil(Instant),
    Nothing,
}

/// A request to send. Give its result to `Scheduler::done`, or drop it to be asked again.
pub(crate) struct Turn {
    pub device: usize,
    pub peer: Peer,
    pub request: Request,
    /// A refusal would be an answer to a question, and no error.
    pub is_trial: bool,
    job: Option<JobId>,
    rank: Rank,
    began: Instant,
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
    stations: Vec<Station>,
    load: Load,
    slice: Option<Slice>,
    /// A live poll has just ended, so the slack is as long as it will get.
    slack_is_whole: bool,
    /// Before this, background work has had its share.
    background_barred_until: Instant,
    reserved_until: Instant,
    /// Devices that may have outcomes.
    stirred: Vec<usize>,
    bids: Vec<(usize, Bid)>,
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
            stirred: Vec::new(),
            bids: Vec::new(),
        }
    }

    pub fn next(&mut self, ledger: &Ledger, now: Instant) -> Action {
        loop {
            self.bids.clear();
            for (device, station) in self.stations.iter().enumerate() {
                station.bids(|bid| self.bids.push((device, bid)));
            }
            let Some((device, bid)) = self.choose(now) else {
                self.slack_is_whole &= now < self.reserved_until;
                let times = self.bids.iter().map(|(_, bid)| bid.due).chain([self.reserved_until]);
                return times
                    .filter(|&due| due > now)
                    .min()
                    .map_or(Action::Nothing, Action::WaitUntil);
            };
            let station = &mut self.stations[device];
            let request = station.request(bid.job, ledger, now);
            if std::mem::take(&mut station.missed) > 0 {
                self.load.note_miss(now);
            }
            self.stirred.push(device);
            if let Some((job, request)) = request {
                return Action::Send(Turn {
                    device,
                    peer: station.setup.peer,
                    is_trial: station.is_trying_gaps(job),
                    request,
                    job,
                    rank: bid.rank,
                    began: now,
                });
            }
        }
    }

    fn choose(&mut self, now: Instant) -> Option<(usize, Bid)> {
        let urgent = self.due(Rank::Urgent, now).min_by_key(|(_, bid)| bid.due);
        if urgent.is_some() || now < self.reserved_until {
            return urgent;
        }
        if let Some(running) = self.running_poll(now) {
            return Some(running);
        }
        let live = self.due(Rank::Live, now).min_by_key(|(_, bid)| (deadline(bid), bid.last_began));
        let timed_work_waits = self.due(Rank::Live, now).any(|(_, bid)| !bid.interval.is_zero());
        if !timed_work_waits {
            self.load.note_slack();
        }
        let has_share = now >= self.background_barred_until;
        let may_go = |bid: &Bid| match live {
            None => self.fits_the_slack(bid, now),
            Some(_) if !timed_work_waits => has_share,
            // While the bus keeps up there will be slack, and only the starving take a poll's place.
            Some(_) => has_share && (is_starving(bid, now) || (bid.eager && self.load.is_behind())),
        };
        let background = self.due(Rank::Background, now).filter(|(_, bid)| may_go(bid));
        let background = background
            .min_by_key(|(_, bid)| if bid.eager { bid.due } else { bid.due + EAGER_HEAD_START });
        if background.is_none() {
            self.slice =
                live.map(|(device, bid)| Slice { device, job: bid.job, due: bid.due, began: now });
        }
        background.or(live)
    }

    fn due(&self, rank: Rank, now: Instant) -> impl Iterator<Item = (usize, Bid)> {
        self.bids.iter().copied().filter(move |(_, bid)| bid.rank == rank && bid.due <= now)
    }

    /// The live poll that has the bus, unless it has had it for long enough.
    fn running_poll(&mut self, now: Instant) -> Option<(usize, Bid)> {
        let slice = self.slice.take()?;
        let is_it = |(device, bid): &&mut (usize, Bid)| {
            (*device, bid.job, bid.due) == (slice.device, slice.job, slice.due)
        };
        let running = self.bids.iter_mut().find(is_it).filter(|(_, bid)| bid.rank == Rank::Live)?;
        if now < slice.began + TIME_SLICE {
            self.slice = Some(slice);
            return Some(*running);
        }
        running.1.due = now;
        self.stations[slice.device].postpone(slice.job, now);
        None
    }

    fn fits_the_slack(&self, bid: &Bid, now: Instant) -> bool {
        let live = || self.bids.iter().map(|(_, bid)| bid).filter(|bid| bid.rank == Rank::Live);
        let (Some(next_tick), Some(first_deadline)) =
            (live().map(|bid| bid.due).min(), live().map(deadline).min())
        else {
            return true;
        };
        let (ends, is_impatient) = (now + bid.request, bid.eager || is_starving(bid, now));
        let live_work: Duration =
            live().filter(|bid| bid.due < first_deadline).map(|bid| bid.round).sum();
        let costs_no_poll = ends + live_work <= first_deadline;
        ends <= next_tick
            || (costs_no_poll && (self.slack_is_whole || is_impatient))
            || (is_impatient && self.slack_is_whole && now >= self.background_barred_until)
    }

    pub fn done(&mut self, turn: Turn, exchange: Exchange, now: Instant) {
        let took = now - turn.began;
        self.load.advance(took, now);
        // A poll that fails has taken its time from the others, as a probe does.
        let rank = if turn.rank == Rank::Live && exchange.result.is_err() {
            Rank::Background
        } else {
            turn.rank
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
        self.stations[turn.device].take_result(turn.job, &turn.request, exchange, now);
        self.stirred.push(turn.device);
    }

    /// The port or connection cannot be opened.
    pub fn link_failed(&mut self, reason: &str, now: Instant) {
        self.stations.iter_mut().for_each(|station| station.link_failed(reason, now));
        self.stirred.extend(0..self.stations.len());
    }

    pub fn add_errand(&mut self, device: usize, id: ErrandId, errand: Errand, now: Instant) {
        self.stations[device].add_errand(id, errand, now);
        self.stirred.push(device);
    }

    pub fn resume_watch(&mut self, device: usize, log: usize, seen: Option<&str>) {
        self.stations[device].resume_watch(log, seen);
    }

    /// Hands over all outcomes so far, each with its device.
    pub fn take_outcomes(&mut self, mut take: impl FnMut(usize, Outcome)) {
        for device in self.stirred.drain(..) {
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
fn deadline(bid: &Bid) -> Instant {
    bid.due + if bid.interval.is_zero() { TIME_SLICE } else { bid.interval }
}

fn is_starving(bid: &Bid, now: Instant) -> bool {
    now >= bid.due + PATIENCE
}
