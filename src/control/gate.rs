//! Lets a reload or a stop wait for the orders in progress on a bus.

use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// An order that has begun to write gets this long to finish.
const FINISH_WITHIN: Duration = Duration::from_secs(30);

#[derive(Clone, Default)]
pub(crate) struct OrderGate {
    orders: TaskTracker,
    cut_short: CancellationToken,
}

impl OrderGate {
    /// A task of its own, so that a caller who hangs up leaves no command half done.
    pub(super) fn spawn<T: Send + 'static>(
        &self,
        order: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.orders.spawn(order)
    }

    /// From now on, an order that has written nothing yet is refused. It never opens again.
    pub fn close(&self) {
        self.orders.close();
    }

    /// Closes, and waits for the orders in progress. One that takes too long writes no more.
    pub async fn drain(&self) {
        self.close();
        let _ = timeout(FINISH_WITHIN, self.orders.wait()).await;
        self.cut_short.cancel();
    }

    /// Waits, once it is drained, for the orders that were cut short to give their verdicts.
    pub async fn emptied(&self) {
        self.orders.wait().await;
    }

    pub fn is_busy(&self) -> bool {
        !self.orders.is_empty()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.orders.is_closed()
    }

    pub(super) fn is_cut_short(&self) -> bool {
        self.cut_short.is_cancelled()
    }
}
