//! Whether an order may still write. The bus asks at the last moment before each write leaves.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::time::sleep;

use crate::control::caller::{Caller, Stopwatch};
use crate::control::gate::OrderGate;
use crate::model::Shared;

/// After standing still for this long, the gateway no longer trusts what it has checked.
const LONGEST_STALL: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_millis(100);

pub(super) struct Permit {
    caller: Caller,
    /// From the giving of the order to its first write.
    begin_within: Duration,
    gate: OrderGate,
    has_written: AtomicBool,
    last_tick: Shared<Stopwatch>,
}

impl Permit {
    pub fn new(caller: Caller, begin_within: Duration, gate: OrderGate) -> Self {
        let last_tick = Shared::new(Stopwatch::start());
        Self { caller, begin_within, gate, has_written: false.into(), last_tick }
    }

    /// From now on the order is finished even if its caller leaves, or a reload waits.
    pub fn note_write(&self) {
        self.has_written.store(true, Ordering::Relaxed);
    }

    /// `Err` is why the next write must not leave.
    pub fn check(&self) -> Result<(), String> {
        self.check_wanted()?;
        if self.last_tick.lock().elapsed() >= LONGEST_STALL {
            return Err("the gateway stood still, so what it had checked may have changed".into());
        }
        Ok(())
    }

    fn check_wanted(&self) -> Result<(), String> {
        if self.has_written.load(Ordering::Relaxed) {
            return match self.gate.is_cut_short() {
                true => Err("a stop or reload of the gateway could not wait any longer".into()),
                false => Ok(()),
            };
        }
        if !(self.caller.is_present)() {
            return Err("its caller left before its first write".into());
        }
        if self.gate.is_closed() {
            return Err("the gateway is stopping, or reloading this bus; try again".into());
        }
        if self.caller.waiting.elapsed() >= self.begin_within {
            let limit = self.begin_within.as_secs();
            return Err(format!("the order has expired: it could not begin within {limit} s"));
        }
        Ok(())
    }

    /// Gives up `work` once the order is no longer wanted, and says why. Not for a write itself.
    pub async fn unless_withdrawn<T>(&self, work: impl Future<Output = T>) -> Result<T, String> {
        self.check_wanted()?;
        let withdrawn = async {
            loop {
                sleep(TICK).await;
                if let Err(reason) = self.check_wanted() {
                    return reason;
                }
            }
        };
        tokio::select! {
            biased;
            done = work => Ok(done),
            reason = withdrawn => Err(reason),
        }
    }

    /// Runs beside the order. A gap between two ticks is a stall, and none is noted after that.
    pub async fn watch_for_stall(&self) -> Infallible {
        loop {
            sleep(TICK).await;
            let mut last_tick = self.last_tick.lock();
            if last_tick.elapsed() < LONGEST_STALL {
                *last_tick = Stopwatch::start();
            }
        }
    }
}
