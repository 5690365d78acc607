//! What has happened lately: the store's events and writes, and all but values from the feed.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::timeout;

use crate::model::{Body, Seq, Shared, Update};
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
    entries: VecDeque<Arrival>,
    /// Alarms and changes of status, kept apart so that a flapping one pushes out no event.
    changes: VecDeque<Arrival>,
    revision: i64,
}

#[derive(Clone)]
struct Arrival {
    revision: i64,
    record: Arc<Update>,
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
        records.push_back(Arrival { revision: seen.revision, record: Arc::clone(update) });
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
        let stored = stored.ok().and_then(Result::ok).unwrap_or_default();
        let mut arrivals: Vec<_> = {
            let seen = self.seen.lock();
            let changes = seen.changes.iter().filter(|_| with_changes);
            seen.entries.iter().chain(changes).cloned().collect()
        };
        arrivals.sort_by_key(|arrival| arrival.revision);
        let mut records = merge(stored, arrivals);
        records.retain(|record| query.device.as_ref().is_none_or(|name| name == record.device()));
        records.split_off(records.len().saturating_sub(query.limit as usize))
    }
}

/// Times cannot give the order, since the clock may step back. Stored entries go by their numbers,
/// and any other record follows the stored entry that arrived last before it.
fn merge(stored: Vec<Arc<Update>>, arrivals: Vec<Arrival>) -> Vec<Arc<Update>> {
    let seq_of = |Arrival { record, .. }: &Arrival| match &record.body {
        Body::Entry(entry) if entry.seq.is_none() => {
            stored.iter().find(|copy| copy.is_same_entry(record))?.seq()
        }
        _ => record.seq(),
    };
    let numbers: Vec<_> = arrivals.iter().map(seq_of).collect();
    let mut last = numbers.iter().flatten().min().map_or(Seq(i64::MAX), |first| Seq(first.0 - 1));
    // By the entry that a record is or follows, and then by arrival.
    let mut ordered = BTreeMap::new();
    for (Arrival { revision, record }, seq) in arrivals.into_iter().zip(numbers) {
        last = seq.map_or(last, |seq| seq.max(last));
        let place = seq.map_or((last, Some(revision)), |seq| (seq, None));
        ordered.insert(place, record);
    }
    ordered.extend(stored.into_iter().filter_map(|record| Some(((record.seq()?, None), record))));
    ordered.into_values().collect()
}
