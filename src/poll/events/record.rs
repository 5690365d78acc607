//! From a log's raw records to events.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crc::{CRC_64_XZ, Crc};
use tokio::time::Instant;

use super::seen::Seen;
use crate::model::{Fault, JournalEntry, JournalKind, JsonObject, PointId, Reading, Span, Value};
use crate::poll::read::{Reader, operands};
use crate::profile::{EventLog, Fields, Profile};

/// Longer than the longest pause between two tries of a refused address.
const INPUT_PATIENCE: Duration = Duration::from_secs(70);

/// What a look at a log has changed.
pub(super) struct Finding {
    pub seen: Seen,
    /// Oldest first.
    pub events: Vec<JournalEntry>,
}

pub(super) struct Log {
    pub profile: Arc<Profile>,
    pub index: usize,
    /// What the record's formulas and guards need from outside it. `None` is not fitted.
    inputs: BTreeMap<PointId, Option<Reading>>,
    input_missing_since: Option<Instant>,
}

/// A record in the first record's place, among the inputs from outside it.
struct RecordFields<'a> {
    log: &'a Log,
    record: &'a [u16],
}

impl Fields for RecordFields<'_> {
    fn field(&self, _: &Profile, id: PointId) -> Reading {
        match self.log.inputs.get(&id) {
            Some(input) => input.clone().unwrap_or(Err(Fault::Malformed("not fitted"))),
            None => self.log.field(self.record, id),
        }
    }

    fn exists(&self, _: &Profile, id: PointId) -> bool {
        self.log.inputs.get(&id).is_none_or(Option::is_some)
    }
}

impl Log {
    pub fn new(profile: &Arc<Profile>, index: usize) -> Self {
        let spec = &profile.events[index];
        let operands = spec.data.iter().flat_map(|(_, id)| operands(profile, *id));
        let is_outside =
            |&id: &PointId| profile.point(id).span.is_some_and(|span| !spec.record.contains(span));
        let outside = operands.map(|operand| operand.id).filter(is_outside);
        let inputs = outside.map(|id| (id, Some(Err(Fault::NotRead)))).collect();
        Self { profile: Arc::clone(profile), index, inputs, input_missing_since: None }
    }

    pub fn input_ids(&self) -> impl Iterator<Item = PointId> {
        self.inputs.keys().copied()
    }

    /// Keeps the inputs among `readings`. An error means that the records have to wait.
    pub fn take_inputs(
        &mut self,
        readings: &[(PointId, Reading)],
        reader: &Reader,
        now: Instant,
    ) -> Result<(), Fault> {
        if !readings.iter().any(|(id, _)| self.inputs.contains_key(id)) {
            return Ok(());
        }
        let mut missing = None;
        for (&id, input) in &mut self.inputs {
            *input = reader.last_field(id);
            if let Some(Err(fault @ (Fault::Refused(_) | Fault::Ignored))) = input {
                missing = Some(fault.clone());
            }
        }
        // An event is published only once, so it waits for an input that may be about to come.
        match missing {
            None => self.input_missing_since = None,
            Some(fault) if now < *self.input_missing_since.get_or_insert(now) + INPUT_PATIENCE => {
                return Err(fault);
            }
            Some(_) => {}
        }
        // Without a record, only a guard from outside it can make the time invalid.
        match self.value(&[], self.spec().time) {
            Err(fault @ Fault::Invalid(_)) => Err(fault),
            _ => Ok(()),
        }
    }

    pub fn spec(&self) -> &EventLog {
        &self.profile.events[self.index]
    }

    /// Where `count` records lie, from the one in `slot` on.
    pub fn slots(&self, slot: usize, count: usize) -> Span {
        let first = self.spec().record;
        Span::new(first.table, first.start + slot as u16 * first.count, count as u16 * first.count)
    }

    /// What the registers of one of the first record's points hold, if `record` stood in its place.
    pub fn field(&self, record: &[u16], id: PointId) -> Reading {
        self.profile.point(id).row.codec.decode(self.words(record, id).ok_or(Fault::NotRead)?)
    }

    fn words<'a>(&self, record: &'a [u16], id: PointId) -> Option<&'a [u16]> {
        let span = self.profile.point(id).span?;
        let offset = usize::from(span.start.checked_sub(self.spec().record.start)?);
        record.get(offset..offset + usize::from(span.count))
    }

    /// Likewise, with its formula applied.
    pub fn value(&self, record: &[u16], id: PointId) -> Reading {
        self.profile.evaluate(id, &RecordFields { log: self, record })
    }

    /// The registers of a record's points.
    pub fn point_words(&self, record: &[u16]) -> impl Iterator<Item = u16> {
        self.spec().data.iter().filter_map(|(_, id)| self.words(record, *id)).flatten().copied()
    }

    pub fn is_blank(&self, record: &[u16]) -> bool {
        self.point_words(record).all(|word| word == 0)
    }

    /// Sorts as the times do.
    pub fn time(&self, record: &[u16]) -> Option<String> {
        self.value(record, self.spec().time).ok().map(|time| time.to_string())
    }

    pub fn names_bits(&self, id: PointId) -> bool {
        !self.profile.point(id).row.codec.bit_names.is_empty()
    }

    /// Another point of the record gives the bits of this one's register by name.
    fn is_in_words(&self, flag: PointId) -> bool {
        let span = |id| self.profile.point(id).span;
        self.spec().data.iter().any(|&(_, id)| self.names_bits(id) && span(id) == span(flag))
    }

    /// `twins` counts the identical records before it, such as a contact's bounces in one second.
    pub fn event(&self, record: &[u16], twins: usize, after_gap: bool) -> JournalEntry {
        let spec = self.spec();
        let (mut data, mut bad, mut details) =
            (JsonObject::default(), None::<JsonObject>, Vec::new());
        for (name, id) in spec.data.iter().filter(|(_, id)| !self.profile.point(*id).row.hidden) {
            match self.value(record, *id) {
                Ok(value) => {
                    data = data.with_value(name, &value);
                    match value {
                        _ if *id == spec.time => {}
                        Value::Bool(false) => {}
                        Value::Bool(true) if self.is_in_words(*id) => {}
                        value if self.names_bits(*id) => {
                            details.insert(0, format!("{name} {value}"))
                        }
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
        if let Some(severity) = spec.severity {
            members = members.with("severity", severity.name());
        }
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
        JournalEntry { kind: JournalKind::Event, seq: None, id, members: members.finish(), words }
    }
}
