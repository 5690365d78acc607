//! A log of one record, which the device overwrites.

use tokio::time::Instant;

use super::record::{Finding, Log};
use super::seen::{Absence, LogRecord, Seen};
use crate::model::{Fault, PointId, Value};

pub(super) struct Latest {
    flags: Vec<PointId>,
    seen: Option<LogRecord>,
    pub absence: Absence,
}

impl Latest {
    pub fn new(flags: &[PointId]) -> Self {
        Self { flags: flags.into(), seen: None, absence: Absence::default() }
    }

    pub fn resume(&mut self, mut seen: Seen) {
        self.seen = seen.records.pop();
    }

    /// Registers between the record's points do not count, since they may be live values.
    pub fn has_seen(&self, log: &Log, record: &[u16]) -> bool {
        self.seen.as_ref().is_some_and(|seen| log.point_words(seen).eq(log.point_words(record)))
    }

    pub fn look_at(&mut self, log: &Log, record: &[u16], now: Instant) -> Option<Finding> {
        let is_missing = |seen: &&LogRecord| log.is_blank(record) && !log.is_blank(seen);
        let mut missing = self.seen.iter().filter(is_missing).cloned().collect();
        self.absence.take_erased(&mut missing, now);
        if self.has_seen(log, record) || !missing.is_empty() {
            return None;
        }
        let before = self.seen.replace(record.into());
        // Fields are compared as the registers have them, since a new ratio is no new record.
        let has_changed = |id| {
            before.as_ref().is_none_or(|before| log.field(before, id) != log.field(record, id))
        };
        let mut points = log.spec().data.iter().map(|(_, id)| *id);
        let is_set = |record: &[u16], flag| log.value(record, flag) == Ok(Value::Bool(true));
        let was_set = |flag| before.as_ref().is_some_and(|before| is_set(before, flag));
        let time = log.spec().time;
        let has_time = log.value(record, time) != Err(Fault::NotRecorded);
        let has_flag = self.flags.iter().any(|&flag| is_set(record, flag));
        let zeros = vec![0; record.len()];
        let is_new_detail = |id| {
            !self.flags.contains(&id)
                && !log.names_bits(id)
                && has_changed(id)
                && log.field(record, id) != log.field(&zeros, id)
        };
        // A flag that clears, or a field that is erased, is no event, but is worth remembering.
        let is_event = (has_time && has_changed(time))
            || self.flags.iter().any(|&flag| is_set(record, flag) && !was_set(flag))
            || ((has_time || has_flag) && points.any(is_new_detail));
        Some(Finding {
            seen: Seen { records: vec![record.into()], erased: Vec::new() },
            events: is_event.then(|| log.event(record, 0, false)).into_iter().collect(),
        })
    }
}
