mod frames;
mod language;
mod values;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use super::device::Device;
use crate::model::{Block, PointId, Reading, Span, Unit, Value};
use crate::profile::{CommandStep, Fields, Profile, builtin};
use crate::protocol::{Reply, Request};

/// A device as a client meets it, on a clock that the test moves.
struct Client {
    profile: Arc<Profile>,
    device: std::cell::RefCell<Device>,
    age: Duration,
}

impl Client {
    fn new(profile: Profile) -> Self {
        let profile = Arc::new(profile);
        let device = Device::new(&profile, Unit(7), jiff::civil::date(2026, 3, 1).at(8, 0, 0, 0));
        Self { profile, device: device.into(), age: Duration::ZERO }
    }

    fn of(name: &str) -> Self {
        Self::new(builtin(name).unwrap())
    }

    fn wait(&mut self, seconds: u64) {
        self.age += Duration::from_secs(seconds);
    }

    fn answer(&self, request: &[u8]) -> Option<Vec<u8>> {
        self.device.borrow_mut().answer(request, self.age)
    }

    fn call(&self, request: &Request) -> Option<Reply> {
        let mut bytes = Vec::new();
        request.encode(&mut bytes);
        Some(request.check(&self.answer(&bytes)?).unwrap())
    }

    fn words(&self, span: Span) -> Vec<u16> {
        match self.call(&Request::Read(span)) {
            Some(Reply::Done(mut blocks)) => blocks.remove(0).words,
            other => panic!("{span}: {other:?}"),
        }
    }

    fn reading(&self, name: &str) -> Reading {
        self.profile.evaluate(self.profile.find(name).unwrap(), self)
    }

    fn text(&self, name: &str) -> String {
        self.reading(name).unwrap_or_else(|fault| panic!("{name}: {fault}")).to_string()
    }

    fn number(&self, name: &str) -> f64 {
        self.reading(name).ok().as_ref().and_then(Value::as_f64).unwrap()
    }

    /// Whether the device took it.
    fn write(&self, name: &str, text: &str) -> bool {
        let id = self.profile.find(name).unwrap();
        let value = self.profile.point(id).row.codec.parse(text, "").unwrap();
        let patch = self.profile.patch(id, &value, self).unwrap();
        let current = if patch.is_partial() { self.words(patch.span) } else { Vec::new() };
        let block = Block { span: patch.span, words: patch.applied_to(&current) };
        let many = [Request::WriteMany(block.clone())];
        let one_by_one = block.span.addresses().zip(block.words);
        let requests = match self.profile.limits.has(many[0].function()) {
            true => many.to_vec(),
            false => one_by_one
                .map(|(address, word)| Request::WriteOne { table: patch.span.table, address, word })
                .collect(),
        };
        requests.iter().all(|request| matches!(self.call(request), Some(Reply::Done(_))))
    }

    /// Whether every step held.
    fn command(&self, name: &str) -> bool {
        let command = self.profile.commands.iter().find(|command| command.name == name).unwrap();
        command.steps.iter().all(|step| match step {
            CommandStep::Check { condition, .. } | CommandStep::Wait { condition, .. } => {
                condition.holds(&self.profile, self) == Ok(true)
            }
            CommandStep::Write(write) => {
                let value = write.value.replace("now", "2026-03-01T09:00:00");
                self.write(self.profile.name_of(write.point), &value)
            }
            CommandStep::Collect(_) => true,
        })
    }

    fn fitted_points(&self) -> Vec<PointId> {
        let readable = |&id: &PointId| self.profile.point(id).is_readable();
        self.profile.ids().filter(readable).filter(|&id| self.exists(&self.profile, id)).collect()
    }
}

impl Fields for Client {
    fn field(&self, profile: &Profile, id: PointId) -> Reading {
        let point = profile.point(id);
        point.row.codec.decode(&self.words(point.span.unwrap()))
    }

    fn exists(&self, profile: &Profile, id: PointId) -> bool {
        let scopes: Vec<_> = profile.scopes_around(profile.point(id).scope).collect();
        let mut conditions =
            scopes.iter().rev().flat_map(|scope| &profile.scopes[scope.index()].present);
        conditions.all(|present| present.holds(profile, self) == Ok(true))
    }
}
