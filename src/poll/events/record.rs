//! From a log's raw records to events.

use std::sync::Arc;

use crc::{CRC_64_XZ, Crc};

use crate::model::{Block, Entry, EntryKind, Fault, JsonObject, PointId, Reading, Span, Value};
use crate::profile::{EventLog, Profile};

/// One record's registers.
pub(super) type LogRecord = Vec<u16>;

/// What a look at a log has changed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LogUpdate {
    pub log: String,
    /// What the watcher must be given after a restart.
    pub seen: String,
    /// Oldest first. Their ids are unique within the device.
    pub events: Vec<Entry>,
    /// The watcher knew what it had seen before, so these cannot be events that were stored earlier.
    pub surely_new: bool,
}

pub(super) struct Log {
    pub profile: Arc<Profile>,
    pub index: usize,
}

impl Log {
    pub fn spec(&self) -> &EventLog {
        &self.profile.events[self.index]
    }

    /// Where `count` records lie, from the one in `slot` on.
    pub fn slots(&self, slot: usize, count: usize) -> Span {
        let first = self.spec().record;
        Span::new(first.table, first.start + slot as u16 * first.count, count as u16 * first.count)
    }

    /// The value of one of the first record's points, if `record` stood in that record's place.
    pub fn value(&self, record: &[u16], id: PointId) -> Reading {
        self.profile.evaluate(id, &[Block { span: self.spec().record, words: record.into() }][..])
    }

    /// Sorts as the times do.
    pub fn time(&self, record: &[u16]) -> Option<String> {
        self.value(record, self.spec().time).ok().map(|time| time.to_string())
    }

    pub fn log_update(
        &self,
        seen: &[LogRecord],
        events: Vec<Entry>,
        surely_new: bool,
    ) -> LogUpdate {
        let seen = serde_json::to_string(seen).unwrap_or_default();
        LogUpdate { log: self.spec().name.clone(), seen, events, surely_new }
    }

    /// `twins` counts the identical records before it, such as a contact's bounces in one second.
    pub fn event(&self, record: &[u16], twins: usize, after_gap: bool) -> Entry {
        let spec = self.spec();
        let (mut data, mut bad, mut details) =
            (JsonObject::default(), None::<JsonObject>, Vec::new());
        for (name, id) in &spec.data {
            match self.value(record, *id) {
                Ok(value) => {
                    data = data.with_value(name, &value);
                    match value {
                        _ if *id == spec.time => {}
                        Value::Bool(false) => {}
                        Value::Number(number)
                            if number.to_f64() == 0.0
                                && !self.profile.catalog[*id].about.unit.is_empty() => {}
                        Value::Bool(true) => details.insert(0, name.clone()),
                        value => details.push(
                            format!("{name} {value} {}", self.profile.catalog[*id].about.unit)
                                .trim_end()
                                .into(),
                        ),
                    }
                }
                Err(fault) => {
                    if fault != Fault::NotRecorded {
                        details.push(format!("{name} {fault}"));
                    }
                    bad = Some(bad.unwrap_or_default().with(name, fault.to_string()));
                }
            }
        }
        let mut members =
            JsonObject::default().with("name", &spec.name).with_json("data", &data.finish());
        if let Some(bad) = bad {
            members = members.with_json("bad", &bad.finish());
        }
        let time = self.time(record).unwrap_or("an unknown time".into());
        let colon = if details.is_empty() { "" } else { ": " };
        let mut words = format!("{} at {time}{colon}{}", spec.name, details.join(", "));
        if after_gap {
            members = members.with("after_gap", true);
            words += "; the log was full of new records, so older ones may have been overwritten unread and lost";
        }
        let bytes: Vec<_> = record.iter().flat_map(|word| word.to_be_bytes()).collect();
        let digest = Crc::<u64>::new(&CRC_64_XZ).checksum(&bytes);
        let twin = if twins == 0 { String::new() } else { format!("-{}", twins + 1) };
        let id = Some(format!("{}-{digest:016x}{twin}", spec.name));
        Entry { kind: EntryKind::Event, seq: None, id, members: members.finish(), words }
    }
}
