//! Gives each attempt one record: in the store first, and from there to the outputs.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::model::{Body, Channel, JournalEntry, Update};
use crate::store::{AttemptId, Store};

/// A caller waits this long for the record to be on disk, and then gets the verdict without that.
const STORE_PATIENCE: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// Records kept in memory while the store fails.
const MAX_UNSTORED: usize = 1000;

#[derive(Clone)]
pub(crate) struct Recorder {
    pub(super) store: Store,
    pub(super) updates: Channel,
    tasks: TaskTracker,
    /// Refused records are tried one at a time, in order. It holds whether a last try has failed.
    retry_turn: Arc<Mutex<bool>>,
    stopping: CancellationToken,
}

impl Recorder {
    pub fn new(store: Store, updates: Channel) -> Self {
        Self {
            store,
            updates,
            tasks: TaskTracker::new(),
            retry_turn: Arc::default(),
            stopping: CancellationToken::new(),
        }
    }

    /// Outputs also read the store, so a record published ahead of a slow disk would come twice.
    pub(super) async fn keep(
        &self,
        attempt: Option<AttemptId>,
        entry: JournalEntry,
        mut update: Update,
    ) {
        let (store, time, device) = (self.store.clone(), update.time, Arc::clone(&update.device));
        let add = move || store.add_write(&device.name, attempt.clone(), time, entry.clone());
        let (stored, recorder) = (add(), self.clone());
        let published = self.tasks.spawn(async move {
            match stored.await {
                Ok(entry) => update.body = Body::Entry(entry),
                // What the store cannot take is published all the same.
                Err(_) => recorder.store_later(add),
            }
            recorder.updates.publish(update.into());
        });
        let _ = timeout(STORE_PATIENCE, published).await;
    }

    /// Tries until the store takes the record, and a last time when the gateway stops.
    fn store_later<F>(&self, add: impl Fn() -> F + Send + 'static)
    where
        F: Future<Output = anyhow::Result<JournalEntry>> + Send,
    {
        if self.tasks.len() > MAX_UNSTORED {
            return;
        }
        let (turn, stopping) = (Arc::clone(&self.retry_turn), self.stopping.clone());
        self.tasks.spawn(async move {
            let mut has_given_up = turn.lock().await;
            while !*has_given_up && add().await.is_err() {
                *has_given_up = stopping.is_cancelled();
                stopping.run_until_cancelled(sleep(RETRY_PAUSE)).await;
            }
        });
    }

    /// Waits until every record so far is published, and stored if the store takes it.
    pub async fn finish(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}
