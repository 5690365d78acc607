//! The world's clock, its dice, and what is due to happen. It outlives every process.

use std::collections::BTreeMap;
use std::fmt::Arguments;

use fastrand::Rng;

use super::frame::{Piece, Reply, Request};
use super::report::{Report, Violation};

/// A moment since the run began, or a duration. Tokio's timers count in milliseconds too.
pub type Millis = u64;

pub enum Happening {
    DeviceMoves { device: usize },
    Outage { line: usize },
    ModemActs { line: usize },
    Retransmission { line: usize, connection: usize },
    RequestArrives(Request),
    ReplyIsReady(Reply),
    ReplyBegins(Reply),
    PieceArrives(Piece),
}

pub struct Timeline {
    pub now: Millis,
    pub dice: Rng,
    /// The faults have stopped for good.
    pub is_calm: bool,
    pub last_fault: Option<Millis>,
    pub report: Report,
    /// By time, and then in the order of scheduling.
    agenda: BTreeMap<(Millis, u64), Happening>,
    scheduled: u64,
}

impl Timeline {
    pub fn new(dice: Rng, is_traced: bool) -> Self {
        Self {
            now: 0,
            dice,
            is_calm: false,
            last_fault: None,
            report: Report { trace: is_traced.then(Vec::new), ..Report::default() },
            agenda: BTreeMap::new(),
            scheduled: 0,
        }
    }

    pub fn schedule(&mut self, at: Millis, happening: Happening) {
        self.scheduled += 1;
        self.agenda.insert((at, self.scheduled), happening);
    }

    /// There always is one, since devices never stop moving.
    pub fn next_due(&self) -> Millis {
        self.agenda.first_key_value().unwrap().0.0
    }

    /// Moves on to the next happening, or else to `until`.
    pub fn next_until(&mut self, until: Millis) -> Option<Happening> {
        self.now = self.next_due().min(until);
        let first = self.agenda.first_entry()?;
        (first.key().0 <= until).then(|| first.remove())
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.dice.f64() < probability
    }

    /// Whether this fault strikes now.
    pub fn fault(&mut self, probability: f64, what: &str) -> bool {
        let strikes = !self.is_calm && self.chance(probability);
        if strikes {
            self.last_fault = Some(self.now);
            self.report.counts.faults += 1;
            self.note(format_args!("fault: {what}"));
        }
        strikes
    }

    pub fn note(&mut self, words: Arguments) {
        if let Some(trace) = &mut self.report.trace {
            trace.push(format!("{:>7} {words}", self.now));
        }
    }

    pub fn violation(&mut self, kind: Violation, words: String) {
        self.note(format_args!("VIOLATION {kind:?}: {words}"));
        self.report.violations.entry(kind).or_insert(format!("at {} ms, {words}", self.now));
    }
}
