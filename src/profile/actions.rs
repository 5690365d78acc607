//! A profile's commands and event logs.

use std::time::Duration;

use super::{Formula, Profile};
use crate::model::{PointId, Severity, Span};

#[derive(Clone, Debug)]
pub(crate) struct Command {
    pub name: String,
    pub description: String,
    /// `writable` must name it exactly.
    pub guarded: bool,
    pub assumed: Option<String>,
    pub caution: Option<Caution>,
    pub steps: Vec<CommandStep>,
}

/// What the operator is told before the question, while the device is in a certain state.
#[derive(Clone, Debug)]
pub(crate) struct Caution {
    pub when: Formula,
    pub text: String,
    pub show: Vec<PointId>,
}

#[derive(Clone, Debug)]
pub(crate) enum CommandStep {
    /// Goes on only if the condition holds on a fresh reading.
    Check {
        condition: Formula,
        reason: String,
    },
    Write(PointWrite),
    /// Reads until the condition holds.
    Wait {
        condition: Formula,
        /// It also ends once one of these differs from its value before the write.
        or_changed: Vec<PointId>,
        within: Duration,
        reason: String,
    },
    /// Stores the unread records of the profile's event log with this index.
    Collect(usize),
}

#[derive(Clone, Debug)]
pub(crate) struct PointWrite {
    pub point: PointId,
    /// As a user would type it.
    pub value: String,
}

#[derive(Clone, Debug)]
pub(crate) struct EventLog {
    pub name: String,
    /// The registers of the only record, or of a list's first.
    pub record: Span,
    /// The record's points, under their names in the event's data.
    pub data: Vec<(String, PointId)>,
    pub time: PointId,
    pub source: EventSource,
    pub severity: Option<Severity>,
    pub assumed: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) enum EventSource {
    /// One record, which the device overwrites. A new time or a newly set flag is an event.
    Latest { flags: Vec<PointId> },
    /// A list of records side by side, in an order that need not be known.
    List { count: PointId, capacity: u16 },
}

impl Profile {
    /// Whether some command writes to these addresses after it has collected the event log.
    pub fn may_erase(&self, log: usize, written: Span) -> bool {
        for command in &self.commands {
            let mut has_collected = false;
            for step in &command.steps {
                match step {
                    CommandStep::Collect(collected) => has_collected |= *collected == log,
                    CommandStep::Write(write) if has_collected => {
                        let point = self.point(write.point);
                        let span = point.write_coil().or(point.span);
                        if span.is_some_and(|span| span.overlaps(written)) {
                            return true;
                        }
                    }
                    _ => {}
                }
            }
        }
        false
    }
}
