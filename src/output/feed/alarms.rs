//! Makes up for the alarm changes that an output has missed by lagging.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::watch;

use crate::model::{AlarmState, Body, PointId, Roster, Update};

pub(super) struct AlarmRepair {
    roster: watch::Receiver<Roster>,
    /// The last change that was handed over, by device and point.
    handed: HashMap<(String, PointId), AlarmState>,
    pub is_due: bool,
}

impl AlarmRepair {
    pub fn new(roster: watch::Receiver<Roster>) -> Self {
        Self { roster, handed: HashMap::new(), is_due: false }
    }

    /// False for a change that has been made up for while it was on its way.
    pub fn is_news(&mut self, update: &Update) -> bool {
        let Body::Alarm { point, active } = update.body else { return true };
        let state = AlarmState { active, since: update.time };
        self.handed.insert((update.device.name.clone(), point), state) != Some(state)
    }

    /// The last change of each alarm, with its own time, unless it was handed over.
    pub fn missed(&mut self) -> Vec<Arc<Update>> {
        let mut missed = Vec::new();
        self.is_due = false;
        let roster = self.roster.borrow().clone();
        for device in roster.iter().flat_map(|bus| &bus.devices) {
            let alarms = device.health.lock().alarms.clone();
            for (point, AlarmState { active, since }) in alarms {
                let body = Body::Alarm { point, active };
                let update = Update { time: since, device: Arc::clone(device), body };
                if self.is_news(&update) {
                    missed.push(update.into());
                }
            }
        }
        missed
    }
}
