//! What has happened lately: the store's events and writes, and all but values from the feed.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::timeout;

use crate::model::{Body, Shared, Update};
use crate::store::{Query, Store};

/// The most records that one request can have, and how many of each sort are kept in memory.
pub(super) const MOST_RECORDS: u32 = 1000;
const PATIENCE_WITH_THE_STORE: Duration = Duration::from_secs(2);

pub(super) struct RecentRecords {
    store: Store,
    seen: Shared<Seen>,
}

#[derive(Default)]
struct Seen {
    /// Events and writes, in case the store fails.
    entries: VecDeque<Arc<Update>>,
    /// Alarms and changes of status, kept apart so that a flapping one pushes out no event.
    changes: VecDeque<Arc<Update>>,
    revision: i64,
}

impl RecentRecords {
    pub fn new(store: Store) -> Self {
        // Counting from the clock lets a page that outlives the daemon notice the restart.
        let revision = Timestamp::now().as_microsecond();
        Self { store, seen: Shared::new(Seen { revision, ..Seen::default() }) }
    }

    pub fn note(&self, update: &Arc<Update>) {
        let seen = &mut *self.seen.lock();
        let records = match update.body {
            Body::Values(_) => return,
            Body::Entry(_) => &mut seen.entries,
            _ => &mut seen.changes,
        };
        if records.len() == MOST_RECORDS as usize {
            records.pop_front();
        }
        records.push_back(Arc::clone(update));
        seen.revision += 1;
    }

    /// Changes whenever there is something new.
    pub fn revision(&self) -> i64 {
        self.seen.lock().revision
    }

    /// Oldest first. Alarms and changes of status are among them only `with_changes`.
    pub async fn query(&self, query: Query, with_changes: bool) -> Vec<Arc<Update>> {
        // The store logs its own trouble.
        let stored = timeout(PATIENCE_WITH_THE_STORE, self.store.recent(query.clone())).await;
        let mut records = stored.ok().and_then(Result::ok).unwrap_or_default();
        let in_store: BTreeSet<_> = records.iter().filter_map(|record| record.seq()).collect();
        let seen = self.seen.lock();
        let others = (seen.entries.iter())
            .filter(|record| record.seq().is_none_or(|seq| !in_store.contains(&seq)))
            .chain(seen.changes.iter().filter(|_| with_changes))
            .filter(|record| query.device.as_ref().is_none_or(|name| name == record.device()));
        records.extend(others.cloned());
        // The store keeps milliseconds, so finer times would put its records out of order.
        records.sort_by_key(|record| (record.time.as_millisecond(), record.seq()));
        records.split_off(records.len().saturating_sub(query.limit as usize))
    }
}
