//! The alarms that a device's values imply. It does no I/O and reads no clock.

mod inputs;
mod rule;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

pub(crate) use rule::{Condition, LimitRule, Rules};

use crate::model::{Alarm, AlarmKey, PointId, Reading, Value, Values};
use crate::profile::Profile;
use inputs::{EMPTY_SLOT, LastInputs};

/// When a reading was taken: by the clock for records, and steadily for delays.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ReadAt {
    pub time: Timestamp,
    pub instant: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct AlarmId {
    point: PointId,
    /// Its place among the config's rules, or `None` for the profile's alarm on the point.
    rule: Option<usize>,
}

/// How long a condition has been met.
#[derive(Default)]
struct Delay {
    counted: Duration,
    /// The last reading, unless that was bad.
    last_met: Option<Instant>,
}

impl Delay {
    fn count_until(&mut self, now: Instant) {
        if let Some(last) = self.last_met.take() {
            self.counted += now.saturating_duration_since(last);
        }
    }
}

/// One device's alarms. Each method returns those that it has raised or cleared.
pub(crate) struct Alarms {
    profile: Arc<Profile>,
    rules: Arc<Rules>,
    /// In ascending order.
    polled: Arc<[PointId]>,
    /// Those that stand, and those of an earlier run that this one has yet to announce.
    known: BTreeMap<AlarmId, Alarm>,
    delays: BTreeMap<AlarmId, Delay>,
    /// Each point that a formula reads.
    formula_points: BTreeSet<PointId>,
    inputs: LastInputs,
    /// Points that matter and have not been read, perhaps because their slot is empty.
    unseen: BTreeSet<PointId>,
}

impl Alarms {
    pub fn new(profile: Arc<Profile>, rules: Arc<Rules>, polled: Arc<[PointId]>) -> Self {
        let formulas =
            rules.limits.iter().filter(|rule| matches!(rule.condition, Condition::When(_)));
        let mut alarms = Self {
            formula_points: formulas.flat_map(LimitRule::inputs).collect(),
            profile,
            rules,
            polled,
            known: BTreeMap::new(),
            delays: BTreeMap::new(),
            inputs: LastInputs::default(),
            unseen: BTreeSet::new(),
        };
        alarms.interrupt();
        alarms
    }

    /// False if no reading can raise anything.
    pub fn watches_anything(&self) -> bool {
        !self.rules.limits.is_empty() || self.polled.iter().any(|&id| self.is_profile_alarm(id))
    }

    /// Goes on from the alarms before a reload or a restart, and clears those that are no longer watched.
    pub fn inherit(&mut self, earlier: Vec<Alarm>, time: Timestamp) -> Vec<Alarm> {
        let mut cleared = Vec::new();
        for old in earlier {
            let Some(id) = self.find(&old.key) else {
                cleared.push(old.withdrawn(time));
                continue;
            };
            let mut alarm = self.describe(id, old.active, old.since, old.value);
            alarm.restored = old.restored;
            if alarm.unit != old.unit {
                alarm.value = None;
            }
            self.known.insert(id, alarm);
        }
        self.interrupt();
        cleared
    }

    /// What the next [`Self::inherit`] needs.
    pub fn known(&self) -> impl Iterator<Item = &Alarm> {
        self.known.values()
    }

    pub fn known_mut(&mut self) -> impl Iterator<Item = &mut Alarm> {
        self.known.values_mut()
    }

    /// The device is offline. Its alarms stand, but no delay or old input outlasts the outage.
    pub fn interrupt(&mut self) {
        self.delays.clear();
        self.inputs = LastInputs::default();
        let points =
            self.known.keys().map(|id| id.point).chain(self.formula_points.iter().copied());
        self.unseen = points.filter(|&id| self.profile.point(id).scope.is_some()).collect();
    }

    /// Polls say nothing of a slot that was empty from the start, so these must be asked for.
    pub fn unseen(&self) -> Arc<[PointId]> {
        self.unseen.iter().copied().collect()
    }

    /// Takes the answer to a read of `asked`. Those that it lacks are not fitted.
    pub fn take_answer(&mut self, asked: &[PointId], answer: &Values, at: ReadAt) -> Vec<Alarm> {
        // A poll that has come meanwhile is newer.
        let mut gone: BTreeSet<_> = asked.iter().filter(|id| self.unseen.contains(id)).collect();
        let readings = answer.readings.iter().filter(|(id, _)| gone.remove(id)).cloned().collect();
        let gone = gone.into_iter().copied().collect();
        self.take(&Values { readings, gone, ..Values::default() }, at)
    }

