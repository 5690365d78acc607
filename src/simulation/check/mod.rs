//! The promises, held against what the gateway sends and publishes.

mod alarms;
mod events;
mod orders;
mod values;

pub use orders::{Orders, user_of};

use super::device::Device;
use super::disk::Disk;
use super::report::Outstanding;
use super::timeline::{Millis, Timeline};
use crate::model::Update;
use alarms::Alarms;
use values::Values;

pub struct Checks {
    pub values: Values,
    pub orders: Orders,
    pub alarms: Alarms,
}

impl Checks {
    pub fn new(devices: &[Device]) -> Self {
        Self { values: Values::new(devices), orders: Orders::default(), alarms: Alarms::default() }
    }

    /// Only a daemon has outputs for values and alarms.
    pub fn note_update(
        &mut self,
        update: &Update,
        is_daemon: bool,
        disk: &Disk,
        devices: &mut [Device],
        time: &mut Timeline,
    ) {
        if time.report.trace.is_some() {
            let mut record: serde_json::Value = serde_json::from_str(&update.to_json()).unwrap();
            record.as_object_mut().unwrap().retain(|key, _| key != "time" && key != "since");
            time.note(format_args!("publishes {record}"));
        }
        let index = devices.iter().position(|device| device.name == update.device()).unwrap();
        match update.kind() {
            "values" => self.values.note_poll(index, &devices[index], update, time),
            "alarm" if is_daemon => self.alarms.note(update, disk, time),
            "event" | "write" => self.note_record(&update.to_json(), devices, time),
            "status" => assert!(!update.to_json().contains("task died"), "a bus task panicked"),
            _ => {}
        }
    }

    /// An event or a write, as it is published or as an output catches up on it from the store.
    pub fn note_record(&mut self, json: &str, devices: &mut [Device], time: &mut Timeline) {
        let record: serde_json::Value = serde_json::from_str(json).unwrap();
        let device = devices.iter_mut().find(|device| record["device"] == device.name).unwrap();
        match record["kind"].as_str() {
            Some("event") => events::note(&record, device, time),
            Some("write") => self.orders.note_record(&record, device, &mut self.values, time),
            _ => {}
        }
    }

    /// What must still happen, now that the faults have stopped.
    pub fn outstanding(&self, devices: &[Device], polled_since: Millis) -> Vec<Outstanding> {
        let mut outstanding = self.orders.outstanding();
        for (index, device) in devices.iter().enumerate() {
            outstanding.extend(self.values.outstanding(index, device, polled_since));
            outstanding.extend(self.alarms.outstanding(device));
            outstanding.extend(events::outstanding(device));
        }
        outstanding
    }
}
