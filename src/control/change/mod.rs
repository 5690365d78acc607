//! Writes and commands: the guards, the steps, and the record of each attempt.

mod command;
mod point;
mod record;
mod session;
mod verdict;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use super::fleet::Target;
use super::messages::{ChangeOrder, ChangeReport};
use crate::model::Update;
use crate::store::Store;
use record::WriteRecord;
use session::Session;
use verdict::Stop;

/// A write that has waited this long for another to end is refused, not kept.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);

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
        let _no_other_write =
            timeout(LOCK_PATIENCE, target.bus.write_locks[target.index].lock()).await.map_err(
                |_| Stop::Blocked("another write to this device is still in progress".into()),
            )?;
        match &order.value {
            Some(value) => point::write(&mut session, &order.target, value).await,
            None => command::run(&mut session, &order.target).await,
        }
    }
    .await;
    session.conclude(result).await
}
