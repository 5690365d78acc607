//! What a device has to tell the bus task, and the alarms that its values imply.

use std::collections::HashSet;

use super::Outcome;
use crate::model::{Body, Catalog, PointId, Value, Values};

#[derive(Default)]
pub(super) struct Outbox {
    pub outcomes: Vec<Outcome>,
    standing_alarms: HashSet<PointId>,
}

impl Outbox {
    pub fn push(&mut self, outcome: Outcome) {
        self.outcomes.push(outcome);
    }

    /// A bad reading neither raises nor clears an alarm. The removal of its block clears it.
    pub fn publish_values(&mut self, values: Values, catalog: &Catalog) {
        if values.readings.is_empty() && values.gone.is_empty() {
            return;
        }
        let read = values.readings.iter().filter_map(|(id, reading)| match reading {
            Ok(Value::Bool(active)) if catalog[*id].about.alarm => Some((*id, *active)),
            _ => None,
        });
        let standing = &mut self.standing_alarms;
        let changes = read.chain(values.gone.iter().map(|&id| (id, false)));
        let changes: Vec<_> = changes
            .filter(|&(id, active)| if active { standing.insert(id) } else { standing.remove(&id) })
            .collect();
        self.push(Outcome::Publish(Body::Values(values)));
        for (point, active) in changes {
            self.push(Outcome::Publish(Body::Alarm { point, active }));
        }
    }
}
