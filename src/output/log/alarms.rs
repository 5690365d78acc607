//! The lines about one device's alarms.

use std::collections::BTreeMap;

use tracing::Level;

use super::damper::Damper;
use super::line::{Line, level_of};
use crate::model::{Alarm, AlarmKey, Device, counted};

const LINES_AT_ONCE: usize = 30;

#[derive(Default)]
pub(super) struct AlarmLines {
    dampers: BTreeMap<AlarmKey, Damper>,
    /// In the current batch of updates.
    lines: usize,
}

impl AlarmLines {
    pub fn changed(&mut self, device: &Device, alarm: &Alarm) {
        let damper = self.dampers.entry(alarm.key.clone()).or_default();
        let Some(line) = damper.change(worded(device, alarm)) else { return };
        // A critical alarm is never one among many.
        self.lines += usize::from(line.level != Level::ERROR);
        if self.lines <= LINES_AT_ONCE || line.level == Level::ERROR {
            line.log();
        }
    }

    pub fn end_batch(&mut self, device: &Device) {
        if let more @ 1.. = std::mem::take(&mut self.lines).saturating_sub(LINES_AT_ONCE) {
            let more = counted(more, "more alarm");
            let text = format!(
                "{more} changed at the same time; `pollgate status` lists those that stand"
            );
            Line::of(device, Level::WARN, text).log();
        }
    }

    pub fn catch_up(&mut self) {
        self.dampers.values_mut().filter_map(Damper::catch_up).for_each(|line| line.log());
    }

    pub fn finish(&mut self) {
        self.dampers.values_mut().filter_map(Damper::release).for_each(|line| line.log());
    }
}

fn worded(device: &Device, alarm: &Alarm) -> Line {
    if !alarm.active {
        return Line::of(device, Level::INFO, format!("alarm cleared: {alarm}"));
    }
    let verb = if alarm.restored { "still stands" } else { "raised" };
    let mut text = format!("alarm {verb}: {alarm}");
    if let Some(id) = device.catalog.find(&alarm.key.point).filter(|_| alarm.limit.is_none()) {
        let description = &device.catalog[id].about.description;
        if !description.is_empty() {
            text += &format!(" ({description})");
        }
    }
    Line::of(device, level_of(alarm.severity), text)
}
