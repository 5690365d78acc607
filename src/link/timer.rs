//! A timer for the silence between frames. Tokio's own counts in whole milliseconds.

use std::io;
use std::os::fd::OwnedFd;

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::Instant;

pub(super) struct FineTimer(AsyncFd<OwnedFd>);

impl FineTimer {
    pub fn new() -> io::Result<Self> {
        let timer = timerfd_create(
            TimerfdClockId::Monotonic,
            TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC,
        )?;
        super::sys::watch_readable(timer).map(Self)
    }

    pub async fn sleep_until(&self, moment: Instant) {
        #[cfg(test)]
        if crate::seams::machine().is_some() {
            return tokio::time::sleep_until(moment).await;
        }
        if self.try_sleep_until(moment).await.is_err() {
            tokio::time::sleep_until(moment).await;
        }
    }

    async fn try_sleep_until(&self, moment: Instant) -> io::Result<()> {
        let left = moment.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Ok(());
        }
        let it_value = Timespec::try_from(left).map_err(io::Error::other)?;
        let once = Itimerspec { it_interval: Timespec::default(), it_value };
        timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once)?;
        let expired = |timer: &OwnedFd| Ok(rustix::io::read(timer, &mut [0; 8])?);
        self.0.async_io(Interest::READABLE, expired).await.map(drop)
    }
}
