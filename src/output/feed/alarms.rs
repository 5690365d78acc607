//! Makes up for the alarm changes that an output has missed by lagging.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use tokio::sync::watch;

use crate::model::{Alarm, AlarmKey, Body, Roster, Update};

pub(super) struct AlarmRepair {
    roster: watch::Receiver<Roster>,
    /// The last change that was handed over, by device and alarm.
    handed: HashMap<(String, AlarmKey), AlarmState>,
    pub is_due: bool,
}

#[derive(Clone, Copy, PartialEq)]
struct AlarmState {
    active: bool,
    since: Timestamp,
}

impl AlarmRepair {
    pub fn new(roster: watch::Receiver<Roster>) -> Self {
        Self { roster, handed: HashMap::new(), is_due: false }
    }

    /// False for a change that has been made up for while it was on its way.
    pub fn is_news(&mut self, update: &Update) -> bool {
        let Body::Alarm(alarm) = &update.body else { return true };
        let state = AlarmState { active: alarm.active, since: alarm.since };
        self.handed.insert((update.device.name.clone(), alarm.key.clone()), state) != Some(state)
    }

    /// The last change of each alarm, with its own time, unless it was handed over.
    pub fn missed(&mut self) -> Vec<Arc<Update>> {
        let mut missed = Vec::new();
        self.is_due = false;
        let roster = self.roster.borrow().clone();
        for device in roster.iter().flat_map(|bus| &bus.devices) {
            let alarms = device.health.lock().alarms.clone();
            for alarm in alarms.values() {
                let body = Body::Alarm(Alarm::clone(alarm).into());
                let update = Update { time: alarm.since, device: Arc::clone(device), body };
                if self.is_news(&update) {
                    missed.push(update.into());
                }
            }
        }
        missed
    }
}
