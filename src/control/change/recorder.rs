//! Gives each attempt one record: in the store first, and from there to the outputs.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use crate::model::{Body, Entry, Update};
use crate::store::{AttemptId, Store};

/// A caller waits this long for the record to be on disk, and then gets the verdict without that.
const STORE_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(crate) struct Recorder {
    pub(super) store: Store,
    pub(super) updates: broadcast::Sender<Arc<Update>>,
    unpublished: TaskTracker,
}

impl Recorder {
    pub fn new(store: Store, updates: broadcast::Sender<Arc<Update>>) -> Self {
        Self { store, updates, unpublished: TaskTracker::new() }
    }

    /// Outputs also read the store, so a record published ahead of a slow disk would come twice.
    pub(super) async fn keep(&self, attempt: Option<AttemptId>, entry: Entry, mut update: Update) {
        let stored = self.store.add_write(&update.device.name, attempt, update.time, entry);
        let updates = self.updates.clone();
        let published = self.unpublished.spawn(async move {
            // What the store cannot take is published all the same.
            if let Ok(entry) = stored.await {
                update.body = Body::Entry(entry);
            }
            let _ = updates.send(update.into());
        });
        let _ = timeout(STORE_PATIENCE, published).await;
    }

    /// Waits until every record so far is stored and published.
    pub async fn finish(&self) {
        self.unpublished.close();
        self.unpublished.wait().await;
    }
}
