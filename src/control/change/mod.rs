//! Writes and commands: the guards, the steps, and the record of each attempt.

mod command;
mod point;
mod record;
mod session;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use super::fleet::Target;
use super::messages::{ChangeOrder, ChangeReport, Verdict};
use crate::document::Mistake;
use crate::model::{Unit, Update};
use crate::store::Store;
use record::WriteRecord;
use session::Session;

/// A write that has waited this long for another to end is refused, not kept.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);

/// Why an attempt ended without being confirmed.
struct Stop {
    verdict: Verdict,
    reason: String,
    is_mistake: bool,
}

type Attempted<T = ()> = Result<T, Stop>;

impl Stop {
    fn new(verdict: Verdict, reason: impl Into<String>) -> Self {
        Self { verdict, reason: reason.into(), is_mistake: false }
    }

    /// Because of the state that the device or the gateway is in.
    fn refused(reason: impl Into<String>) -> Self {
        Self::new(Verdict::Refused, reason)
    }

    /// Because of what was asked.
    fn mistaken(reason: impl Into<String>) -> Self {
        Self { is_mistake: true, ..Self::refused(reason) }
    }
}

impl From<Mistake> for Stop {
    fn from(mistake: Mistake) -> Self {
        Self::mistaken(mistake.one_line())
    }
}

pub(super) async fn carry_out(
    store: &Store,
    updates: &broadcast::Sender<Arc<Update>>,
    writes: &TaskTracker,
    target: &Target,
    order: &ChangeOrder,
    user: &str,
) -> ChangeReport {
    let mut session = Session::new(store, updates, writes, target, WriteRecord::new(order, user));
    let result = async {
        let _no_other_write = timeout(LOCK_PATIENCE, target.bus.write_locks[target.index].lock())
            .await
            .map_err(|_| Stop::refused("another write to this device is still in progress"))?;
        match &order.value {
            Some(value) => point::write(&mut session, &order.target, value).await,
            None => command::run(&mut session, &order.target).await,
        }
    }
    .await;
    session.conclude(result).await
}

/// What holds for every write to a device, once the write itself is known to be allowed.
fn check_device(target: &Target) -> Attempted {
    let devices = &target.bus.bus.devices;
    if devices[target.index].unit == Unit(0) && devices.len() > 1 {
        return Err(Stop::mistaken(
            "a write to unit 0 is a broadcast, and would reach the other devices on this bus",
        ));
    }
    match devices[target.index].health.lock().offline_reason.clone() {
        Some(reason) => Err(Stop::refused(format!("the device is offline: {reason}"))),
        None => Ok(()),
    }
}
