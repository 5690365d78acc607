//! What an operator wants to see when tailing the log. There is no line for a poll.

mod alarms;
mod damper;
mod line;
mod outages;
mod readings;
mod summary;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{MissedTickBehavior, interval};
use tracing::{Level, info};

use super::Context;
use crate::model::{Body, Device, JournalEntry, JournalKind, Roster, Update};
use crate::store::Repeats;
use alarms::AlarmLines;
use line::{Line, level_of};
use outages::Outages;
use summary::Summary;

/// How often the lines that have been held back are looked at.
const TICK: Duration = Duration::from_secs(5);

/// What has been said, by the names of devices and buses, so that it outlives a reload.
#[derive(Default)]
struct Log {
    devices: HashMap<String, DeviceLog>,
    buses: HashMap<String, Outages>,
}

struct DeviceLog {
    device: Arc<Device>,
    has_shown_readings: bool,
    alarms: AlarmLines,
}

pub(crate) async fn run(summary_interval: Duration, context: Context) {
    let Context { mut feed, mut roster, .. } = context;
    let (mut log, mut repeats) = (Log::default(), Repeats::default());
    let mut summary = Summary::new(summary_interval);
    let mut ticks =
        interval(if summary_interval.is_zero() { TICK } else { TICK.min(summary_interval) });
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            batch = feed.next() => {
                let Some(updates) = batch else { return log.finish() };
                for update in &updates {
                    if !repeats.is_repeat(update) {
                        log.tell(update, &roster.borrow());
                    }
                }
                if updates.iter().any(|update| update.alarm().is_some()) {
                    log.end_batch();
                }
                if let Some(seq) = updates.iter().rev().find_map(|update| update.seq()) {
                    feed.receipt().safe_up_to(seq);
                }
            }
            _ = ticks.tick() => {
                log.catch_up();
                if roster.has_changed().unwrap_or(false) {
                    log.keep_to(&roster.borrow_and_update());
                }
                summary.log_if_due(&roster.borrow());
            }
        }
    }
}

impl Log {
    fn tell(&mut self, update: &Update, roster: &Roster) {
        let device = &update.device;
        match &update.body {
            Body::Values(values) => {
                if values.readings.iter().any(|(_, reading)| reading.is_ok()) {
                    self.tell_outages(device, |outages| outages.answered(device));
                }
                if !std::mem::replace(&mut self.of(device).has_shown_readings, true) {
                    Line::of(device, Level::INFO, readings::first(values, &device.catalog)).log();
                }
            }
            Body::Online => self.tell_outages(device, |outages| outages.came_online(device)),
            Body::Offline { reason } => {
                let bus = roster.iter().find(|bus| bus.name == device.bus).map(Arc::as_ref);
                self.tell_outages(device, |outages| outages.went_offline(device, reason, bus));
            }
            Body::Alarm(alarm) => self.of(device).alarms.changed(device, alarm),
            Body::Change(change) => info!(bus = device.bus, device = device.name, "{change}"),
            Body::Entry(entry) => entry_line(entry, device, roster).log(),
        }
    }

    fn tell_outages(&mut self, device: &Device, news: impl FnOnce(&mut Outages)) {
        let outages = match self.buses.get_mut(&device.bus) {
            Some(outages) => outages,
            None => self.buses.entry(device.bus.clone()).or_default(),
        };
        news(outages);
        outages.take_lines().iter().for_each(Line::log);
    }

    fn of(&mut self, device: &Arc<Device>) -> &mut DeviceLog {
        let log = self.devices.entry(device.name.clone()).or_insert_with(|| DeviceLog {
            device: Arc::clone(device),
            has_shown_readings: false,
            alarms: AlarmLines::default(),
        });
        // After a reload the same name may stand for another profile.
        if !Arc::ptr_eq(&log.device, device) {
            (log.device, log.has_shown_readings) = (Arc::clone(device), false);
        }
        log
    }

    fn end_batch(&mut self) {
        for log in self.devices.values_mut() {
            log.alarms.end_batch(&log.device);
        }
    }

    fn catch_up(&mut self) {
        for (bus, outages) in &mut self.buses {
            outages.catch_up(bus);
            outages.take_lines().iter().for_each(Line::log);
        }
        self.devices.values_mut().for_each(|log| log.alarms.catch_up());
    }

    fn finish(&mut self) {
        for outages in self.buses.values_mut() {
            outages.finish();
            outages.take_lines().iter().for_each(Line::log);
        }
        self.devices.values_mut().for_each(|log| log.alarms.finish());
    }

    /// Forgets what a reload has removed.
    fn keep_to(&mut self, roster: &Roster) {
        let devices = || roster.iter().flat_map(|bus| &bus.devices);
        let removed =
            self.devices.extract_if(|name, _| !devices().any(|device| device.name == *name));
        // The clearing of an alarm that flapped may still be held back.
        removed.for_each(|(_, mut log)| log.alarms.finish());
        self.buses.retain(|name, _| roster.iter().any(|bus| bus.name == *name));
        for bus in roster.iter() {
            if let Some(outages) = self.buses.get_mut(&bus.name) {
                outages.keep_to(bus);
            }
        }
    }
}

fn entry_line(entry: &JournalEntry, device: &Device, roster: &Roster) -> Line {
    let members: serde_json::Value = serde_json::from_str(&entry.members).unwrap_or_default();
    let (level, text) = match entry.kind {
        JournalKind::Event => {
            let severity = serde_json::from_value(members["severity"].clone());
            let level = match severity.map_or(Level::INFO, level_of) {
                Level::INFO if !members["after_gap"].is_null() => Level::WARN,
                level => level,
            };
            (level, format!("event: {}", entry.words))
        }
        JournalKind::Write if members["outcome"] == "confirmed" => {
            (Level::INFO, entry.words.clone())
        }
        JournalKind::Write => (Level::WARN, entry.words.clone()),
    };
    // A stored entry knows its device by name alone.
    let bus = roster.iter().find(|bus| bus.devices.iter().any(|known| known.name == device.name));
    Line {
        bus: bus.map(|bus| bus.name.clone()).unwrap_or_default(),
        ..Line::of(device, level, text)
    }
}
