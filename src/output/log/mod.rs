//! What an operator wants to see when tailing the log. There is no line for a poll.

mod damper;
mod readings;
mod summary;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, interval};
use tracing::{info, warn};

use super::Context;
use crate::model::{
    Body, Device, JournalEntry, JournalKind, PointId, Roster, Update, brief, counted,
};
use crate::store::Repeats;
use damper::Damper;
use summary::Summary;

/// How often flapping that has been held back is looked at.
const TICK: Duration = Duration::from_secs(5);
/// Shorter than the other outputs', so that one which has read an update is the one to free it.
const GATHER: Duration = Duration::from_millis(8);
const ALARM_LINES_AT_ONCE: usize = 30;

/// What has been said of one device.
struct Story {
    device: Arc<Device>,
    status: Damper<Result<(), String>>,
    offline_since: Option<Instant>,
    has_shown_readings: bool,
    alarms: HashMap<PointId, Damper<bool>>,
    /// Alarm changes in the current batch of updates.
    alarm_lines: usize,
}

pub(crate) async fn run(summary_interval: Duration, context: Context) {
    let Context { mut feed, mut roster, .. } = context;
    feed.gather_for(GATHER);
    let mut stories: HashMap<String, Story> = HashMap::new();
    let mut repeats = Repeats::default();
    let mut summary = Summary::new(summary_interval);
    let mut ticks =
        interval(if summary_interval.is_zero() { TICK } else { TICK.min(summary_interval) });
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            batch = feed.next() => {
                let Some(updates) = batch else { return };
                for update in &updates {
                    if !repeats.is_repeat(update) {
                        tell(update, &mut stories, &roster.borrow());
                    }
                }
                if updates.iter().any(|update| update.alarm().is_some()) {
                    stories.values_mut().for_each(Story::end_batch);
                }
                updates.iter().rev().find_map(|update| update.seq()).into_iter().for_each(|seq| feed.receipt().safe_up_to(seq));
            }
            _ = ticks.tick() => {
                if roster.has_changed().unwrap_or(false) {
                    let buses = roster.borrow_and_update().clone();
                    stories.retain(|_, story| buses.iter().flat_map(|bus| &bus.devices).any(|device| Arc::ptr_eq(device, &story.device)));
                }
                stories.values_mut().for_each(Story::catch_up);
                summary.log_if_due(&roster.borrow(), || stories.values().map(Story::standing_alarms).sum());
            }
        }
    }
}

fn tell(update: &Update, stories: &mut HashMap<String, Story>, roster: &Roster) {
    let device = &update.device;
    if let Body::Entry(entry) = &update.body {
        return tell_entry(entry, &device.name, roster);
    }
    // After a reload the same name may stand for another profile.
    let story = match stories.get_mut(&device.name) {
        Some(story) if Arc::ptr_eq(&story.device, device) => story,
        _ => stories.entry(device.name.clone()).insert_entry(Story::new(device)).into_mut(),
    };
    match &update.body {
        Body::Values(values) if !story.has_shown_readings => {
            story.has_shown_readings = true;
            info!(
                bus = device.bus,
                device = device.name,
                "{}",
                readings::first(values, &device.catalog)
            );
        }
        Body::Online => story.status_changed(Ok(())),
        Body::Offline { reason } => story.status_changed(Err(reason.clone())),
        Body::Alarm(alarm) => {
            if let Some(point) = device.catalog.find(&alarm.key.point) {
                story.alarm_changed(point, alarm.active);
            }
        }
        Body::Change(change) => info!(bus = device.bus, device = device.name, "{change}"),
        Body::Values(_) | Body::Entry(_) => {}
    }
}

fn tell_entry(entry: &JournalEntry, device: &str, roster: &Roster) {
    let bus = roster.iter().find(|bus| bus.devices.iter().any(|known| known.name == device));
    let bus = bus.map_or("", |bus| &bus.name);
    let members: serde_json::Value = serde_json::from_str(&entry.members).unwrap_or_default();
    match entry.kind {
        JournalKind::Event if members["after_gap"].is_null() => {
            info!(bus, device, "event: {}", entry.words)
        }
        JournalKind::Event => warn!(bus, device, "event: {}", entry.words),
        JournalKind::Write if members["outcome"] == "confirmed" => {
            info!(bus, device, "{}", entry.words)
        }
        JournalKind::Write => warn!(bus, device, "{}", entry.words),
    }
}

impl Story {
    fn new(device: &Arc<Device>) -> Self {
        Self {
            device: Arc::clone(device),
            status: Damper::default(),
            offline_since: None,
            has_shown_readings: false,
            alarms: HashMap::new(),
            alarm_lines: 0,
        }
    }

    fn status_changed(&mut self, status: Result<(), String>) {
        let outage = self
            .offline_since
            .take()
            .map(|since| format!(" again after {}", brief(since.elapsed())));
        self.offline_since = status.is_err().then(Instant::now);
        if let Some(note) = self.status.change(status.clone()) {
            let first = || {
                format!(
                    " (unit {} on bus {}, {})",
                    self.device.unit, self.device.bus, self.device.profile
                )
            };
            log_status(
                &self.device,
                &status,
                &if status.is_ok() { outage.unwrap_or_else(first) + note } else { note.into() },
            );
        }
    }

    fn alarm_changed(&mut self, point: PointId, active: bool) {
        if let Some(note) = self.alarms.entry(point).or_default().change(active) {
            self.alarm_lines += 1;
            if self.alarm_lines <= ALARM_LINES_AT_ONCE {
                log_alarm(&self.device, point, active, note);
            }
        }
    }

    fn end_batch(&mut self) {
        if let more @ 1.. =
            std::mem::take(&mut self.alarm_lines).saturating_sub(ALARM_LINES_AT_ONCE)
        {
            let (bus, device) = (&self.device.bus, &self.device.name);
            warn!(
                bus,
                device,
                "{} changed at the same time; `pollgate read` lists them",
                counted(more, "more alarm")
            );
        }
    }

    fn catch_up(&mut self) {
        if let Some((status, note)) = self.status.catch_up() {
            log_status(&self.device, &status, &note);
        }
        for (&point, damper) in &mut self.alarms {
            if let Some((active, note)) = damper.catch_up() {
                log_alarm(&self.device, point, active, &note);
            }
        }
    }

    fn standing_alarms(&self) -> usize {
        self.alarms.values().filter(|damper| damper.state() == Some(&true)).count()
    }
}

fn log_status(device: &Device, status: &Result<(), String>, note: &str) {
    let (bus, device) = (&device.bus, &device.name);
    match status {
        Ok(()) => info!(bus, device, "online{note}"),
        Err(reason) => warn!(bus, device, "offline: {reason}{note}"),
    }
}

fn log_alarm(device: &Device, point: PointId, active: bool, note: &str) {
    let info = &device.catalog[point];
    let (bus, device, name) = (&device.bus, &device.name, &info.name);
    let description = Some(&info.about.description)
        .filter(|text| !text.is_empty())
        .map(|text| format!(" ({text})"));
    match active {
        true => warn!(bus, device, "alarm raised: {name}{}{note}", description.unwrap_or_default()),
        false => info!(bus, device, "alarm cleared: {name}{note}"),
    }
}
