//! Tells systemd that the daemon is ready, how it is doing, and that it is alive.

use std::pin::pin;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::timeout;
use tracing::error;

use crate::daemon::Gateway;

const STATUS_INTERVAL: Duration = Duration::from_secs(1);
/// Without systemd, a tick only looks for a stuck bus to log.
const UNSUPERVISED_INTERVAL: Duration = Duration::from_secs(30);
const QUEUED_NOTICES: usize = 1024;
const LAST_NOTICE_PATIENCE: Duration = Duration::from_millis(100);

enum Notice {
    Ready(String),
    Status(String),
    Watchdog,
    Reloading,
    Stopping,
}

impl Notice {
    /// Blocks while systemd is too busy to read. Without systemd, nothing is sent.
    fn deliver(self) {
        let states = match &self {
            Self::Ready(status) => vec![NotifyState::Ready, NotifyState::Status(status)],
            Self::Status(status) => vec![NotifyState::Status(status)],
            Self::Watchdog => vec![NotifyState::Watchdog],
            Self::Reloading => {
                let now = NotifyState::monotonic_usec_now();
                [NotifyState::Reloading].into_iter().chain(now).collect()
            }
            Self::Stopping => vec![NotifyState::Stopping],
        };
        let _ = sd_notify::notify(&states);
    }
}

pub(super) struct Systemd {
    /// To a thread of its own, since the caller's is the buses'.
    notices: SyncSender<Notice>,
    /// Closes when that thread has delivered all and ended.
    delivered: Receiver<()>,
    watchdog: Option<Duration>,
    status: String,
    said_stalled: bool,
}

impl Systemd {
    pub fn new() -> std::io::Result<Self> {
        let ((notices, queue), (end, delivered)) =
            (mpsc::sync_channel(QUEUED_NOTICES), mpsc::channel());
        std::thread::Builder::new().name("systemd".into()).spawn(move || {
            queue.into_iter().for_each(Notice::deliver);
            drop(end);
        })?;
        let watchdog = sd_notify::watchdog_enabled();
        Ok(Self { notices, delivered, watchdog, status: String::new(), said_stalled: false })
    }

    /// How often `tick` wants to be called.
    pub fn pace(&self) -> Duration {
        if std::env::var_os("NOTIFY_SOCKET").is_none() {
            return UNSUPERVISED_INTERVAL;
        }
        self.watchdog.map_or(STATUS_INTERVAL, |watchdog| {
            (watchdog / 4).clamp(Duration::from_millis(10), STATUS_INTERVAL)
        })
    }

    pub fn ready(&mut self, gateway: &Gateway) {
        self.status = gateway.status_line();
        self.notify(Notice::Ready(self.status.clone()));
    }

    pub fn reloading(&self) {
        self.notify(Notice::Reloading);
    }

    pub fn stopping(&self) {
        self.notify(Notice::Stopping);
    }

    /// Waits briefly for the notices that are still queued.
    pub fn finish(self) {
        drop(self.notices);
        let _ = self.delivered.recv_timeout(LAST_NOTICE_PATIENCE);
    }

    pub fn tick(&mut self, gateway: &Gateway) {
        let status = gateway.status_line();
        if status != self.status {
            self.notify(Notice::Status(status.clone()));
            self.status = status;
        }
        let stalled = gateway.stalled_bus();
        match stalled {
            None if self.watchdog.is_some() => self.notify(Notice::Watchdog),
            Some(bus) if !self.said_stalled => {
                error!(bus, "its task makes no progress, so the watchdog is not fed")
            }
            _ => {}
        }
        self.said_stalled = stalled.is_some();
    }

    /// For a reload or a stop, which end in bounded time, but may outlast the watchdog's.
    pub async fn feed_watchdog_during<T>(
        &self,
        work: impl Future<Output = T>,
        is_due: impl Fn() -> bool,
    ) -> T {
        let mut work = pin!(work);
        loop {
            if let Ok(done) = timeout(self.pace(), &mut work).await {
                return done;
            }
            if self.watchdog.is_some() && is_due() {
                self.notify(Notice::Watchdog);
            }
        }
    }

    fn notify(&self, notice: Notice) {
        let _ = self.notices.try_send(notice);
    }
}
