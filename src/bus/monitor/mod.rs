//! The task that finds, stores and publishes the alarms, changes and outages of all buses.
//!
//! It outlives the buses, so a reload loses nothing that it knows, and no bus waits for the disk.

mod device;
mod recorder;
mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use jiff::Timestamp;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};
use tracing::error;

use super::Handle;
use crate::alarm::ReadAt;
use crate::clock;
use crate::model::{Alarm, Channel, Device, PointId, Shared, Update, Values};
use crate::poll::{Done, Mode, Operation};
use crate::store::{DeviceState, StateKey, StateTopic, Store};
use device::Monitored;
use recorder::Recorder;
use report::{Reporter, key};

/// How often what was held back is looked at, and points that no poll has brought are asked for.
const REVIEW_INTERVAL: Duration = Duration::from_secs(5);
/// The alarms in this many updates share one wait for the disk.
const MAX_BATCH: usize = 4096;

/// By device.
type States = BTreeMap<String, DeviceState>;

enum Message {
    Started(Arc<Handle>),
    Published(Arc<Update>, Instant),
    /// The names of all devices in the config.
    Configured(BTreeSet<String>),
    Finish(oneshot::Sender<()>),
}

/// How the gateway and its buses reach the task.
#[derive(Clone)]
pub(crate) struct Monitor {
    messages: mpsc::UnboundedSender<Message>,
    /// By name.
    devices: Arc<Shared<BTreeMap<String, Arc<Device>>>>,
}

impl Monitor {
    pub fn spawn(store: Store, updates: Channel, mode: Mode) -> Self {
        let (messages, inbox) = mpsc::unbounded_channel();
        tokio::spawn(async move { MonitorTask::load(store, updates, mode).await.run(inbox).await });
        Self { messages, devices: Arc::default() }
    }

    /// For a bus that is about to start.
    pub(super) fn watch(&self, bus: &Arc<Handle>) {
        for device in &bus.bus.devices {
            // Here and now, so that no reader sees a reloaded device without its alarms.
            if let Some(old) = self.devices.lock().insert(device.name.clone(), Arc::clone(device)) {
                copy_alarms(&old, device);
            }
        }
        self.send(Message::Started(Arc::clone(bus)));
    }

    pub(super) fn note(&self, update: &Arc<Update>) {
        self.send(Message::Published(Arc::clone(update), Instant::now()));
    }

    /// Clears the alarms of all other devices, and forgets those.
    pub fn keep_only(&self, names: BTreeSet<String>) {
        self.devices.lock().retain(|name, _| names.contains(name));
        self.send(Message::Configured(names));
    }

    /// For when the buses have stopped. Ends once all is published, and queued for the store.
    pub async fn finish(&self) {
        let (sender, done) = oneshot::channel();
        self.send(Message::Finish(sender));
        let _ = done.await;
    }

    fn send(&self, message: Message) {
        // It has finished, and the gateway is stopping.
        let _ = self.messages.send(message);
    }
}

/// A device, and where to ask for its points.
struct OnBus {
    monitored: Monitored,
    bus: Arc<Handle>,
    index: usize,
}

struct Answer {
    device: Arc<Device>,
    asked: Arc<[PointId]>,
    values: Values,
}

struct MonitorTask {
    is_daemon: bool,
    reporter: Reporter,
    devices: BTreeMap<String, OnBus>,
    /// From the store, for devices whose bus has not started.
    stored: States,
    /// A store that could not be read at the start, and the try at it that is under way.
    unread_store: Option<Store>,
    late_read: Option<BoxFuture<'static, Option<States>>>,
    reads: FuturesUnordered<BoxFuture<'static, Option<Answer>>>,
    reviews: Interval,
    finish: Option<oneshot::Sender<()>>,
}

