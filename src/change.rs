//! The changes of a device's marked points. It does no I/O and reads no clock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crc::{CRC_32_ISCSI, Crc};
use jiff::Timestamp;
use tokio::time::Instant;

use crate::alarm::ReadAt;
use crate::allowance::Allowance;
use crate::model::{Change, LastValue, PointId, Unit, Value, Values};
use crate::profile::Profile;

/// The records of one point. A measurement that is marked by mistake changes at every poll.
const RECORDS: Allowance = Allowance::new(30, Duration::from_secs(10));

#[derive(Debug, PartialEq)]
pub(crate) enum Finding {
    /// There was nothing to compare it with.
    First(LastValue),
    Changed {
        time: Timestamp,
        change: Change,
        last: LastValue,
    },
    /// The point is no longer there, or no longer marked.
    Dropped(Arc<str>),
}

struct Tracked {
    last: LastValue,
    allowance: Allowance,
    held: Option<Held>,
}

/// Changes that wait for the allowance, and then make one record.
struct Held {
    old: Value,
    skipped: u32,
    time: Timestamp,
}

pub(crate) struct Changes {
    profile: Arc<Profile>,
    unit: Unit,
    /// By point, up to the last that is marked.
    is_marked: Vec<bool>,
    tracked: BTreeMap<PointId, Tracked>,
}

impl Changes {
    pub fn new(profile: Arc<Profile>, unit: Unit, marked: Arc<[PointId]>) -> Self {
        let mut is_marked = vec![false; marked.iter().max().map_or(0, |last| last.index() + 1)];
        marked.iter().for_each(|id| is_marked[id.index()] = true);
        Self { profile, unit, is_marked, tracked: BTreeMap::new() }
    }

    /// Goes on from the values before a reload or a restart, where they still mean the same.
    pub fn inherit(&mut self, earlier: Vec<LastValue>) -> Vec<Finding> {
        let mut dropped = Vec::new();
        for last in earlier {
            match self.profile.catalog.find(&last.point) {
                Some(id) if self.is_marked(id) && self.decoding(id) == last.decoding => {
                    self.tracked.insert(id, Tracked { last, allowance: RECORDS, held: None });
                }
                _ => dropped.push(Finding::Dropped(last.point)),
            }
        }
        dropped
    }

    /// What the next [`Self::inherit`] needs.
    pub fn last_values(&self) -> impl Iterator<Item = &LastValue> {
        self.tracked.values().map(|tracked| &tracked.last)
    }

    pub fn take(&mut self, values: &Values, at: ReadAt) -> Vec<Finding> {
        let mut findings = Vec::new();
        for (id, reading) in &values.readings {
            let (true, Ok(value)) = (self.is_marked(*id), reading) else { continue };
            let Some(tracked) = self.tracked.get_mut(id) else {
                let (point, decoding) = (self.profile.name_of(*id).into(), self.decoding(*id));
                let last = LastValue { point, value: value.clone(), decoding };
                findings.push(Finding::First(last.clone()));
                self.tracked.insert(*id, Tracked { last, allowance: RECORDS, held: None });
                continue;
            };
            if !tracked.last.value.same_as(value) {
                let old = std::mem::replace(&mut tracked.last.value, value.clone());
                tracked.held = Some(match tracked.held.take() {
                    Some(held) => Held { skipped: held.skipped + 1, time: at.time, ..held },
                    None => Held { old, skipped: 0, time: at.time },
                });
                if tracked.allowance.take(at.instant) {
                    findings.extend(tracked.release(&self.profile, *id));
                }
            }
        }
        for id in &values.gone {
            if let Some(mut tracked) = self.tracked.remove(id) {
                findings.extend(tracked.release(&self.profile, *id));
                findings.push(Finding::Dropped(tracked.last.point));
            }
        }
        findings
    }

    /// The held changes that are allowed by now.
    pub fn release_due(&mut self, now: Instant) -> Vec<Finding> {
        let mut findings = Vec::new();
        for (id, tracked) in &mut self.tracked {
            if tracked.held.is_some() && tracked.allowance.take(now) {
                findings.extend(tracked.release(&self.profile, *id));
            }
        }
        findings
    }

    pub fn release_all(&mut self) -> Vec<Finding> {
        let tracked = self.tracked.iter_mut();
        tracked.filter_map(|(id, tracked)| tracked.release(&self.profile, *id)).collect()
    }

