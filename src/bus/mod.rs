//! The task that joins a bus's scheduler to its link, and publishes what comes of it.

mod advice;
mod config;
mod identities;
mod journal;
mod modem;
mod monitor;
mod publisher;
mod task;
mod trace;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::error;

pub(crate) use config::{BusConfig, DeviceConfig};
pub(crate) use monitor::Monitor;

use crate::link::Link;
pub(crate) use crate::link::Permit;
use crate::model::{Body, Bus, Channel, Shared, Update};
use crate::poll::{Done, Mode, Operation, Setup};
use crate::protocol::{Exchange, Failure, Peer, Request};
use crate::store::Store;
use task::BusTask;

/// A bus that is to stop may finish its exchange, so that the reply does not reach the next process.
const LAST_EXCHANGE: Duration = Duration::from_secs(1);
const RESTART_PAUSE: Duration = Duration::from_secs(2);

/// Where a bus's findings go.
#[derive(Clone)]
pub(crate) struct BusContext {
    pub updates: Channel,
    /// Without a store, event logs are not watched.
    pub store: Option<Store>,
    /// Without one, there are no alarms or changes.
    pub monitor: Option<Monitor>,
    pub mode: Mode,
}

impl BusContext {
    fn publish_status(&self, update: Arc<Update>) {
        update.device.health.lock().note_status(update.online() == Some(true), update.time);
        self.updates.publish(Arc::clone(&update));
        self.monitor(&update);
    }

    /// Call it after publishing, so that no alarm overtakes its reading.
    fn monitor(&self, update: &Arc<Update>) {
        if let Some(monitor) = &self.monitor {
            monitor.note(update);
        }
    }
}

/// How others reach a running bus.
pub(crate) struct Handle {
    pub config: BusConfig,
    pub bus: Arc<Bus>,
    /// This and the next two are in the order of the config's devices.
    pub setups: Vec<Setup>,
    /// Held for the whole of a write or command, so that no other comes between its steps.
    pub write_locks: Vec<tokio::sync::Mutex<()>>,
    pub tracing: Vec<AtomicBool>,
    commands: mpsc::UnboundedSender<Command>,
    /// The task has promised to come round its loop by then.
    expected_back: Shared<Instant>,
}

enum Command {
    Operation {
        device: usize,
        operation: Operation,
        permit: Option<Permit>,
        reply: ResultSender,
    },
    /// A read of any unit, outside the schedule.
    Probe {
        peer: Peer,
        request: Request,
        reply: oneshot::Sender<Result<Exchange, String>>,
    },
    /// The sender is dropped once the link is open, or has been given up on.
    Open(oneshot::Sender<()>),
    Resume {
        device: usize,
        log: usize,
        seen: Option<String>,
    },
}

type ResultSender = oneshot::Sender<Result<Done, String>>;

/// Why an operation has no result.
#[derive(Debug)]
pub(crate) enum Unfinished {
    /// Nothing of it was left half done.
    Declined(String),
    /// The bus stopped, perhaps after sending.
    Interrupted,
}

impl std::fmt::Display for Unfinished {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Declined(reason) => reason,
            Self::Interrupted => "the bus was stopped or reloaded",
        })
    }
}

impl Handle {
    pub async fn run(&self, device: usize, operation: Operation) -> Result<Done, Unfinished> {
        self.submit(device, operation, None).await
    }

    /// Sends a write once, if `permit` still allows it at the last moment.
    pub async fn send(
        &self,
        device: usize,
        request: Request,
        permit: Permit,
    ) -> Result<Done, Unfinished> {
        match self.submit(device, Operation::Send(request), Some(permit)).await? {
            Done::Sent(Err(Failure::Withheld(reason))) => Err(Unfinished::Declined(reason)),
            done => Ok(done),
        }
    }

    async fn submit(
        &self,
        device: usize,
        operation: Operation,
        permit: Option<Permit>,
    ) -> Result<Done, Unfinished> {
        let (reply, result) = oneshot::channel();
        let stopped = |_| Unfinished::Declined(Unfinished::Interrupted.to_string());
        self.commands
            .send(Command::Operation { device, operation, permit, reply })
            .map_err(stopped)?;
        result.await.map_err(|_| Unfinished::Interrupted)?.map_err(Unfinished::Declined)
    }

    pub async fn probe(&self, peer: Peer, request: Request) -> Result<Exchange, String> {
        let (reply, result) = oneshot::channel();
        let _ = self.commands.send(Command::Probe { peer, request, reply });
        result.await.map_err(|_| Unfinished::Interrupted.to_string())?
    }

    /// Returns once the link is open, or its devices are offline for want of it.
    pub async fn open_link(&self) {
        let (waiting, ended) = oneshot::channel();
        let _ = self.commands.send(Command::Open(waiting));
        let _ = ended.await;
    }

    pub fn makes_progress(&self) -> bool {
        Instant::now() < *self.expected_back.lock()
    }

    pub fn is_traced(&self, device: usize) -> bool {
        self.tracing[device].load(Ordering::Relaxed)
    }
}