    /// A bad reading neither raises nor clears an alarm. The removal of its block clears it.
    pub fn take(&mut self, values: &Values, at: ReadAt) -> Vec<Alarm> {
        let rules = Arc::clone(&self.rules);
        let (mut changed, mut formulas) = (Vec::new(), BTreeMap::new());
        let readings = values.readings.iter().map(|(point, reading)| (*point, Some(reading)));
        for (point, reading) in readings.chain(values.gone.iter().map(|&point| (point, None))) {
            self.unseen.remove(&point);
            if self.formula_points.contains(&point) {
                self.inputs.0.insert(point, reading.cloned());
            }
            let value = reading.and_then(|reading| reading.as_ref().ok());
            if reading.is_none() {
                self.remove_point(point, at.time, &mut changed);
            } else if self.is_profile_alarm(point) {
                let is_met = value.and_then(Value::as_bit);
                changed.extend(self.judge(AlarmId { point, rule: None }, is_met, value, at));
            }
            for &index in rules.readers_of(point) {
                let rule = &rules.limits[index];
                let id = AlarmId { point: rule.point, rule: Some(index) };
                if let Condition::When(formula) = &rule.condition {
                    formulas.insert(id, formula);
                } else if reading.is_some() {
                    let is_standing = self.known.get(&id).is_some_and(|alarm| alarm.active);
                    let is_met =
                        value.and_then(|value| rule.condition.is_met_by(value, is_standing));
                    changed.extend(self.judge(id, is_met, value, at));
                }
            }
        }
        // Last, so that a formula never sees half of a poll.
        for (id, formula) in formulas {
            let own: Option<Reading> = self.inputs.0.get(&id.point).cloned().flatten();
            if let Some(own) = own.map(Result::ok) {
                let result = formula.evaluate(own.as_ref(), &self.inputs);
                if result == Err(EMPTY_SLOT) {
                    self.delays.remove(&id);
                    changed.extend(self.known.remove(&id).map(|alarm| alarm.withdrawn(at.time)));
                    continue;
                }
                let is_met = result.ok().as_ref().and_then(Value::as_bit);
                changed.extend(self.judge(id, is_met, own.as_ref(), at));
            }
        }
        changed
    }

    /// `is_met` is `None` for a bad reading.
    fn judge(
        &mut self,
        id: AlarmId,
        is_met: Option<bool>,
        value: Option<&Value>,
        at: ReadAt,
    ) -> Option<Alarm> {
        let Some(is_met) = is_met else {
            // The delay pauses. Were it to begin anew, a sensor that is often bad would never alarm.
            self.delays.get_mut(&id)?.count_until(at.instant);
            return None;
        };
        if !is_met {
            self.delays.remove(&id);
            let old = self.known.remove(&id)?;
            let since = if old.active { at.time } else { old.since };
            let cleared = self.describe(id, false, since, value.cloned());
            return Some(Alarm { restored: !old.active, ..cleared });
        }
        if let Some(standing) = self.known.get_mut(&id).filter(|alarm| alarm.active) {
            if !std::mem::take(&mut standing.restored) {
                return None;
            }
            standing.value = value.cloned();
            return Some(Alarm { restored: true, ..standing.clone() });
        }
        let needed = match id.rule {
            Some(index) => self.rules.limits[index].delay,
            None => self.rules.treatment(id.point).delay,
        };
        let delay = self.delays.entry(id).or_default();
        delay.count_until(at.instant);
        delay.last_met = Some(at.instant);
        if delay.counted < needed {
            return None;
        }
        self.delays.remove(&id);
        let raised = self.describe(id, true, at.time, value.cloned());
        self.known.insert(id, raised.clone());
        Some(raised)
    }

    fn remove_point(&mut self, point: PointId, time: Timestamp, cleared: &mut Vec<Alarm>) {
        let of_point = AlarmId { point, rule: None }..=AlarmId { point, rule: Some(usize::MAX) };
        self.delays.extract_if(of_point.clone(), |_, _| true).for_each(drop);
        let removed = self.known.extract_if(of_point, |_, _| true);
        cleared.extend(removed.map(|(_, alarm)| alarm.withdrawn(time)));
    }

    fn is_profile_alarm(&self, point: PointId) -> bool {
        self.profile.catalog[point].about.alarm && !self.rules.treatment(point).muted
    }

    fn find(&self, key: &AlarmKey) -> Option<AlarmId> {
        let point = self.profile.catalog.find(&key.point)?;
        self.polled.binary_search(&point).ok()?;
        let rule = self.rules.find(point, &key.name);
        let is_watched = rule.is_some() || (key.name == key.point && self.is_profile_alarm(point));
        is_watched.then_some(AlarmId { point, rule })
    }

    fn describe(&self, id: AlarmId, active: bool, since: Timestamp, value: Option<Value>) -> Alarm {
        let info = &self.profile.catalog[id.point];
        let mut alarm = Alarm::of_point(&info.name, active, since);
        (alarm.value, alarm.unit) = (value, info.about.unit.clone());
        alarm.severity = self.rules.treatment(id.point).severity;
        if let Some(rule) = id.rule.map(|index| &self.rules.limits[index]) {
            alarm.key.name = Arc::clone(&rule.name);
            (alarm.severity, alarm.limit) = (rule.severity, Some(rule.condition.limit()));
        }
        alarm
    }
}

#[cfg(test)]
mod tests;
