//! An RS485 line at 9600 baud, in simulated time. It uses the real receiver and late-reply guard.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::Device;
use crate::config::Config;
use crate::link::framer::{self, checksum};
use crate::link::receiver::{LineState, Receiver};
use crate::model::{Body, JournalEntry};
use crate::poll::{Action, Mode, Outcome, ScheduledRequest, Scheduler, Setup};
use crate::protocol::{Exchange, Request, Transaction};

/// May change a reply, and returns how much later than usual it leaves.
type Fault = Box<dyn FnMut(&Request, &mut Vec<u8>) -> Duration>;

pub struct Line {
    pub devices: BTreeMap<u8, Device>,
    pub scheduler: Scheduler,
    pub setups: Vec<Setup>,
    pub fault: Fault,
    /// Each with its second and its unit.
    pub outcomes: Vec<(f64, u8, Outcome)>,
    pub requests: Vec<(f64, u8, Request)>,
    pub now: Instant,
    began: Instant,
    state: LineState,
    /// Replies on their way, with the time of their last byte and their unit.
    on_the_way: Vec<(Instant, u8, Vec<u8>)>,
}

impl Line {
    /// `config` goes on from the bus's own keys. `own.toml` is the path of `profile`.
    pub fn with_profile(
        config: &str,
        profile: &str,
        devices: impl IntoIterator<Item = (u8, Device)>,
    ) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("own.toml"), format!("name = 'own'\n{profile}")).unwrap();
        std::fs::write(
            folder.path().join("c.toml"),
            format!("[[bus]]\nname = 'b'\nserial = 'port'\n{config}"),
        )
        .unwrap();
        let config = Config::load(folder.path().join("c.toml"))
            .unwrap_or_else(|mistake| panic!("{mistake}"));
        let (setups, now) =
            (config.devices().map(|device| device.setup("b")).collect::<Vec<_>>(), Instant::now());
        let mut line = Self {
            devices: devices.into_iter().collect(),
            scheduler: Scheduler::new(Vec::new(), Mode::Continuous, now),
            setups,
            fault: Box::new(|_, _| Duration::ZERO),
            outcomes: Vec::new(),
            requests: Vec::new(),
            now,
            began: now,
            state: LineState::default(),
            on_the_way: Vec::new(),
        };
        line.restart();
        line
    }

    pub fn new(config: &str, devices: impl IntoIterator<Item = (u8, Device)>) -> Self {
        Self::with_profile(config, "", devices)
    }

    /// As after a crash: only what the store was given is remembered.
    pub fn restart(&mut self) {
        self.scheduler = Scheduler::new(self.setups.clone(), Mode::Continuous, self.now);
        for (index, setup) in self.setups.iter().enumerate() {
            let seen = self.outcomes.iter().rev().find_map(|(_, unit, outcome)| match outcome {
                Outcome::Found(log_update) if *unit == setup.peer.unit.0 => {
                    Some(log_update.seen.as_str())
                }
                _ => None,
            });
            self.scheduler.resume_watch(index, 0, seen);
        }
    }

    pub fn second(&self) -> f64 {
        (self.now - self.began).as_secs_f64()
    }

    pub fn device(&mut self, unit: u8) -> &mut Device {
        self.devices.get_mut(&unit).unwrap()
    }

    /// Runs for this many seconds, and returns the second at which that began.
    pub fn run(&mut self, seconds: f64) -> f64 {
        let (began, end) = (self.second(), self.now + Duration::from_secs_f64(seconds));
        while self.now < end {
            self.step(end);
        }
        began
    }

    /// One request, or one wait.
    pub fn step(&mut self, end: Instant) {
        self.hear_late_replies();
        match self.scheduler.next(&self.state.guard, self.now) {
            Action::Send(scheduled) => {
                self.requests.push((
                    self.second(),
                    scheduled.peer.unit.0,
                    scheduled.request.clone(),
                ));
                let exchange = self.call(&scheduled);
                self.scheduler.done(scheduled, exchange, self.now);
            }
            Action::WaitUntil(due) => self.now = due.min(end),
            Action::Nothing => self.now = end,
        }
        let second = self.second();
        self.scheduler.take_outcomes(|index, outcome| {
            self.outcomes.push((second, self.setups[index].peer.unit.0, outcome))
        });
    }

    fn call(&mut self, scheduled: &ScheduledRequest) -> Exchange {
        let (ScheduledRequest { peer, request, .. }, is_probe) = (scheduled, scheduled.is_probe());
        let (wire, mut sent) = (crate::link::Line::default(), Vec::new());
        framer::Mode::Rtu.encode(peer, request, &mut sent);
        self.now += wire.silence();
        self.hear_late_replies();
        assert!(
            is_probe || self.state.guard.confusable_until(peer.unit, request, self.now).is_none()
        );
        let request_end = self.now + wire.time_of(sent.len());
        if let Some(device) = self.devices.get_mut(&peer.unit.0)
            && let Some(answer) = device.answer(&sent[1..sent.len() - 2])
        {
            let mut reply = [&sent[..1], &answer].concat();
            reply.extend(checksum(&reply, false));
            let begins = request_end
                + device.latency.max(wire.silence())
                + (self.fault)(request, &mut reply);
            // A unit answers in order.
            let earlier = self.on_the_way.iter().filter(|earlier| earlier.1 == peer.unit.0);
            let begins = earlier.map(|earlier| earlier.0).fold(begins, Instant::max);
            if !reply.is_empty() {
                self.on_the_way.push((begins + wire.time_of(reply.len()), peer.unit.0, reply));
                self.on_the_way.sort_by_key(|reply| reply.0);
            }
        }
        let transaction = Transaction { peer, request, is_probe };
        let mut receiver = Receiver::new(&mut self.state, wire, &transaction, &sent, self.now);
        let (mut received, mut deadline) = (Vec::new(), Some(receiver.first_byte_due()));
        while let Some(due) = deadline {
            let begins =
                |(end, _, reply): &(Instant, u8, Vec<u8>)| *end - wire.time_of(reply.len());
            if self.on_the_way.first().is_none_or(|reply| begins(reply) > due) {
                self.now = self.now.max(due);
                break;
            }
            let (end, _, reply) = self.on_the_way.remove(0);
            self.now = self.now.max(end);
            received.extend(reply);
            deadline = receiver.receive(&received, self.now);
        }
        receiver.finish(&received, self.now)
    }

    fn hear_late_replies(&mut self) {
        for (end, _, reply) in self.on_the_way.extract_if(.., |reply| reply.0 <= self.now) {
            self.state.note_strays(&reply, end);
        }
    }

    /// A reply to an earlier process is on its way.
    pub fn leave_reply(&mut self, unit: u8, answer: &[u8], after: Duration) {
        let mut reply = [&[unit], answer].concat();
        reply.extend(checksum(&reply, false));
        self.on_the_way.push((self.now + after, unit, reply));
    }

    /// As when a process opens a line that another has just used.
    pub fn take_over(&mut self) {
        self.restart();
        self.state = LineState::default();
        self.setups.iter().for_each(|setup| self.state.guard.inherit(&setup.peer, self.now));
    }

    fn published(&self, unit: u8) -> impl Iterator<Item = (f64, &Body)> {
        self.outcomes.iter().filter_map(move |outcome| match outcome {
            (second, of, Outcome::Publish(body)) if *of == unit => Some((*second, body)),
            _ => None,
        })
    }

    /// Every reading of a unit: its second, its point, and its value or `bad: ` and the reason.
    pub fn readings(&self, unit: u8) -> impl Iterator<Item = (f64, &str, String)> {
        let profile = &self.setups.iter().find(|setup| setup.peer.unit.0 == unit).unwrap().profile;
        self.published(unit).flat_map(move |(second, body)| {
            let readings =
                if let Body::Values(values) = body { values.readings.as_slice() } else { &[] };
            readings.iter().map(move |(id, reading)| {
                (
                    second,
                    profile.name_of(*id),
                    reading
                        .as_ref()
                        .map_or_else(|fault| format!("bad: {fault}"), ToString::to_string),
                )
            })
        })
    }

    /// The seconds at which the point had a good value, from `since` on.
    pub fn good_times(&self, unit: u8, point: &str, since: f64) -> Vec<f64> {
        let good = self.readings(unit).filter(|(second, name, value)| {
            *second >= since && *name == point && !value.starts_with("bad")
        });
        good.map(|(second, ..)| second).collect()
    }

    pub fn latest(&self, unit: u8, since: f64) -> BTreeMap<&str, String> {
        self.readings(unit)
            .filter(|reading| reading.0 >= since)
            .map(|(_, name, value)| (name, value))
            .collect()
    }

    pub fn bad_points(&self, unit: u8) -> Vec<&str> {
        self.latest(unit, 0.0)
            .into_iter()
            .filter(|(_, value)| value.starts_with("bad"))
            .map(|(name, _)| name)
            .collect()
    }

    pub fn statuses(&self, unit: u8) -> Vec<bool> {
        self.published(unit)
            .filter(|(_, body)| matches!(body, Body::Online | Body::Offline { .. }))
            .map(|(_, body)| *body == Body::Online)
            .collect()
    }

    pub fn notices(&self) -> Vec<&str> {
        self.outcomes
            .iter()
            .filter_map(|(.., outcome)| {
                if let Outcome::Notice(_, words) = outcome { Some(words.as_str()) } else { None }
            })
            .collect()
    }

    pub fn events(&self) -> Vec<&JournalEntry> {
        self.outcomes
            .iter()
            .flat_map(|(.., outcome)| {
                if let Outcome::Found(log_update) = outcome {
                    log_update.events.as_slice()
                } else {
                    &[]
                }
            })
            .collect()
    }

    pub fn requests_since(&self, since: f64) -> Vec<&Request> {
        self.requests
            .iter()
            .filter(|request| request.0 >= since)
            .map(|request| &request.2)
            .collect()
    }
}
