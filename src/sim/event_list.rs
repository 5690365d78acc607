//! An event log that gains a record now and then. The oldest is first, and falls out when it is full.

use std::time::Duration;

use jiff::civil::DateTime;

use super::memory::Memory;
use super::motion::{hours_before, set_time};
use crate::model::{PointId, Span};
use crate::profile::{EventLog, EventSource};

pub(super) const RECORD_EVERY: Duration = Duration::from_secs(40);
const RECORDS_AT_START: u32 = 3;

pub(super) struct EventList {
    log: EventLog,
    count: PointId,
    capacity: u16,
    started: DateTime,
    /// Records added since the start.
    added: u32,
}

impl EventList {
    pub fn new(log: &EventLog, memory: &mut Memory, started: DateTime) -> Option<Self> {
        let EventSource::List { count, capacity } = log.source else { return None };
        let list = Self { log: log.clone(), count, capacity, started, added: 0 };
        memory.zero(count);
        memory.erase(list.records(0, capacity));
        for serial in 0..RECORDS_AT_START {
            list.append(memory, serial, hours_before(started, RECORDS_AT_START - serial));
        }
        Some(list)
    }

    pub fn catch_up(&mut self, memory: &mut Memory, age: Duration) {
        let due = u32::try_from(age.as_secs() / RECORD_EVERY.as_secs()).unwrap_or(u32::MAX);
        self.added = self.added.max(due.saturating_sub(self.capacity.into()));
        while self.added < due {
            self.added += 1;
            let time = self.started.saturating_add(RECORD_EVERY * self.added);
            self.append(memory, RECORDS_AT_START + self.added - 1, time);
        }
    }

    fn records(&self, first: u16, count: u16) -> Span {
        let Span { table, start, count: size } = self.log.record;
        Span::new(table, start.saturating_add(first * size), count.saturating_mul(size))
    }

    fn append(&self, memory: &mut Memory, serial: u32, time: DateTime) {
        let held =
            memory.own(self.count).ok().and_then(|count| count.as_f64()).unwrap_or(0.0) as u16;
        let kept = held.min(self.capacity - 1);
        let older = memory.read(self.records(u16::from(held > kept && kept > 0), kept));
        // Only the first record has points to set, so the new one is made there and then moved.
        let mut choice = serial as usize;
        for &(_, id) in self.log.data.iter().rev() {
            let names = &memory.codec(id).named;
            if let Some(index) = choice.checked_rem(names.len()) {
                choice /= names.len();
                memory.set(id, &names[index].name.clone());
            }
        }
        set_time(memory, self.log.time, time);
        let newest = memory.read(self.log.record);
        memory.write(self.records(0, kept + 1), &[older, newest].concat());
        memory.set_near(self.count, f64::from(kept + 1));
    }
}
