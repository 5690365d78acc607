//! The last alarm record of each point ends up true.

use std::collections::BTreeMap;

use crate::model::Update;
use crate::simulation::device::Device;
use crate::simulation::disk::Disk;
use crate::simulation::report::{Outstanding, Violation};
use crate::simulation::timeline::{Millis, Timeline};

/// When the disk takes this long, the gateway raises an alarm before it has stored it.
const STORE_PATIENCE: Millis = 5000;

/// The last record that a subscriber has had from any daemon, by device and point.
#[derive(Default)]
pub struct Alarms(BTreeMap<String, LastRecord>);

struct LastRecord {
    is_active: bool,
    /// It was raised ahead of the disk, which had been busy since then.
    ahead_of_disk_since: Option<Millis>,
    /// Its process ended before the disk caught up, so no later one knows to clear it.
    may_be_left: bool,
}

impl Alarms {
    pub fn note(&mut self, update: &Update, disk: &Disk, time: &mut Timeline) {
        let (point, is_active) = update.alarm().unwrap();
        time.report.counts.alarms += 1;
        let is_overdue = |since: &Millis| is_active && time.now >= since + STORE_PATIENCE;
        let ahead_of_disk_since = disk.busy_since(time.now).filter(is_overdue);
        let record = LastRecord { is_active, ahead_of_disk_since, may_be_left: false };
        self.0.insert(format!("{} {point}", update.device()), record);
    }

    pub fn note_end_of_process(&mut self, disk: &Disk, now: Millis) {
        let Some(busy_since) = disk.busy_since(now) else { return };
        for record in self.0.values_mut() {
            record.may_be_left |= record.ahead_of_disk_since == Some(busy_since);
        }
    }

    /// The alarm of an empty slot is not active.
    pub fn outstanding(&self, device: &Device) -> Option<Outstanding> {
        for point in device.model.points.iter().filter(|point| point.name.ends_with("_alarm")) {
            let alarm = format!("{} {}", device.name, point.name);
            let last = self.0.get(&alarm);
            let seems_active = last.is_some_and(|last| last.is_active);
            let is_excused = last.is_some_and(|last| last.may_be_left);
            if seems_active != (point.truth() == Some(1.0)) && !is_excused {
                let words = format!("{alarm} is left as {seems_active}");
                return Some(Outstanding { kind: Violation::WrongLastAlarm, words });
            }
        }
        None
    }
}
