//! Tells systemd that the daemon is ready, how it is doing, and that it is alive.

use std::time::Duration;

use sd_notify::NotifyState;
use tracing::error;

use crate::daemon::Gateway;

const STATUS_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Systemd {
    watchdog: Option<Duration>,
    status: String,
    said_stalled: bool,
}

/// Without systemd there is no socket, and nothing is sent.
fn notify(states: &[NotifyState]) {
    let _ = sd_notify::notify(states);
}

impl Systemd {
    pub fn new() -> Self {
        Self { watchdog: sd_notify::watchdog_enabled(), status: String::new(), said_stalled: false }
    }

    /// How often `tick` wants to be called.
    pub fn pace(&self) -> Duration {
        self.watchdog.map_or(STATUS_INTERVAL, |watchdog| {
            (watchdog / 4).clamp(Duration::from_millis(10), STATUS_INTERVAL)
        })
    }

    pub fn ready(&mut self, gateway: &Gateway) {
        self.status = gateway.status_line();
        notify(&[NotifyState::Ready, NotifyState::Status(&self.status)]);
    }

    pub fn reloading(&self) {
        let states: Vec<_> =
            [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect();
        notify(&states);
    }

    pub fn stopping(&self) {
        notify(&[NotifyState::Stopping]);
    }

    pub fn tick(&mut self, gateway: &Gateway) {
        let status = gateway.status_line();
        if status != self.status {
            notify(&[NotifyState::Status(&status)]);
            self.status = status;
        }
        let stalled = gateway.stalled_bus();
        match stalled {
            None if self.watchdog.is_some() => notify(&[NotifyState::Watchdog]),
            Some(bus) if !self.said_stalled => {
                error!(bus, "its task makes no progress, so the watchdog is not fed")
            }
            _ => {}
        }
        self.said_stalled = stalled.is_some();
    }
}