    fn is_marked(&self, id: PointId) -> bool {
        self.is_marked.get(id.index()) == Some(&true)
    }

    /// A checksum of all that turns the device's registers into this point's value.
    fn decoding(&self, id: PointId) -> u32 {
        const CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);
        let mut points = vec![id];
        let mut text = format!("{} {}", self.unit, self.profile.catalog[id].about.unit);
        let mut next = 0;
        while let Some(point) = points.get(next).map(|&id| self.profile.point(id)) {
            let formula = point.formula();
            let written = formula.map(|formula| formula.text());
            text += &format!(
                "{:?}",
                (point.span, &point.row.codec, point.row.conversion, point.row.decimals, written)
            );
            for input in formula.into_iter().flat_map(|formula| formula.inputs()) {
                if !points.contains(&input) {
                    points.push(input);
                }
            }
            next += 1;
        }
        CRC.checksum(text.as_bytes())
    }
}

impl Tracked {
    fn release(&mut self, profile: &Profile, id: PointId) -> Option<Finding> {
        let Held { old, skipped, time } = self.held.take()?;
        let LastValue { point, value: new, .. } = self.last.clone();
        let unit = profile.catalog[id].about.unit.clone();
        let change = Change { point, old, new, unit, skipped };
        Some(Finding::Changed { time, change, last: self.last.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Fault, Reading};
    use crate::testing::profile;

    const LIMIT: &str = "{ name = 'limit', address = 0, unit = 'V' }";

    /// Marks the first point.
    fn changes(points: &str) -> Changes {
        let profile = profile(&format!("point = [{points}]"));
        Changes::new(profile.into(), Unit(1), [PointId(0)].into())
    }

    fn words(findings: Vec<Finding>) -> Vec<String> {
        let words = |finding| match finding {
            Finding::Changed { change, .. } => Some(change.to_string()),
            _ => None,
        };
        findings.into_iter().filter_map(words).collect()
    }

    fn read(changes: &mut Changes, reading: Reading, instant: Instant) -> Vec<String> {
        let values = Values { readings: vec![(PointId(0), reading)], ..Values::default() };
        words(changes.take(&values, ReadAt { time: Timestamp::UNIX_EPOCH, instant }))
    }

    #[test]
    fn neither_a_first_nor_a_bad_reading_is_a_change() {
        let (mut changes, now) = (changes(LIMIT), Instant::now());
        let (good, bad) = (|volts: u8| Ok(Value::exact(volts)), Err(Fault::NoReading));
        let readings = [good(1), bad.clone(), good(1), bad, good(2), good(2)];
        let found: Vec<_> = readings.map(|reading| read(&mut changes, reading, now)).concat();
        assert_eq!(found, ["limit: 1 V → 2 V"]);
    }

    #[test]
    fn a_value_is_inherited_only_if_it_is_decoded_as_before() {
        let computed = |scale| {
            format!(
                "{{ name = 'limit', formula = 'x * 2' }}, {{ name = 'x', address = 0, scale = {scale} }}"
            )
        };
        for (before, after, expected) in [
            (LIMIT.into(), LIMIT.into(), 1),
            (LIMIT.into(), LIMIT.replace("'V'", "'kV'"), 0),
            (LIMIT.into(), LIMIT.replace("unit", "scale = 10, unit"), 0),
            (computed(1), computed(1), 1),
            (computed(1), computed(10), 0),
        ] {
            let (mut old, mut new, now) = (changes(&before), changes(&after), Instant::now());
            read(&mut old, Ok(Value::exact(1)), now);
            new.inherit(old.last_values().cloned().collect());
            assert_eq!(read(&mut new, Ok(Value::exact(10)), now).len(), expected, "{after}");
        }
    }

    #[test]
    fn a_restless_point_makes_few_records_and_the_last_is_true() {
        let (mut changes, start) = (changes(LIMIT), Instant::now());
        let mut found = Vec::new();
        for poll in 0..1000u32 {
            let now = start + Duration::from_millis(100) * poll;
            found.extend(read(&mut changes, Ok(Value::exact(poll)), now));
        }
        found.extend(words(changes.release_due(start + Duration::from_secs(110))));
        assert_eq!(found.len(), 40);
        assert_eq!(found[39], "limit: 901 V → 999 V (and 97 more in between)");
    }
}
