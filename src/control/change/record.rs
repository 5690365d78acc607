//! The `write` record of an attempt, and its words for the log.

use super::verdict::{Sent, Stop, verdict};
use crate::control::messages::{ChangeOrder, Verdict};
use crate::model::{JournalEntry, JournalKind, JsonObject, Value};

/// Bounds what a caller's typing can add to the store.
const LONGEST_TEXT: usize = 400;

pub(super) struct WriteRecord {
    target: String,
    user: String,
    is_command: bool,
    pub dry_run: bool,
    /// Neither is ever set for a password.
    pub old: Option<Value>,
    pub new: Option<Value>,
    pub unit: String,
}

impl Verdict {
    fn name(self) -> &'static str {
        match self {
            Self::Confirmed => "confirmed",
            Self::Refused => "refused",
            Self::Failed => "failed",
            Self::Unknown => "unknown",
            Self::Possible => "possible",
        }
    }
}

pub(super) fn clipped(text: &str) -> String {
    text.chars().take(LONGEST_TEXT).collect()
}

impl WriteRecord {
    pub fn new(order: &ChangeOrder, user: &str) -> Self {
        Self {
            target: clipped(&order.target),
            user: user.into(),
            is_command: order.value.is_none(),
            dry_run: order.dry_run,
            old: None,
            new: None,
            unit: String::new(),
        }
    }

    pub fn entry(&self, sent: &Sent, stop: Option<&Stop>) -> JournalEntry {
        let outcome = verdict(sent, stop, self.dry_run).name();
        let mut members = JsonObject::default()
            .with("target", &self.target)
            .with("user", &self.user)
            .with("outcome", outcome);
        let mut change = String::new();
        for (key, word, value) in [("old", "from", &self.old), ("new", "to", &self.new)] {
            if let Some(value) = value {
                members = members.with_value(key, value);
                let unit = if let Value::Number(_) = value { &self.unit } else { "" };
                change += format!(" {word} {value} {unit}").trim_end();
            }
        }
        let kind = if self.is_command { "command" } else { "write of" };
        let mut words = format!("{kind} {}{change} by {}: {outcome}", self.target, self.user);
        if let Some(reason) = stop.map(|stop| clipped(stop.reason())) {
            words += &format!(": {reason}");
            members = members.with("reason", reason);
        }
        JournalEntry {
            kind: JournalKind::Write,
            seq: None,
            id: None,
            members: members.finish(),
            words,
        }
    }
}
