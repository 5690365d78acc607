//! Wires a config to buses, outputs, the store and the control socket.

mod outputs;
mod role;
mod state;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{broadcast, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

use crate::bus::{BusConfig, BusContext, Handle, Monitor, Running};
use crate::clock;
use crate::config::Config;
use crate::control::{
    Controller, Fleet, FleetBus, Listener, OrderGate, Recorder, Reloaded, Reloads,
};
use crate::document::Mistake;
use crate::link::Link;
use crate::model::{Channel, Roster, Update, counted, devices_online};
use crate::poll::{Mode, Operation};
use crate::store::Store;
use outputs::OutputSet;
pub(crate) use role::Role;
use state::StateLock;

/// How long a stop or a reload waits for a slow disk. A bus's last exchange is well within it.
const DISK_PATIENCE: Duration = Duration::from_secs(15);
/// Even after that, the store gets this long to note what the outputs have delivered.
const LAST_STORE_PATIENCE: Duration = Duration::from_millis(200);
const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A running gateway: one task for each bus, the config's outputs, and the control socket.
///
/// Dropping it stops it too, but without waiting for the outputs to finish.
pub struct Gateway {
    role: Role,
    config: Config,
    buses: Vec<Running>,
    outputs: OutputSet,
    context: BusContext,
    controller: Controller,
    fleet: watch::Sender<Fleet>,
    roster: watch::Sender<Roster>,
    listener: Option<Listener>,
    _clock_watch: Option<AbortOnDropHandle<()>>,
    _lock: Option<StateLock>,
}

impl Gateway {
    /// Starts polling on the current tokio runtime, and returns a subscription that has missed nothing.
    ///
    /// A subscriber that falls more than 4096 updates behind loses the oldest, and slows no bus.
    ///
    /// # Errors
    /// If another gateway holds the state folder, root finds another user's link in it, or there is
    /// no runtime. Dead devices and missing ports are no errors: they are reported as `status`
    /// updates, and tried again.
    pub fn start(config: Config) -> io::Result<(Self, broadcast::Receiver<Arc<Update>>)> {
        Self::start_as(config, Role::Daemon)
    }

    pub(crate) fn start_as(
        config: Config,
        role: Role,
    ) -> io::Result<(Self, broadcast::Receiver<Arc<Update>>)> {
        tokio::runtime::Handle::try_current().map_err(io::Error::other)?;
        let lock = if role == Role::Reader { None } else { StateLock::take(&config.state_dir)? };
        let store = if role == Role::Reader {
            Store::open_to_read(&config.state_dir)
        } else {
            Store::open(&config.state_dir)
        };
        let updates = Channel::new();
        let subscription = updates.subscribe();
        let (fleet, roster) =
            (watch::Sender::new(Fleet::default()), watch::Sender::new(Roster::default()));
        let mode = match role {
            Role::Daemon => Mode::Continuous,
            Role::Once | Role::Reader | Role::Writer => Mode::OnDemand,
        };
        let clock_watch = (role != Role::Reader)
            .then(|| AbortOnDropHandle::new(tokio::spawn(watch_clock(store.clone()))));
        let outputs = OutputSet::new(updates.clone(), store.clone(), roster.subscribe(), role);
        let reloads = Reloads::default();
        reloads.note_loaded(config.fingerprint());
        let mut gateway = Self {
            role,
            buses: Vec::new(),
            context: BusContext {
                updates: updates.clone(),
                store: Some(store.clone()).filter(|_| role != Role::Reader),
                monitor: matches!(role, Role::Daemon | Role::Once)
                    .then(|| Monitor::spawn(store.clone(), updates.clone(), mode)),
                mode,
            },
            controller: Controller {
                fleet: fleet.subscribe(),
                recorder: Recorder::new(store.clone(), updates),
                store,
                outputs: outputs.health(),
                reloads,
            },
            outputs,
            fleet,
            roster,
            listener: None,
            _clock_watch: clock_watch,
            _lock: lock,
            config,
        };
        gateway.announce();
        // The outputs subscribe before any bus can publish, and begin once they can see the buses.
        let subscribed = gateway.outputs.subscribe_changed(&gateway.config);
        gateway.buses = gateway
            .config
            .buses
            .iter()
            .map(|bus| Running::spawn(bus.clone(), None, gateway.context.clone()))
            .collect();
        gateway.publish_fleet();
        gateway.outputs.start(subscribed);
        if role == Role::Daemon {
            gateway.listen();
        }
        Ok((gateway, subscription))
    }

