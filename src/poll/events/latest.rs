//! A log of one record, which the device overwrites.

use super::record::{Log, LogRecord, LogUpdate};
use crate::model::{Fault, PointId, Value};

pub(super) struct Latest {
    flags: Vec<PointId>,
    pub seen: Option<LogRecord>,
}

impl Latest {
    pub fn new(flags: &[PointId]) -> Self {
        Self { flags: flags.into(), seen: None }
    }

    pub fn look_at(&mut self, log: &Log, record: &[u16]) -> Option<LogUpdate> {
        if self.seen.as_deref() == Some(record) {
            return None;
        }
        let before = self.seen.replace(record.into());
        let is_set = |record: &[u16], flag| log.value(record, flag) == Ok(Value::Bool(true));
        let time = |record: &[u16]| log.value(record, log.spec().time);
        let time_changed = before.as_ref().is_none_or(|before| time(before) != time(record));
        let changed_flags = self.flags.iter().filter(|&&flag| {
            before.as_ref().is_some_and(|before| is_set(before, flag)) != is_set(record, flag)
        });
        let changed_flags: Vec<_> = changed_flags.copied().collect();
        // A flag that clears, or a time that is erased, is no event, but is worth remembering.
        let is_event = (time_changed && time(record) != Err(Fault::NotRecorded))
            || changed_flags.iter().any(|&flag| is_set(record, flag));
        let events = is_event.then(|| log.event(record, 0, false)).into_iter().collect();
        (time_changed || !changed_flags.is_empty())
            .then(|| log.log_update(&[record.into()], events, before.is_some()))
    }
}
