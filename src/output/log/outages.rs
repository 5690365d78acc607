//! The lines about devices that go and return. A whole bus that does so gets one line.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use tokio::time::Instant;
use tracing::Level;

use super::damper::Damper;
use super::line::Line;
use crate::model::{Bus, Device, brief, counted, some_names};

/// How long an offline line waits for the next device to follow, while none of them answers.
const FOLLOW_WITHIN: Duration = Duration::from_secs(8);
/// After a bus has returned, each of its devices is tried again well within this.
const RETURN_WITHIN: Duration = Duration::from_secs(30);

/// What has been said of one bus and its devices.
#[derive(Default)]
pub(super) struct Outages {
    /// Since when, by device.
    offline: HashMap<String, Instant>,
    /// Offline lines that wait to see whether the whole bus has gone.
    held: Vec<Line>,
    /// Devices that went with the bus, and whose return is part of the bus's.
    lost_with_bus: BTreeSet<String>,
    state: BusState,
    /// By device. `None` is the bus.
    dampers: BTreeMap<Option<String>, Damper>,
    due: Vec<Line>,
}

#[derive(Clone, Copy, Default)]
enum BusState {
    #[default]
    Up,
    DownSince(Instant),
    BackSince(Instant),
}

impl Outages {
    pub fn went_offline(&mut self, device: &Device, reason: &str, bus: Option<&Bus>) {
        self.offline.entry(device.name.clone()).or_insert_with(Instant::now);
        // A reload reports it again.
        if self.lost_with_bus.contains(&device.name) {
            return;
        }
        self.held.push(Line::of(device, Level::WARN, format!("offline: {reason}")));
        let devices = bus.map_or(&[][..], |bus| &bus.devices);
        if devices.iter().any(|device| !self.offline.contains_key(&device.name)) {
            return;
        }
        if devices.len() < 2 || self.held.len() + self.lost_with_bus.len() < 2 {
            return self.release_held();
        }
        self.lost_with_bus.extend(self.held.drain(..).filter_map(|line| line.device));
        self.state = BusState::DownSince(Instant::now());
        let text = format!("offline, with its {}: {reason}", counted(devices.len(), "device"));
        self.say(Line { device: None, ..Line::of(device, Level::WARN, text) });
    }

    pub fn came_online(&mut self, device: &Device) {
        self.release_held();
        let again = |since: Instant| format!("online again after {}", brief(since.elapsed()));
        if let BusState::DownSince(since) = self.state {
            self.state = BusState::BackSince(Instant::now());
            self.say(Line { device: None, ..Line::of(device, Level::INFO, again(since)) });
        }
        let text = match self.offline.remove(&device.name) {
            Some(since) => again(since),
            None => {
                format!("online (unit {} on bus {}, {})", device.unit, device.bus, device.profile)
            }
        };
        if !self.lost_with_bus.remove(&device.name) {
            self.say(Line::of(device, Level::INFO, text));
        }
    }

    /// A good reading shows that the bus works, so those that are offline are so by themselves.
    pub fn answered(&mut self, device: &Device) {
        if !self.held.is_empty() && !self.offline.contains_key(&device.name) {
            self.release_held();
        }
    }

    pub fn catch_up(&mut self, bus: &str) {
        let last_loss = self.offline.values().max();
        if last_loss.is_none_or(|since| since.elapsed() >= FOLLOW_WITHIN) {
            self.release_held();
        }
        if matches!(self.state, BusState::BackSince(since) if since.elapsed() >= RETURN_WITHIN) {
            self.state = BusState::Up;
            self.name_the_missing(bus);
        }
        self.due.extend(self.dampers.values_mut().filter_map(Damper::catch_up));
    }

    /// Holds nothing back any longer.
    pub fn finish(&mut self) {
        self.release_held();
        self.due.extend(self.dampers.values_mut().filter_map(Damper::release));
    }

    /// Forgets the devices that a reload has taken off the bus.
    pub fn keep_to(&mut self, bus: &Bus) {
        let is_kept = |name: &String| bus.devices.iter().any(|device| device.name == *name);
        self.offline.retain(|name, _| is_kept(name));
        self.lost_with_bus.retain(is_kept);
        self.dampers.retain(|name, _| name.as_ref().is_none_or(is_kept));
    }

    pub fn take_lines(&mut self) -> Vec<Line> {
        std::mem::take(&mut self.due)
    }

    fn name_the_missing(&mut self, bus: &str) {
        let missing = std::mem::take(&mut self.lost_with_bus);
        if missing.is_empty() {
            return;
        }
        let names = some_names(missing.iter().map(String::as_str));
        let text = format!("still offline: {names}");
        self.due.push(Line { level: Level::WARN, bus: bus.into(), device: None, text });
    }

    fn release_held(&mut self) {
        for line in std::mem::take(&mut self.held) {
            self.say(line);
        }
    }

    fn say(&mut self, line: Line) {
        self.due.extend(self.dampers.entry(line.device.clone()).or_default().change(line));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::time::advance;

    use super::*;

    fn bus() -> Bus {
        let devices = ["a", "b", "c"].map(|name| Arc::new(Device::named(name))).into();
        Bus { name: "panel".into(), link: String::new(), devices, health: Default::default() }
    }

    fn said(outages: &mut Outages) -> Vec<String> {
        outages.catch_up("panel");
        let worded = |line: Line| format!("{}: {}", line.device.unwrap_or("bus".into()), line.text);
        outages.take_lines().into_iter().map(worded).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_bus_that_falls_silent_and_returns_is_a_line_each_and_stragglers_are_named() {
        let (bus, mut outages) = (bus(), Outages::default());
        for device in &bus.devices {
            assert!(said(&mut outages).is_empty());
            outages.went_offline(device, "no reply", Some(&bus));
            advance(Duration::from_secs(5)).await;
        }
        assert_eq!(said(&mut outages), ["bus: offline, with its 3 devices: no reply"]);
        outages.came_online(&bus.devices[0]);
        outages.came_online(&bus.devices[2]);
        assert_eq!(said(&mut outages), ["bus: online again after 5 s"]);
        advance(RETURN_WITHIN).await;
        assert_eq!(said(&mut outages), ["bus: still offline: b"]);
        outages.came_online(&bus.devices[1]);
        assert_eq!(said(&mut outages), ["b: online again after 40 s"]);
    }

    #[tokio::test(start_paused = true)]
    async fn one_device_is_named_once_another_answers_or_none_follows() {
        let (bus, mut outages) = (bus(), Outages::default());
        outages.went_offline(&bus.devices[0], "no reply", Some(&bus));
        outages.answered(&bus.devices[2]);
        assert_eq!(said(&mut outages), ["a: offline: no reply"]);
        outages.went_offline(&bus.devices[1], "no reply", Some(&bus));
        advance(FOLLOW_WITHIN).await;
        assert_eq!(said(&mut outages), ["b: offline: no reply"]);
    }
}