    /// A subscription to all updates from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<Arc<Update>> {
        self.context.updates.subscribe()
    }

    /// Stops polling and lets the outputs finish. Each bus first finishes its exchange.
    ///
    /// That takes about two seconds at most, unless there is more to wait for: up to 30 seconds for
    /// a write or command that has begun to write, and up to 15 each for the store and the history
    /// on a slow disk.
    pub async fn stop(mut self) {
        let fleet = self.fleet.borrow().clone();
        // Meanwhile the socket still answers, so that a new order is told why it is refused.
        join_all(fleet.iter().map(|bus| bus.gate.drain())).await;
        self.listener = None;
        let deadline = Instant::now() + DISK_PATIENCE;
        let stored = async {
            let links = join_all(self.buses.drain(..).map(Running::stopped)).await;
            join_all(links.into_iter().flatten().map(Link::close)).await;
            join_all(fleet.iter().map(|bus| bus.gate.emptied())).await;
            self.controller.recorder.finish().await;
            if let Some(monitor) = &self.context.monitor {
                monitor.finish().await;
            }
        };
        if timeout_at(deadline, stored).await.is_err() {
            warn!("the disk is too slow, so the last events and writes may not be stored");
        }
        self.outputs.stop(DISK_PATIENCE).await;
        let deadline = deadline.max(Instant::now() + LAST_STORE_PATIENCE);
        let _ = timeout_at(deadline, self.controller.store.settle()).await;
    }

    /// Applies a changed config. Buses whose sections and profiles are unchanged never notice.
    /// The others first finish the orders that have begun to write. It must be run to its end.
    pub(crate) async fn reload(&mut self, mut config: Config) -> Reloaded {
        let mut warnings: Vec<_> = config.hints.iter().map(Mistake::one_line).collect();
        if config.state_dir != self.config.state_dir {
            warnings.push("state_dir changes only with a restart".into());
            config.state_dir = self.config.state_dir.clone();
        }
        let is_kept = |bus: &Handle| config.buses.iter().any(|new| new.digest == bus.config.digest);
        let fleet = self.fleet.borrow().clone();
        let replaced = fleet.iter().filter(|bus| !is_kept(&bus.handle));
        let gates: Vec<_> = replaced.map(|bus| &bus.gate).collect();
        join_all(gates.iter().map(|gate| gate.drain())).await;
        let (mut kept, ended): (Vec<_>, Vec<_>) =
            self.buses.drain(..).partition(|bus| is_kept(&bus.handle));
        let traced = ended.iter().flat_map(|bus| {
            (0..bus.handle.setups.len())
                .filter(|&index| bus.handle.is_traced(index))
                .map(|index| bus.handle.config.devices[index].name.clone())
        });
        let traced: Vec<_> = traced.collect();
        let unchanged = kept.len();
        let links =
            join_all(ended.into_iter().map(|bus| timeout(DISK_PATIENCE, bus.stopped()))).await;
        let _ = timeout(DISK_PATIENCE, join_all(gates.iter().map(|gate| gate.emptied()))).await;
        // A link goes on to the bus that has its port, with its memory of late replies.
        let takes =
            |bus: &BusConfig, link: &Link| link.endpoint().address() == bus.endpoint.address();
        let mut links: Vec<_> = links.into_iter().flatten().flatten().collect();
        let subscribed = self.outputs.subscribe_changed(&config);
        for bus in &config.buses {
            let running =
                kept.extract_if(.., |running| running.handle.config.digest == bus.digest).next();
            self.buses.push(running.unwrap_or_else(|| {
                log_bus(bus);
                let link = links.extract_if(.., |link| takes(bus, link)).next();
                let running = Running::spawn(bus.clone(), link, self.context.clone());
                let switches = bus.devices.iter().zip(&running.handle.tracing);
                switches.for_each(|(device, switch)| {
                    switch.store(traced.contains(&device.name), Ordering::Relaxed)
                });
                running
            }));
        }
        self.config = config;
        // Only now, so that a port on which an old and a new bus listen stays open.
        drop(links);
        self.publish_fleet();
        self.outputs.replace(subscribed).await;
        self.controller.reloads.note_loaded(self.config.fingerprint());
        let summary = format!("reloaded: {}, {unchanged} unchanged", self.extent());
        warnings.iter().for_each(|warning| warn!("{warning}"));
        info!("{summary}");
        Reloaded { summary, warnings }
    }

