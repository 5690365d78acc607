//! The last alarm record of each point ends up true.

use std::collections::BTreeMap;

use crate::model::Update;
use crate::simulation::device::Device;
use crate::simulation::report::{Outstanding, Violation};
use crate::simulation::timeline::Timeline;

/// What a subscriber who has followed every daemon believes, by device and point.
#[derive(Default)]
pub struct Alarms(BTreeMap<String, bool>);

impl Alarms {
    pub fn note(&mut self, update: &Update, time: &mut Timeline) {
        let (point, is_active) = update.alarm().unwrap();
        time.report.counts.alarms += 1;
        self.0.insert(format!("{} {point}", update.device()), is_active);
    }

    /// The alarm of an empty slot is not active.
    pub fn outstanding(&self, device: &Device) -> Option<Outstanding> {
        for point in device.model.points.iter().filter(|point| point.name.ends_with("_alarm")) {
            let alarm = format!("{} {}", device.name, point.name);
            let seems_active = self.0.get(&alarm) == Some(&true);
            if seems_active != (point.truth() == Some(1.0)) {
                let words = format!("{alarm} is left as {seems_active}");
                return Some(Outstanding { kind: Violation::WrongLastAlarm, words });
            }
        }
        None
    }
}
