//! How long a bus waits for a modem that dials in, and what it logs of that.

use std::net::IpAddr;
use std::time::Duration;

use tokio::time::Instant;
use tracing::{info, warn};

use crate::model::brief;
use crate::poll::Mode;
use crate::throttle::Throttle;

/// A command without a daemon has only just opened the port, and a modem dials at its own pace.
const MODEM_PATIENCE: Duration = Duration::from_secs(30);
/// After the daemon's start or the end of a call, before the devices count as offline.
const REDIAL_PATIENCE: Duration = Duration::from_secs(5);
const SUSPECT_REPLACEMENTS: u64 = 3;

pub(super) struct Modem<'a> {
    bus: &'a str,
    expected_by: Instant,
    /// Someone at a terminal has yet to be told of the wait.
    is_wait_news: bool,
    calls: Throttle,
    /// Calls in place of an open one, since the last report.
    replacements: u64,
}

impl<'a> Modem<'a> {
    pub fn new(bus: &'a str, mode: Mode) -> Self {
        let is_command = matches!(mode, Mode::OnDemand);
        let patience = if is_command { MODEM_PATIENCE } else { REDIAL_PATIENCE };
        let expected_by = Instant::now() + patience;
        Self {
            bus,
            expected_by,
            is_wait_news: is_command,
            calls: Throttle::default(),
            replacements: 0,
        }
    }

    /// Takes an attempt to open the link that found no call. Returns whether to go on waiting.
    pub fn is_expected(&mut self, has_just_worked: bool) -> bool {
        let now = Instant::now();
        if has_just_worked {
            self.expected_by = self.expected_by.max(now + REDIAL_PATIENCE);
        }
        if now < self.expected_by && std::mem::take(&mut self.is_wait_news) {
            info!(
                bus = self.bus,
                "waiting up to {} for the modem to dial in",
                brief(MODEM_PATIENCE)
            );
        }
        now < self.expected_by
    }

    /// `replaced` is the caller of the connection that was still open.
    pub fn dialled_in(&mut self, caller: IpAddr, replaced: Option<IpAddr>) {
        self.replacements += u64::from(replaced.is_some());
        let Some(held_back) = self.calls.admit() else { return };
        let mut line = format!("the modem has dialled in from {caller}");
        if let Some(replaced) = replaced {
            line += &format!(", in place of its call from {replaced}");
        }
        if held_back > 0 {
            line += &format!(" ({held_back} more calls since the last report)");
        }
        if std::mem::take(&mut self.replacements) >= SUSPECT_REPLACEMENTS {
            warn!(
                bus = self.bus,
                "{line}; if two modems have this greeting, their values are mixed"
            );
        } else {
            info!(bus = self.bus, "{line}");
        }
    }
}