    /// Reads every polled point and every event log. Returns the devices that did not answer.
    pub(crate) async fn read_all(&self) -> Vec<String> {
        let devices = self.buses.iter().flat_map(|bus| {
            bus.handle
                .setups
                .iter()
                .enumerate()
                .map(move |(index, setup)| (&bus.handle, index, setup))
        });
        let read = devices.map(async |(bus, index, setup)| {
            let answered =
                bus.run(index, Operation::Read(Arc::clone(&setup.poll_list.polled))).await.is_ok();
            for log in (0..setup.profile.events.len()).filter(|_| answered) {
                // A log that cannot be read has been logged as such.
                let _ = bus.run(index, Operation::Collect(log)).await;
            }
            (!answered).then(|| setup.device.name.clone())
        });
        join_all(read).await.into_iter().flatten().collect()
    }

    /// Gives the device's modem, if it has one, its time to dial in. An order would expire sooner.
    pub(crate) async fn await_modem(&self, device: &str) {
        let has_device = |bus: &&Handle| bus.config.devices.iter().any(|own| own.name == device);
        let Some(bus) = self.buses.iter().map(|bus| &*bus.handle).find(has_device) else { return };
        if bus.config.endpoint.is_accepted() {
            bus.open_link().await;
        }
    }

    pub(crate) fn reopen_files(&self) {
        self.outputs.reopen_files();
    }

    pub(crate) fn controller(&self) -> &Controller {
        &self.controller
    }

    pub(crate) fn status_line(&self) -> String {
        devices_online(&self.roster.borrow())
    }

    /// A bus whose task is stuck or dead.
    pub(crate) fn stalled_bus(&self) -> Option<&str> {
        self.buses
            .iter()
            .find(|bus| !bus.handle.makes_progress())
            .map(|bus| bus.handle.bus.name.as_str())
    }

    fn publish_fleet(&self) {
        if let Some(monitor) = &self.context.monitor {
            monitor.keep_only(self.config.devices().map(|device| device.name.clone()).collect());
        }
        let before = self.fleet.borrow().clone();
        let served = |bus: &Running| {
            let kept = before.iter().find(|old| Arc::ptr_eq(&old.handle, &bus.handle));
            let new = || FleetBus { handle: Arc::clone(&bus.handle), gate: OrderGate::default() };
            kept.cloned().unwrap_or_else(new)
        };
        self.fleet.send_replace(self.buses.iter().map(served).collect());
        self.roster
            .send_replace(self.buses.iter().map(|bus| Arc::clone(&bus.handle.bus)).collect());
    }

    fn listen(&mut self) {
        let folder = &self.config.state_dir;
        match Listener::bind(folder, self.controller.clone()) {
            Ok(listener) => self.listener = Some(listener),
            Err(error) => warn!(
                "no control socket in {} ({error}), so `status`, `read` and `write` cannot reach this daemon",
                folder.display()
            ),
        }
    }

    fn announce(&self) {
        if matches!(self.role, Role::Daemon | Role::Once) {
            info!(
                "pollgate {} started as {}: {}",
                env!("CARGO_PKG_VERSION"),
                self.config.name,
                self.extent()
            );
            self.config.hints.iter().for_each(|hint| warn!("{}", hint.one_line()));
            self.config.buses.iter().for_each(log_bus);
        }
    }

    fn extent(&self) -> String {
        format!(
            "{} on {}",
            counted(self.config.devices().count(), "device"),
            counted(self.config.buses.len(), "bus")
        )
    }
}

/// Has the clock's steps logged, and the store corrected once the clock is set.
async fn watch_clock(store: Store) {
    #[cfg(test)]
    if crate::seams::machine().is_some() {
        return;
    }
    let mut is_corrected = false;
    loop {
        if !clock::is_set_now() {
            is_corrected = false;
        } else if !is_corrected {
            is_corrected = store.correct_times().await.is_ok();
        }
        sleep(CLOCK_CHECK_INTERVAL).await;
    }
}

fn log_bus(bus: &BusConfig) {
    info!(bus = bus.name, "{}, {}", bus.endpoint, counted(bus.devices.len(), "device"));
}
