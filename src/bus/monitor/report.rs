//! Passes each finding on: to the device's health, to the store, and then to the outputs.

use std::sync::Arc;

use jiff::Timestamp;

use super::recorder::Recorder;
use crate::change::Finding;
use crate::model::{Alarm, Body, Channel, Device, JsonObject, Severity, Update, brief};
use crate::store::{State, StateKey, StateTopic, TimelineRow};

pub(super) struct Reporter {
    pub recorder: Recorder,
    updates: Channel,
    unpublished: Vec<Update>,
}

pub(super) fn key(device: &Device, topic: StateTopic) -> StateKey {
    StateKey { device: device.name.clone(), topic }
}

impl Reporter {
    pub fn new(recorder: Recorder, updates: Channel) -> Self {
        Self { recorder, updates, unpublished: Vec::new() }
    }

    pub fn alarms(&mut self, device: &Arc<Device>, alarms: Vec<Alarm>, time: Timestamp) {
        for alarm in alarms {
            let key = key(device, StateTopic::Alarm(alarm.key.clone()));
            if alarm.active {
                self.recorder.note_raised(&key, State::from(&alarm));
            } else {
                self.recorder.note_cleared(&key);
            }
            // A restored one got its row in the run before.
            if !alarm.restored {
                let words = match (alarm.active, alarm.severity) {
                    (false, _) => format!("cleared: {alarm}"),
                    (true, Severity::Warning) => format!("raised: {alarm}"),
                    (true, severity) => format!("raised ({}): {alarm}", severity.name()),
                };
                let row = row(device, time, "alarm", alarm.members(), words);
                self.recorder.add(key, row, Some(State::from(&alarm)));
            }
            device.health.lock().note_alarm(alarm.clone());
            let body = Body::Alarm(alarm.into());
            self.unpublished.push(Update { time, device: Arc::clone(device), body });
        }
    }

    pub fn changes(&mut self, device: &Arc<Device>, findings: Vec<Finding>) {
        let key = |point: &Arc<str>| key(device, StateTopic::Value(Arc::clone(point)));
        for finding in findings {
            match finding {
                Finding::First(last) => {
                    self.recorder.set(key(&last.point), Some(State::from(&last)))
                }
                Finding::Dropped(point) => self.recorder.set(key(&point), None),
                Finding::Changed { time, change, last } => {
                    let row = row(device, time, "change", change.members(), change.to_string());
                    self.recorder.add(key(&last.point), row, Some(State::from(&last)));
                    let body = Body::Change(change.into());
                    self.unpublished.push(Update { time, device: Arc::clone(device), body });
                }
            }
        }
    }

    /// The bus has published the status itself, so this only stores it.
    pub fn outage_began(&mut self, device: &Device, time: Timestamp, reason: &str) {
        let members = JsonObject::default().with("online", false).with("reason", reason);
        let row = row(device, time, "status", members, format!("offline: {reason}"));
        self.recorder.add(
            key(device, StateTopic::Outage),
            row,
            Some(State::Outage { since: time }),
        );
    }

    pub fn outage_ended(&mut self, device: &Device, time: Timestamp, began: Timestamp) {
        let words = match time.duration_since(began).try_into() {
            Ok(length) => format!("online again after {}", brief(length)),
            // The clock has stepped back.
            Err(_) => "online again".into(),
        };
        let row = row(device, time, "status", JsonObject::default().with("online", true), words);
        self.recorder.add(key(device, StateTopic::Outage), row, None);
    }

    pub async fn store_and_publish(&mut self) {
        self.recorder.save().await;
        for update in self.unpublished.drain(..) {
            self.updates.publish(update.into());
        }
    }
}

fn row(
    device: &Device,
    time: Timestamp,
    kind: &'static str,
    members: JsonObject,
    words: String,
) -> TimelineRow {
    TimelineRow { time, device: device.name.clone(), kind, members: members.finish(), words }
}
