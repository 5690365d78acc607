//! Each value was true at one moment of its poll, none is older than a confirmed write, and
//! polling resumes.

use std::collections::HashMap;

use crate::model::Update;
use crate::simulation::device::Device;
use crate::simulation::frame::{Sample, Version};
use crate::simulation::report::{Outstanding, Violation};
use crate::simulation::timeline::{Millis, Timeline};

/// In the order of the devices.
pub struct Values(Vec<Watch>);

#[derive(Default)]
struct Watch {
    /// What each reply that the gateway has read showed.
    heard: Vec<Version>,
    confirmed_write: Version,
    process_began: Mark,
    /// By point, within this process.
    published: HashMap<String, Mark>,
}

/// A moment before which a poll or a read cannot have begun.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    at: Millis,
    version: Version,
    replies_heard: usize,
    confirmed_write: Version,
}

impl Values {
    pub fn new(devices: &[Device]) -> Self {
        Self(devices.iter().map(|_| Watch::default()).collect())
    }

    pub fn mark(&self, index: usize, device: &Device, at: Millis) -> Mark {
        let Watch { heard, confirmed_write, .. } = &self.0[index];
        Mark {
            at,
            version: device.version,
            replies_heard: heard.len(),
            confirmed_write: *confirmed_write,
        }
    }

    pub fn note_new_process(&mut self, devices: &[Device], now: Millis) {
        for (index, device) in devices.iter().enumerate() {
            self.0[index].process_began = self.mark(index, device, now);
            self.0[index].published.clear();
        }
    }

    pub fn note_heard(&mut self, sample: Sample) {
        self.0[sample.device].heard.push(sample.version);
    }

    pub fn note_confirmed(&mut self, write: Sample) {
        let latest = &mut self.0[write.device].confirmed_write;
        *latest = write.version.max(*latest);
    }

    /// A point's poll began after the point was last published.
    pub fn note_poll(
        &mut self,
        index: usize,
        device: &Device,
        update: &Update,
        time: &mut Timeline,
    ) {
        let now = self.mark(index, device, time.now);
        for (name, value) in update.values() {
            let watch = &mut self.0[index];
            let last = watch.published.insert(name.into(), now).unwrap_or(watch.process_began);
            let began = Mark { confirmed_write: now.confirmed_write, ..last };
            self.check(index, device, name, &value.to_json(), began, time);
        }
    }

    pub fn check(
        &self,
        index: usize,
        device: &Device,
        name: &str,
        json: &str,
        began: Mark,
        time: &mut Timeline,
    ) {
        // The checks of events cover these.
        if name == "trip_time" || name.starts_with("record.") {
            return;
        }
        let point = device.point(name).unwrap();
        let value = match json {
            "false" => 0.0,
            "true" => 1.0,
            number => number.parse().unwrap(),
        };
        // A late reply to the very same request is a right answer, if a slightly old one.
        let heard = &self.0[index].heard[began.replies_heard..];
        let oldest = heard.iter().copied().fold(began.version, Version::min);
        time.report.counts.values += 1;
        let kind = if !point.was_true_since(value, oldest) {
            Violation::WrongValue
        } else if !point.was_true_since(value, began.confirmed_write) {
            Violation::OlderThanConfirmedWrite
        } else {
            return;
        };
        let truth = point.truth();
        time.violation(
            kind,
            format!("{} {name} is given as {json}, and is {truth:?}", device.name),
        );
    }

    pub fn outstanding(&self, index: usize, device: &Device, since: Millis) -> Option<Outstanding> {
        let is_fresh =
            |name| self.0[index].published.get(name).is_some_and(|last| last.at >= since);
        let mut expected = device.model.points.iter().filter(|point| point.is_polled);
        let missing = expected.find(|point| point.truth().is_some() && !is_fresh(&point.name))?;
        let words = format!("{} {} is not published", device.name, missing.name);
        Some(Outstanding { kind: Violation::PollingStopped, words })
    }
}
