//! One device's alarms, changes and outage.

use std::sync::Arc;

use jiff::Timestamp;
use tokio::time::Instant;

use super::report::{Reporter, key};
use crate::alarm::{Alarms, ReadAt};
use crate::bus::config::DeviceConfig;
use crate::change::Changes;
use crate::clock;
use crate::model::{Alarm, Body, Device, Update};
use crate::store::{DeviceState, State, StateTopic};

pub(super) struct Monitored {
    pub device: Arc<Device>,
    pub alarms: Alarms,
    changes: Changes,
    offline_since: Option<Timestamp>,
}

impl Monitored {
    pub fn new(
        device: Arc<Device>,
        config: &DeviceConfig,
        earlier: DeviceState,
        reporter: &mut Reporter,
    ) -> Self {
        let marked = Arc::clone(&config.log_changes);
        let changes = Changes::new(Arc::clone(&config.profile), device.unit, marked);
        let (alarms, offline_since) = (config.new_alarms(), earlier.offline_since);
        let mut new = Self { device, alarms, changes, offline_since };
        new.inherit_alarms(earlier.alarms, reporter);
        reporter.changes(&new.device, new.changes.inherit(earlier.values));
        new
    }

    pub fn inherit_alarms(&mut self, earlier: Vec<Alarm>, reporter: &mut Reporter) {
        let now = Timestamp::now();
        let cleared = self.alarms.inherit(earlier, now);
        for alarm in self.alarms.known().filter(|alarm| alarm.active) {
            self.device.health.lock().note_alarm(alarm.clone());
        }
        reporter.alarms(&self.device, cleared, now);
    }

    pub fn take(&mut self, update: &Update, instant: Instant, reporter: &mut Reporter) {
        let (device, time) = (&self.device, update.time);
        match &update.body {
            Body::Values(values) => {
                let at = ReadAt { time, instant };
                reporter.changes(device, self.changes.take(values, at));
                reporter.alarms(device, self.alarms.take(values, at), time);
            }
            Body::Offline { reason } => {
                self.alarms.interrupt();
                match self.offline_since {
                    Some(since) => self.show_outage(since),
                    None => {
                        self.offline_since = Some(time);
                        reporter.outage_began(device, time, reason);
                    }
                }
            }
            Body::Online => {
                if let Some(began) = self.offline_since.take() {
                    reporter.outage_ended(device, time, began);
                }
            }
            Body::Alarm(_) | Body::Change(_) | Body::Entry(_) => {}
        }
    }

    pub fn review(&mut self, reporter: &mut Reporter) {
        reporter.changes(&self.device, self.changes.release_due(Instant::now()));
        self.correct_times(reporter);
    }

    /// Reports what was held back, and returns what a successor goes on from.
    pub fn finish(mut self, reporter: &mut Reporter) -> DeviceState {
        reporter.changes(&self.device, self.changes.release_all());
        DeviceState {
            alarms: self.alarms.known().cloned().collect(),
            values: self.changes.last_values().cloned().collect(),
            offline_since: self.offline_since,
        }
    }

    /// What began while the clock was unset must not stand since 1970 once it is set.
    fn correct_times(&mut self, reporter: &mut Reporter) {
        let corrected = |time| Some(clock::corrected(time)).filter(|corrected| *corrected != time);
        for alarm in self.alarms.known_mut().filter(|alarm| alarm.active) {
            if let Some(since) = corrected(alarm.since) {
                alarm.since = since;
                self.device.health.lock().note_alarm(alarm.clone());
                let key = key(&self.device, StateTopic::Alarm(alarm.key.clone()));
                reporter.recorder.set(key, Some(State::from(&*alarm)));
            }
        }
        if let Some(since) = self.offline_since.and_then(corrected) {
            self.offline_since = Some(since);
            self.show_outage(since);
            reporter
                .recorder
                .set(key(&self.device, StateTopic::Outage), Some(State::Outage { since }));
        }
    }

    fn show_outage(&self, since: Timestamp) {
        // It may be back already.
        if let Some(shown) = &mut self.device.health.lock().offline_since {
            *shown = since;
        }
    }
}
