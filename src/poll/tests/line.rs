//! An RS485 line at 9600 baud, in simulated time. It uses the real framer and ledger.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::Device;
use crate::config::Config;
use crate::link::framer::{Framer, checksum, encode};
use crate::model::{Body, Entry};
use crate::poll::{Action, Mode, Outcome, ScheduledRequest, Scheduler, Setup};
use crate::protocol::{Exchange, LateReplyGuard, Request};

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
    guard: LateReplyGuard,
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
            guard: LateReplyGuard::default(),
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
        match self.scheduler.next(&self.guard, self.now) {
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

    fn call(&mut self, ScheduledRequest { peer, request, .. }: &ScheduledRequest) -> Exchange {
        assert_eq!(self.guard.confusable_until(peer.unit, request, self.now), None);
        let (wire, mut sent) = (crate::link::Line::default(), Vec::new());
        encode(peer, request, &mut sent);
        let began = self.now + wire.silence();
        let request_end = began + wire.time_of(sent.len());
        self.on_the_way.retain(|(time, ..)| *time > began);
        if let Some(device) = self.devices.get_mut(&peer.unit.0)
            && let Some(answer) = device.answer(&sent[1..sent.len() - 2])
        {
            let mut reply = [&sent[..1], &answer].concat();
            reply.extend(checksum(&reply, false));
            let begins = request_end
                + device.latency.max(wire.silence())
                + (self.fault)(request, &mut reply);
            // A unit answers in order.
            let after = self
                .on_the_way
                .iter()
                .filter(|earlier| earlier.1 == peer.unit.0)
                .map(|earlier| earlier.0)
                .max();
            self.on_the_way.push((
                begins.max(after.unwrap_or(begins)) + wire.time_of(reply.len()),
                peer.unit.0,
                reply,
            ));
            self.on_the_way.sort_by_key(|reply| reply.0);
        }
        let distrust_refusals = self.guard.refusal_is_ambiguous(peer.unit, request, began);
        let framer = Framer { peer, request, sent: &sent, line_is_direct: true, distrust_refusals };
        let (mut received, mut found) = (Vec::new(), None);
        self.now = request_end + peer.timeout;
        while found.is_none()
            && self
                .on_the_way
                .first()
                .is_some_and(|(time, _, reply)| *time - wire.time_of(reply.len()) <= self.now)
        {
            let (time, _, reply) = self.on_the_way.remove(0);
            received.extend(reply);
            found = framer.find(&received);
            self.now = if found.is_some() { time } else { self.now.max(time) };
        }
        self.guard.record(
            peer.unit,
            request,
            found.is_some(),
            began,
            self.now + peer.late_reply_window,
        );
        match found {
            Some(found) => Exchange {
                response_time: Some(self.now - wire.time_of(found.len) - request_end),
                result: found.result,
            },
            None => framer.diagnose(&received).into(),
        }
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

    pub fn events(&self) -> Vec<&Entry> {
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