impl MonitorTask {
    async fn load(store: Store, updates: Channel, mode: Mode) -> Self {
        let stored = read_states(store.clone()).await;
        let unread_store = stored.is_none().then(|| store.clone());
        let stored = stored.unwrap_or_default();
        let mut stored_alarms = BTreeSet::new();
        for (device, state) in &stored {
            stored_alarms.extend(state.alarms.iter().map(|alarm| alarm_key(device, alarm)));
        }
        let mut reviews = interval_at(Instant::now() + REVIEW_INTERVAL, REVIEW_INTERVAL);
        reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            is_daemon: mode == Mode::Continuous,
            reporter: Reporter::new(Recorder::new(store, stored_alarms), updates),
            devices: BTreeMap::new(),
            stored,
            unread_store,
            late_read: None,
            reads: FuturesUnordered::new(),
            reviews,
            finish: None,
        }
    }

    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Message>) {
        while self.finish.is_none() && !(inbox.is_closed() && inbox.is_empty()) {
            if AssertUnwindSafe(self.step(&mut inbox)).catch_unwind().await.is_err() {
                error!("the alarm task failed on an update, which is a bug; it goes on");
            }
        }
        for device in std::mem::take(&mut self.devices).into_values() {
            device.monitored.finish(&mut self.reporter);
        }
        self.reporter.store_and_publish().await;
        // A single run does not feed all outputs, so the daemon must clear its alarms again.
        if self.is_daemon {
            self.reporter.recorder.forget_cleared_alarms();
        }
        self.reporter.recorder.save_all();
    }

    async fn step(&mut self, inbox: &mut mpsc::UnboundedReceiver<Message>) {
        let mut messages = Vec::new();
        tokio::select! {
            biased;
            Some(is_saved) = self.reporter.recorder.next_saved() => {
                if !is_saved {
                    return;
                }
            }
            Some(states) = OptionFuture::from(self.late_read.as_mut()) => {
                self.late_read = None;
                if let Some(states) = states {
                    self.inherit_late(states);
                }
            }
            _ = self.reviews.tick(), if self.is_daemon => self.review(),
            _ = inbox.recv_many(&mut messages, MAX_BATCH) => {
                messages.into_iter().for_each(|message| self.take(message));
            }
            Some(Some(answer)) = self.reads.next() => self.take_answer(&answer),
        }
        self.reporter.store_and_publish().await;
    }

    fn take(&mut self, message: Message) {
        match message {
            Message::Started(bus) => {
                for (index, config) in bus.config.devices.iter().enumerate() {
                    let device = Arc::clone(&bus.bus.devices[index]);
                    // Again, since the old bus's last readings may have cleared some meanwhile.
                    if let Some(old) = self.devices.get(&config.name) {
                        copy_alarms(&old.monitored.device, &device);
                    }
                    let earlier = self.take_state(&config.name);
                    let monitored = Monitored::new(device, config, earlier, &mut self.reporter);
                    let on_bus = OnBus { monitored, bus: Arc::clone(&bus), index };
                    self.devices.insert(config.name.clone(), on_bus);
                }
            }
            Message::Published(update, instant) => {
                if let Some(monitored) = find(&mut self.devices, &update.device) {
                    monitored.take(&update, instant, &mut self.reporter);
                }
            }
            Message::Configured(names) if self.is_daemon => {
                let known = self.devices.keys().chain(self.stored.keys());
                let removed: Vec<_> =
                    known.filter(|name| !names.contains(*name)).cloned().collect();
                removed.iter().for_each(|name| self.remove(name));
            }
            // A single run may be a trial with a few of the daemon's devices.
            Message::Configured(_) => {}
            Message::Finish(done) => self.finish = Some(done),
        }
    }

    fn take_state(&mut self, name: &str) -> DeviceState {
        match self.devices.remove(name) {
            Some(old) => old.monitored.finish(&mut self.reporter),
            None => self.stored.remove(name).unwrap_or_default(),
        }
    }

    fn remove(&mut self, name: &str) {
        let device = match self.devices.get(name) {
            Some(old) => Arc::clone(&old.monitored.device),
            None => Arc::new(Device::named(name)),
        };
        let (state, now) = (self.take_state(name), Timestamp::now());
        let cleared = state.alarms.into_iter().map(|alarm| alarm.withdrawn(now)).collect();
        self.reporter.alarms(&device, cleared, now);
        let values = state.values.into_iter().map(|last| StateTopic::Value(last.point));
        for topic in values.chain(state.offline_since.map(|_| StateTopic::Outage)) {
            self.reporter.recorder.set(key(&device, topic), None);
        }
    }

    /// Takes over the earlier alarms of which this run has said nothing, so that they get cleared.
    fn inherit_late(&mut self, states: States) {
        self.unread_store = None;
        for (name, mut state) in states {
            state.alarms.retain(|alarm| self.reporter.recorder.adopt(alarm_key(&name, alarm)));
            if let Some(OnBus { monitored, .. }) = self.devices.get_mut(&name) {
                monitored.inherit_alarms(state.alarms, &mut self.reporter);
            } else {
                self.stored.insert(name.clone(), state);
                self.remove(&name);
            }
        }
    }

    fn review(&mut self) {
        if let Some(store) = &self.unread_store {
            self.late_read.get_or_insert_with(|| read_states(store.clone()).boxed());
        }
        let may_ask = self.reads.is_empty();
        for OnBus { monitored, bus, index } in self.devices.values_mut() {
            monitored.review(&mut self.reporter);
            let asked = monitored.alarms.unseen();
            if may_ask && !asked.is_empty() && monitored.device.health.lock().online == Some(true) {
                self.reads.push(read(Arc::clone(bus), *index, asked).boxed());
            }
        }
        self.reporter.recorder.release_due();
        self.reporter.recorder.forget_old_alarms();
    }

    fn take_answer(&mut self, Answer { device, asked, values }: &Answer) {
        if let Some(monitored) = find(&mut self.devices, device) {
            let at = ReadAt { time: Timestamp::now(), instant: Instant::now() };
            self.reporter.alarms(device, monitored.alarms.take_answer(asked, values, at), at.time);
        }
    }
}

/// `None` if the store fails, which it logs itself.
async fn read_states(store: Store) -> Option<States> {
    let mut states = store.device_states().await.ok()?;
    for state in states.values_mut() {
        // Another run's unset clock says nothing about when it was.
        let times = state.alarms.iter_mut().map(|alarm| &mut alarm.since);
        for time in times.chain(&mut state.offline_since).filter(|time| !clock::is_set(**time)) {
            *time = Timestamp::now();
        }
    }
    Some(states)
}

fn alarm_key(device: &str, alarm: &Alarm) -> StateKey {
    StateKey { device: device.into(), topic: StateTopic::Alarm(alarm.key.clone()) }
}

fn copy_alarms(from: &Device, to: &Device) {
    let alarms = from.health.lock().alarms.clone();
    to.health.lock().alarms = alarms;
}

/// `None` for a device that a reload has replaced.
fn find<'a>(
    devices: &'a mut BTreeMap<String, OnBus>,
    device: &Arc<Device>,
) -> Option<&'a mut Monitored> {
    let monitored = &mut devices.get_mut(&device.name)?.monitored;
    Arc::ptr_eq(&monitored.device, device).then_some(monitored)
}

async fn read(bus: Arc<Handle>, index: usize, asked: Arc<[PointId]>) -> Option<Answer> {
    let Ok(Done::Read(values)) = bus.run(index, Operation::Read(Arc::clone(&asked))).await else {
        return None;
    };
    Some(Answer { device: Arc::clone(&bus.bus.devices[index]), asked, values })
}
