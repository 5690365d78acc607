//! A device's event log: a list of records, or only the latest.

use super::memory::{Address, Memory};
use crate::simulation::timeline::{Millis, Timeline};

/// A current, a cause, and three registers of time.
pub const RECORD_LEN: u16 = 5;
pub const BAD_COUNT: u16 = 0xFFFF;

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    NewestFirst,
    OldestFirst,
    Ring,
}

pub struct Event {
    /// Unique within its log, so that a published event can be told by it.
    pub current: u16,
    pub logged_at: Millis,
    /// The time in its record.
    pub second: u16,
    /// What it was published under.
    pub id: Option<String>,
    /// It came between an order to erase and the erase, where no gateway can be sure to see it.
    pub may_be_lost: bool,
}

pub struct Log {
    pub name: &'static str,
    pub first_record: Address,
    /// A log of one record has none.
    pub count: Option<Address>,
    /// Any write here empties it.
    pub erase: Address,
    pub capacity: usize,
    pub layout: Layout,
    /// A profile's formula multiplies each record's current by this.
    pub ratio: u16,
    /// All that it has ever logged.
    pub events: Vec<Event>,
    /// How many of those came before the last erase.
    pub erased: usize,
    /// The count register is wrong until then.
    pub miscounts_until: Millis,
}

impl Log {
    /// Where the events that it holds now begin.
    fn oldest_held(&self) -> usize {
        self.erased.max(self.events.len().saturating_sub(self.capacity))
    }

    /// A count of 0 while an order erases could not be told from an empty log.
    pub fn step(&mut self, memory: &mut Memory, may_seem_empty: bool, time: &mut Timeline) {
        if time.now < self.miscounts_until {
            return;
        }
        if !time.is_calm && time.chance(0.08) {
            for _ in 0..time.dice.usize(1..=3) {
                self.add_event(time);
            }
        }
        self.show(memory);
        if let Some(count) = self.count.filter(|_| !time.is_calm && time.chance(0.01)) {
            let wrong = if may_seem_empty && time.dice.bool() { 0 } else { BAD_COUNT };
            time.note(format_args!("the count of {} reads {wrong}", self.name));
            memory.set(count, &[wrong]);
            self.miscounts_until = time.now + time.dice.u64(500..5000);
        }
    }

    /// Overwrites only what has been published, so every loss is the gateway's.
    pub fn add_event(&mut self, time: &mut Timeline) {
        let oldest = self.oldest_held();
        if self.events.len() - oldest == self.capacity && self.events[oldest].id.is_none() {
            return;
        }
        let second = match self.events.last() {
            Some(last) if time.chance(0.2) => last.second,
            _ => (time.now / 1000) as u16,
        };
        let current = 1001 + self.events.len() as u16;
        time.note(format_args!("{} logs the current {current}", self.name));
        let event = Event { current, logged_at: time.now, second, id: None, may_be_lost: false };
        self.events.push(event);
    }

    pub fn erase_all(&mut self, memory: &mut Memory, ordered_at: Millis) {
        for event in &mut self.events[self.erased..] {
            event.may_be_lost = event.logged_at >= ordered_at;
        }
        self.erased = self.events.len();
        self.show(memory);
    }

    pub fn show(&self, memory: &mut Memory) {
        let oldest = self.oldest_held();
        let mut records = vec![[0; RECORD_LEN as usize]; self.capacity];
        for (index, event) in self.events.iter().enumerate().skip(oldest) {
            let slot = match self.layout {
                Layout::NewestFirst => self.events.len() - 1 - index,
                Layout::OldestFirst => index - oldest,
                Layout::Ring => (index - self.erased) % self.capacity,
            };
            let bytes = |high: u16, low: u16| high << 8 | low;
            let (minutes, second) = (event.second / 60, event.second % 60);
            let [day_hour, minute_second] = [bytes(1, minutes / 60), bytes(minutes % 60, second)];
            records[slot] = [event.current, 1, bytes(26, 1), day_hour, minute_second];
        }
        memory.set(self.first_record, records.as_flattened());
        if let Some(count) = self.count {
            memory.set(count, &[(self.events.len() - oldest) as u16]);
        }
    }
}
