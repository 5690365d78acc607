//! Publishes a bus's alarms, and keeps those that stand in the store, so that a later run clears them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use jiff::Timestamp;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};
use tokio_util::sync::CancellationToken;

use super::{BusContext, Handle};
use crate::alarm::{AlarmChange, Alarms};
use crate::model::{Alarm, Body, PointId, Update};
use crate::poll::{Done, Mode, Operation, Setup};

/// An alarm is stored before it is published, unless that takes longer than this.
const STORE_PATIENCE: Duration = Duration::from_secs(5);
/// Inherited alarms that no poll has read by now are asked for.
const REVIEW_INTERVAL: Duration = Duration::from_secs(5);
/// A cleared alarm stays in the store for this long. By then its record has reached the outputs, and
/// one that flaps does not wear the disk.
const KEPT_AFTER_CLEARING: Duration = Duration::from_secs(60);

/// A `values` update of a device that has alarms.
pub(super) struct Readings {
    pub device: usize,
    pub update: Arc<Update>,
}

struct DeviceAlarms {
    alarms: Alarms,
    stored: BTreeSet<PointId>,
    last_change: Instant,
}

pub(super) struct AlarmTask {
    handle: Arc<Handle>,
    context: BusContext,
    stop: CancellationToken,
    devices: Vec<DeviceAlarms>,
}

impl AlarmTask {
    pub fn new(handle: Arc<Handle>, context: BusContext, stop: CancellationToken) -> Self {
        Self { handle, context, stop, devices: Vec::new() }
    }

    /// Ends when the bus's task has, and all its readings are dealt with.
    pub async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Readings>) {
        self.inherit().await;
        let mut reviews = interval_at(Instant::now() + REVIEW_INTERVAL, REVIEW_INTERVAL);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (handle, mut checks) = (Arc::clone(&self.handle), FuturesUnordered::new());
        let is_daemon = self.context.mode == Mode::Continuous;
        loop {
            tokio::select! {
                biased;
                readings = inbox.recv() => {
                    let Some(Readings { device, update }) = readings else { break };
                    if let Body::Values(values) = &update.body {
                        let changes = self.devices[device].alarms.changes(values, &update.device.catalog);
                        self.publish(device, changes, update.time).await;
                    }
                }
                Some((device, read)) = checks.next() => {
                    if let Ok(Done::Read(values)) = read {
                        let alarms: &mut DeviceAlarms = &mut self.devices[device];
                        let changes = alarms.alarms.check_inherited(&values);
                        self.publish(device, changes, Timestamp::now()).await;
                    }
                }
                _ = reviews.tick(), if is_daemon && checks.is_empty() => {
                    self.forget_cleared(KEPT_AFTER_CLEARING);
                    for (device, points) in self.unread() {
                        let read = handle.run(device, Operation::Read(points));
                        checks.push(read.map(move |read| (device, read)));
                    }
                }
            }
        }
        // A single command does not feed all outputs, so the daemon must clear its alarms again.
        if is_daemon {
            self.forget_cleared(Duration::ZERO);
        }
    }

    async fn inherit(&mut self) {
        for setup in &self.handle.setups {
            let (device, mut stored) = (&setup.device, BTreeSet::new());
            if let Some(store) = self.context.store.as_ref().filter(|_| has_alarms(setup)) {
                let names = store.standing_alarms(&device.name);
                // The store logs its own trouble.
                let names = self.stop.run_until_cancelled(names).await;
                let names = names.and_then(Result::ok).unwrap_or_default();
                stored.extend(names.iter().filter_map(|name| device.catalog.find(name)));
            }
            let alarms = Alarms::inheriting(stored.clone());
            self.devices.push(DeviceAlarms { alarms, stored, last_change: Instant::now() });
        }
    }

    /// The inherited alarms of each device that is online.
    fn unread(&self) -> Vec<(usize, Arc<[PointId]>)> {
        let mut unread = Vec::new();
        for (device, DeviceAlarms { alarms, .. }) in self.devices.iter().enumerate() {
            let is_online = self.handle.bus.devices[device].health.lock().online == Some(true);
            if is_online && !alarms.inherited().is_empty() {
                unread.push((device, alarms.inherited().iter().copied().collect()));
            }
        }
        unread
    }

    async fn publish(&mut self, device: usize, changes: Vec<AlarmChange>, time: Timestamp) {
        let mut has_news = false;
        for change in &changes {
            has_news |= change.active && self.devices[device].stored.insert(change.point);
            self.devices[device].last_change = Instant::now();
        }
        if has_news && let Some(stored) = self.store(device, &BTreeSet::new()) {
            // The store logs its own trouble.
            let _ = timeout(STORE_PATIENCE, stored).await;
        }
        for AlarmChange { point, active } in changes {
            let device = Arc::clone(&self.handle.bus.devices[device]);
            let alarm = Alarm::of_point(&device.catalog[point].name, active, time);
            device.health.lock().note_alarm(alarm.clone());
            let update = Update { time, device, body: Body::Alarm(alarm.into()) };
            // Having no subscriber is no fault.
            let _ = self.context.updates.send(update.into());
        }
    }

    fn forget_cleared(&mut self, after: Duration) {
        for index in 0..self.devices.len() {
            let device = &mut self.devices[index];
            if device.last_change.elapsed() >= after && device.stored != device.alarms.active() {
                let cleared = &device.stored - &device.alarms.active();
                device.stored = device.alarms.active();
                drop(self.store(index, &cleared));
            }
        }
    }

    fn store(&self, index: usize, cleared: &BTreeSet<PointId>) -> Option<impl Future + use<>> {
        let device = &self.handle.bus.devices[index];
        let names = |points: &BTreeSet<PointId>| {
            points.iter().map(|&point| device.catalog[point].name.to_string()).collect()
        };
        let (store, active) = (self.context.store.as_ref()?, names(&self.devices[index].stored));
        Some(store.update_standing_alarms(&device.name, active, names(cleared)))
    }
}

pub(super) fn has_alarms(setup: &Setup) -> bool {
    setup.device.catalog.iter().any(|(_, point)| point.about.alarm)
}
