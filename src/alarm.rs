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
}

impl Alarms {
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
        changed.then_some(AlarmChange { point, active })
    }
}
