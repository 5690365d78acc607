//! Who is calling, since when, and whether they still wait for the answer.

use std::sync::Arc;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

#[derive(Clone)]
pub(crate) struct Caller {
    pub user: String,
    /// Started when the caller gave the order, which may be long before it is read.
    pub waiting: Stopwatch,
    pub is_present: Arc<dyn Fn() -> bool + Send + Sync>,
}

impl Caller {
    /// One who calls now, and stays.
    pub fn new(user: impl Into<String>) -> Self {
        Self { user: user.into(), waiting: Stopwatch::start(), is_present: Arc::new(|| true) }
    }
}

/// The time since the machine started. Every process sees the same, it runs on through a suspend,
/// and setting the date does not move it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Uptime(Duration);

impl Uptime {
    pub fn now() -> Self {
        Self(clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from).unwrap_or_default())
    }
}

/// Measures on the runtime's clock, and also counts a suspend, which that clock leaves out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopwatch {
    instant: Instant,
    uptime: Uptime,
}

impl Stopwatch {
    pub fn start() -> Self {
        Self::since(Uptime::now())
    }

    pub fn since(uptime: Uptime) -> Self {
        Self { instant: Instant::now(), uptime }
    }

    /// Whole seconds, which is all that its limits need.
    pub fn elapsed(&self) -> Duration {
        let by_uptime = Uptime::now().0.saturating_sub(self.uptime.0);
        Duration::from_secs(self.instant.elapsed().max(by_uptime).as_secs())
    }
}
