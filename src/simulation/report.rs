//! What a run has found.

use std::collections::BTreeMap;

/// A way of breaking a promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Violation {
    WrongValue,
    OlderThanConfirmedWrite,
    UnaskedWrite,
    RepeatedWrite,
    WriteAfterVerdict,
    OtherBitsChanged,
    WrongVerdict,
    CommandLeftHalfDone,
    NotOneWriteRecord,
    StrangerServed,
    WrongEvent,
    NotOneEventId,
    LostEvent,
    WrongLastAlarm,
    PollingStopped,
}

/// A promise that has yet to be kept.
pub struct Outstanding {
    pub kind: Violation,
    pub words: String,
}

#[derive(Debug, Default, PartialEq)]
pub struct Report {
    /// The first of each kind.
    pub violations: BTreeMap<Violation, String>,
    /// `None` unless it was asked for.
    pub trace: Option<Vec<String>>,
    pub counts: Counts,
}

/// Shows that a run had something to check.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub exchanges: u64,
    pub faults: u64,
    pub processes: u64,
    pub values: u64,
    pub confirmed_orders: u64,
    pub events: u64,
    pub alarms: u64,
}

impl Counts {
    pub fn add(&mut self, other: Self) {
        self.exchanges += other.exchanges;
        self.faults += other.faults;
        self.processes += other.processes;
        self.values += other.values;
        self.confirmed_orders += other.confirmed_orders;
        self.events += other.events;
        self.alarms += other.alarms;
    }
}