/// A bus's task, for its owner.
pub(crate) struct Running {
    pub handle: Arc<Handle>,
    stop: CancellationToken,
    task: JoinHandle<Link>,
}

impl Running {
    /// `link` is the one that the bus had before a reload.
    pub fn spawn(config: BusConfig, link: Option<Link>, context: BusContext) -> Self {
        let setups: Vec<_> =
            config.devices.iter().map(|device| device.setup(&config.name)).collect();
        let devices = setups.iter().map(|setup| Arc::clone(&setup.device)).collect();
        let mut link = link.unwrap_or_else(|| Link::new(config.endpoint.clone()));
        link.move_to(config.endpoint.clone());
        let (commands, inbox) = mpsc::unbounded_channel();
        let handle = Arc::new(Handle {
            bus: Arc::new(Bus {
                name: config.name.clone(),
                link: config.endpoint.to_string(),
                devices,
                health: Shared::default(),
            }),
            write_locks: setups.iter().map(|_| Default::default()).collect(),
            tracing: setups.iter().map(|_| AtomicBool::new(false)).collect(),
            config,
            setups,
            commands,
            expected_back: Shared::new(Instant::now() + task::GRACE),
        });
        if let Some(monitor) = &context.monitor {
            monitor.watch(&handle);
        }
        let stop = CancellationToken::new();
        let task = tokio::spawn(supervise(Arc::clone(&handle), link, inbox, context, stop.clone()));
        Self { handle, stop, task }
    }

    pub fn ask_to_stop(&self) {
        self.stop.cancel();
    }

    /// Waits until the task has ended and its events are stored, and returns its link.
    pub async fn stopped(mut self) -> Option<Link> {
        self.ask_to_stop();
        (&mut self.task).await.ok()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.ask_to_stop();
    }
}

/// Runs the bus until told to stop, and begins it anew if it panics.
async fn supervise(
    handle: Arc<Handle>,
    mut link: Link,
    mut inbox: mpsc::UnboundedReceiver<Command>,
    context: BusContext,
    stop: CancellationToken,
) -> Link {
    while !stop.is_cancelled() {
        let (to_journal, for_journal) = mpsc::unbounded_channel();
        let journal =
            tokio::spawn(journal::keep(Arc::clone(&handle), context.clone(), for_journal));
        let run = async {
            let task = BusTask::new(&handle, &mut link, &context, to_journal);
            task.run(&mut inbox, &stop).await
        };
        let panicked = tokio::select! {
            biased;
            ended = AssertUnwindSafe(run).catch_unwind() => ended.is_err(),
            () = stop.cancelled().then(|()| sleep(LAST_EXCHANGE)) => false,
        };
        link.withdraw_write();
        if stop.is_cancelled() {
            // Whoever waits for an operation must not wait for the store too.
            inbox.close();
            while inbox.try_recv().is_ok() {}
        }
        let _ = journal.await;
        if panicked {
            error!(bus = handle.bus.name, "its task died, which is a bug; starting it again");
            for device in &handle.bus.devices {
                device.health.lock().online = Some(false);
                context.publish_status(Update::now(
                    device,
                    Body::Offline { reason: "its bus task died".into() },
                ));
            }
            // The watchdog goes unfed until the task is back.
            *handle.expected_back.lock() = Instant::now();
            stop.run_until_cancelled(sleep(RESTART_PAUSE)).await;
        }
    }
    link
}

#[cfg(test)]
mod tests {
    use tokio::sync::broadcast;

    use super::*;
    use crate::config::Config;
    use crate::document;

    /// A bus whose port is missing, with its updates.
    fn bus() -> (Running, broadcast::Receiver<Arc<Update>>) {
        let text = b"bus = [{ name = 'b', serial = 'none', device = [{ name = 'd', profile = 'kr-102', unit = 1 }] }]";
        let config = Config::read(
            &document::parse("", text).unwrap(),
            "/nonexistent/c.toml".as_ref(),
            false,
        );
        let updates = Channel::new();
        let subscription = updates.subscribe();
        let context = BusContext { updates, store: None, monitor: None, mode: Mode::Continuous };
        (Running::spawn(config.unwrap().buses.remove(0), None, context), subscription)
    }

    #[tokio::test(start_paused = true)]
    async fn a_missing_port_is_progress_and_a_task_that_stands_still_is_not() {
        let (running, _) = bus();
        for _ in 0..10 {
            sleep(Duration::from_secs(30)).await;
            assert!(running.handle.makes_progress());
        }
        running.task.abort();
        sleep(Duration::from_secs(60)).await;
        assert!(!running.handle.makes_progress());
    }

    #[tokio::test(start_paused = true)]
    async fn a_task_that_panics_is_reported_and_started_again() {
        let (running, mut updates) = bus();
        let mut next_reason = async || updates.recv().await.unwrap().to_json();
        assert!(next_reason().await.contains("does not exist"));
        let no_such_device = 7;
        assert!(running.handle.run(no_such_device, Operation::Collect(0)).await.is_err());
        assert!(next_reason().await.contains("its bus task died"));
        assert!(!running.handle.makes_progress());
        assert!(next_reason().await.contains("does not exist"));
        assert!(running.handle.makes_progress());
    }
}
