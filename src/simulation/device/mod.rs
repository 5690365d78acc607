//! A made-up device, which remembers all that was ever true of it.

mod control;
mod log;
mod memory;
mod model;
mod motion;
mod point;
mod server;

pub use control::{Control, Order};
pub use point::Point;
pub use server::{BUSY, Server, Write, refusal};

use super::frame::Version;
use super::timeline::{Millis, Timeline};
use model::Model;

pub struct Device {
    pub name: String,
    pub line: usize,
    pub unit: u8,
    pub model: Model,
    pub server: Server,
    pub version: Version,
    pub response_time: Millis,
    /// Otherwise it is deaf while it prepares a reply.
    pub queues_requests: bool,
    /// When its last reply is ready.
    pub busy_until: Millis,
    pub off_until: Millis,
}

impl Device {
    pub fn new(line: usize, unit: u8, timeout: Millis, time: &mut Timeline) -> Self {
        let dice = &mut time.dice;
        let mut device = Self {
            name: format!("device-{line}-{unit}"),
            line,
            unit,
            model: Model::new(dice),
            server: Server::new(dice),
            version: Version::default(),
            response_time: dice.choice([3, 10, 10, 40, timeout * 3 / 5]).unwrap(),
            queues_requests: dice.bool(),
            busy_until: 0,
            off_until: 0,
        };
        for log in &mut device.model.logs {
            for _ in 0..time.dice.usize(..=log.capacity) {
                log.add_event(time);
            }
        }
        device.step(false, time);
        device
    }

    pub fn point(&self, name: &str) -> Option<&Point> {
        self.model.points.iter().find(|point| point.name == name)
    }

    /// Changes as the plant around it does.
    pub fn step(&mut self, is_under_orders: bool, time: &mut Timeline) {
        let Model { memory, motions, logs, .. } = &mut self.model;
        for motion in motions {
            motion.step(memory, time);
        }
        for log in logs {
            log.step(memory, !is_under_orders, time);
        }
        self.remember();
    }

    pub fn apply(&mut self, write: &Write, ordered_at: Millis) {
        let Model { memory, controls, logs, .. } = &mut self.model;
        memory.set(write.address, &write.words);
        for control in controls {
            if let Control::Breaker(breaker) = control {
                breaker.note_write(write.address, memory);
            }
        }
        for log in logs.iter_mut().filter(|log| log.erase == write.address) {
            log.erase_all(memory, ordered_at);
        }
        self.remember();
    }

    /// It holds events, and its count says that it holds none.
    pub fn hides_events(&self) -> bool {
        self.model.logs.iter().any(|log| {
            let count = log.count.map(|count| self.model.memory.get(count));
            count == Some(0) && log.events.len() > log.erased
        })
    }

    fn remember(&mut self) {
        self.version.0 += 1;
        for point in &mut self.model.points {
            point.remember(&self.model.memory, self.version);
        }
    }
}
