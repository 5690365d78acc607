//! The signals that ask a command to end, or to reopen its files.

use std::io;

use futures_util::future::select_all;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::control::Trouble;

/// SIGTERM and Ctrl-C. From its making on, neither ends the process by itself.
pub(super) struct StopSignals(Vec<Signal>);

impl StopSignals {
    pub fn new() -> io::Result<Self> {
        // The handler stays, so that a rotation's signal ends no command that it happens to reach.
        drop(rotations()?);
        Ok(Self(vec![signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    /// Also the loss of the terminal, for a command that has no other use for SIGHUP.
    pub fn with_hangup() -> io::Result<Self> {
        let mut signals = Self::new()?;
        if !ignores_hangup() {
            signals.0.push(signal(SignalKind::hangup())?);
        }
        Ok(signals)
    }

    pub async fn received(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}

/// SIGUSR1, which says that files have been rotated.
pub(super) fn rotations() -> io::Result<Signal> {
    signal(SignalKind::user_defined1())
}

pub(super) fn interrupted() -> Trouble {
    Trouble::Failed("interrupted".into())
}

/// As under `nohup`.
fn ignores_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    // The lowest bit is that of signal 1.
    mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask & 1 == 1)
}
