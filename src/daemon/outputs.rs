//! Runs each output on a thread of its own, where nothing that it does can slow a bus.

use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::runtime::LocalOptions;
use tokio::sync::{Notify, broadcast, oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{error, warn};

use super::Role;
use crate::config::Config;
use crate::model::{Channel, Outputs, Roster, Update};
use crate::output::{self, Configured, Context, Feed, Reach};
use crate::store::Store;

const RESTART_PAUSE: Duration = Duration::from_secs(5);
const LINGER: Duration = Duration::from_secs(1);
/// After a single run there is no next start to deliver what is left.
const LINGER_ONCE: Duration = Duration::from_secs(10);
const STOP_SLACK: Duration = Duration::from_millis(100);

/// All that an output is restarted for when it changes.
#[derive(Clone, PartialEq)]
struct Settings {
    output: Configured,
    /// The gateway's name, if the output shows it.
    gateway: Option<String>,
}

impl Settings {
    fn wanted(config: &Config, role: Role) -> Vec<Self> {
        #[cfg(test)]
        if crate::seams::machine().is_some() {
            return Vec::new();
        }
        let mut outputs = vec![Configured::log(config.log.summary)];
        outputs.extend(config.outputs.iter().cloned());
        outputs.retain(|output| match role {
            Role::Daemon => true,
            Role::Once => output.reach != Reach::Server,
            // The other outputs get the write's record from the store when the daemon next starts.
            Role::Writer => output.runs_for_a_lone_write(&config.state_dir),
            Role::Reader => false,
        });
        let with_name = |output: Configured| Self {
            gateway: output.shows_gateway.then(|| config.name.clone()),
            output,
        };
        outputs.into_iter().map(with_name).collect()
    }
}

/// What every output is started with.
#[derive(Clone)]
struct Supplies {
    updates: Channel,
    store: Store,
    roster: watch::Receiver<Roster>,
    health: Arc<Outputs>,
    reopen: Arc<Notify>,
    linger: Duration,
}

struct Output {
    settings: Settings,
    stop: CancellationToken,
    ended: oneshot::Receiver<()>,
}

impl Drop for Output {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

pub(super) struct OutputSet {
    supplies: Supplies,
    role: Role,
    running: Vec<Output>,
}

/// The outputs that a config adds or changes, subscribed but not started, and those that it ends.
pub(super) struct Change {
    new: Vec<(Settings, broadcast::Receiver<Arc<Update>>)>,
    ended: Vec<Output>,
    gateway: String,
    state_dir: PathBuf,
}

impl OutputSet {
    pub fn new(
        updates: Channel,
        store: Store,
        roster: watch::Receiver<Roster>,
        role: Role,
    ) -> Self {
        let linger = if role == Role::Once { LINGER_ONCE } else { LINGER };
        let supplies = Supplies {
            updates,
            store,
            roster,
            health: Arc::new(output::health_of_all()),
            reopen: Arc::default(),
            linger,
        };
        Self { supplies, role, running: Vec::new() }
    }

    pub fn subscribe_changed(&mut self, config: &Config) -> Change {
        let mut wanted = Settings::wanted(config, self.role);
        let ended: Vec<_> =
            self.running.extract_if(.., |output| !wanted.contains(&output.settings)).collect();
        ended.iter().for_each(|output| output.stop.cancel());
        wanted.retain(|settings| !self.running.iter().any(|output| output.settings == *settings));
        let new = wanted
            .into_iter()
            .map(|settings| {
                let subscription = settings.output.subscribe(&self.supplies.updates);
                (settings, subscription)
            })
            .collect();
        Change { new, ended, gateway: config.name.clone(), state_dir: config.state_dir.clone() }
    }

    /// The old ones end first, since they hold the ports and files that the new ones need.
    pub async fn replace(&mut self, mut change: Change) {
        self.await_end(std::mem::take(&mut change.ended)).await;
        self.start(change);
    }

    pub fn start(&mut self, change: Change) {
        for (settings, subscription) in change.new {
            let (stop, (end, ended)) = (CancellationToken::new(), oneshot::channel());
            let name = settings.output.kind.name();
            if settings.output.reach == Reach::Client {
                self.supplies.health.of(settings.output.kind).set_fault("not connected yet");
            }
            let work = supervise(
                settings.clone(),
                subscription,
                self.supplies.clone(),
                stop.clone(),
                change.gateway.clone(),
                change.state_dir.clone(),
            );
            let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
                match tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .thread_name(name)
                    .build_local(LocalOptions::default())
                {
                    Ok(runtime) => {
                        // Waking a task costs no system call, as waking the blocked future would.
                        let _ = runtime.block_on(runtime.spawn_local(async { work().await }));
                        // A write to a pipe that nobody reads never returns.
                        runtime.shutdown_background();
                    }
                    Err(cause) => error!("cannot start the {name} output: {cause}"),
                }
                drop::<oneshot::Sender<()>>(end);
            });
            thread
                .err()
                .into_iter()
                .for_each(|cause| error!("cannot start the {name} output: {cause}"));
            self.running.push(Output { settings, stop, ended });
        }
    }

    pub fn health(&self) -> Arc<Outputs> {
        Arc::clone(&self.supplies.health)
    }

    pub fn reopen_files(&self) {
        self.supplies.reopen.notify_one();
    }

    /// History has minutes in memory alone, so it gets `disk_patience` to save them.
    pub async fn stop(&mut self, disk_patience: Duration) {
        self.running.iter().for_each(|output| output.stop.cancel());
        let (history, others): (Vec<_>, Vec<_>) = self
            .running
            .drain(..)
            .partition(|output| output.settings.output.kind == output::history::KIND);
        self.await_end(others).await;
        for mut output in history {
            if timeout(disk_patience, &mut output.ended).await.is_err() {
                warn!("the disk is too slow, so the last minutes of history may not be saved");
            }
        }
    }

    async fn await_end(&self, mut outputs: Vec<Output>) {
        let _ = timeout(
            self.supplies.linger + STOP_SLACK,
            join_all(outputs.iter_mut().map(|output| &mut output.ended)),
        )
        .await;
        for output in outputs {
            self.supplies.health.of(output.settings.output.kind).set_stopped();
        }
    }
}

/// Runs an output until told to stop, and begins it anew if it dies. The future is made on its thread.
fn supervise(
    settings: Settings,
    subscription: broadcast::Receiver<Arc<Update>>,
    supplies: Supplies,
    stop: CancellationToken,
    gateway: String,
    state_dir: PathBuf,
) -> impl AsyncFnOnce() + Send {
    async move || {
        let (kind, mut subscription) = (settings.output.kind, subscription);
        loop {
            let Supplies { store, roster, health, reopen, linger, .. } = supplies.clone();
            let feed =
                Feed::new(kind, subscription, store.clone(), Arc::clone(&health), stop.clone());
            let context = Context {
                feed,
                roster,
                outputs: health,
                store,
                gateway: gateway.clone(),
                state_dir: state_dir.clone(),
                linger,
            };
            let run = settings.output.run(context, reopen);
            let _ = AssertUnwindSafe(run).catch_unwind().await;
            if stop.is_cancelled() {
                return;
            }
            error!("the {} output died, which is a bug; starting it again", kind.name());
            subscription = settings.output.subscribe(&supplies.updates);
            stop.run_until_cancelled(sleep(RESTART_PAUSE)).await;
        }
    }
}
