//! The alarms that a device's values imply. It does no I/O and reads no clock.

use std::collections::BTreeSet;

use crate::model::{Catalog, PointId, Value, Values};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct AlarmChange {
    pub point: PointId,
    pub active: bool,
}

/// One device's standing alarms.
#[derive(Default)]
pub(crate) struct Alarms {
    standing: BTreeSet<PointId>,
    /// They stood before this run, and have not been read in it.
    inherited: BTreeSet<PointId>,
}

impl Alarms {
    pub fn inheriting(inherited: BTreeSet<PointId>) -> Self {
        Self { standing: BTreeSet::new(), inherited }
    }

    pub fn inherited(&self) -> &BTreeSet<PointId> {
        &self.inherited
    }

    /// The points whose last record says that they are active.
    pub fn active(&self) -> BTreeSet<PointId> {
        &self.standing | &self.inherited
    }

    /// Takes a reading of the inherited alarms. Those that it lacks are no longer fitted.
    pub fn check_inherited(&mut self, values: &Values) -> Vec<AlarmChange> {
        let mut changes = Vec::new();
        for point in self.inherited.clone() {
            match values.readings.iter().find(|(read, _)| *read == point) {
                Some((_, Ok(Value::Bool(active)))) => changes.extend(self.set(point, *active)),
                Some(_) => {}
                None => changes.extend(self.set(point, false)),
            }
        }
        changes
    }

    /// A bad reading neither raises nor clears an alarm. The removal of its block clears it.
    pub fn changes(&mut self, values: &Values, catalog: &Catalog) -> Vec<AlarmChange> {
        let mut changes = Vec::new();
        for (point, reading) in &values.readings {
            if let Ok(Value::Bool(active)) = *reading
                && catalog[*point].about.alarm
            {
                changes.extend(self.set(*point, active));
            }
        }
        for &point in &values.gone {
            changes.extend(self.set(point, false));
        }
        changes
    }

    fn set(&mut self, point: PointId, active: bool) -> Option<AlarmChange> {
        let changed =
            if active { self.standing.insert(point) } else { self.standing.remove(&point) };
        let was_inherited = self.inherited.remove(&point);
        (changed || was_inherited).then_some(AlarmChange { point, active })
    }
}
