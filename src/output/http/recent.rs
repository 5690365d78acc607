//! What has happened lately: the store's records, and those from the feed that it lacks.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::timeout;

use crate::model::{Body, Seq, Shared, Update};
use crate::store::{Listed, Listing, Query, Store};

pub(super) const KINDS: [&str; 5] = ["event", "write", "alarm", "change", "status"];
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
    /// Alarms, changes and outages, kept apart so that a flapping one pushes out no event.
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
            // It was raised in an earlier run, and stored then.
            Body::Alarm(ref alarm) if alarm.restored => return,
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

    /// Oldest first. An alarm's words are without `raised` or `cleared`, and an outage's are its
    /// reason.
    pub async fn list(&self, listing: Listing) -> Vec<Listed> {
        let mut listed = self.newest(&listing).await;
        let known: HashSet<_> = listed.iter().map(identity).collect();
        // The store logs its own trouble.
        let stored = timeout(PATIENCE_WITH_THE_STORE, self.store.list(listing.clone())).await;
        let stored = stored.ok().and_then(Result::ok).unwrap_or_default();
        // Backwards, so that those of one millisecond keep their order.
        for mut row in stored.into_iter().rev() {
            if matches!(&*row.kind, "alarm" | "status") {
                row.words = row.words.split_once(": ").map_or("", |(_, rest)| rest).into();
            }
            if !known.contains(&identity(&row)) {
                let place = listed.iter().position(|other| other.time >= row.time);
                listed.insert(place.unwrap_or(listed.len()), row);
            }
        }
        listed.split_off(listed.len().saturating_sub(listing.limit as usize))
    }

    /// The newest events and writes, with all else that this run has seen, in order of arrival.
    async fn newest(&self, listing: &Listing) -> Vec<Listed> {
        let query = Query { device: listing.device.clone(), limit: listing.limit };
        let stored = timeout(PATIENCE_WITH_THE_STORE, self.store.recent(query)).await;
        let stored = stored.ok().and_then(Result::ok).unwrap_or_default();
        let mut arrivals: Vec<_> = {
            let seen = self.seen.lock();
            seen.entries.iter().chain(&seen.changes).cloned().collect()
        };
        arrivals.sort_by_key(|arrival| arrival.revision);
        let mut records = merge(stored, arrivals);
        records.retain(|record| {
            listing.kinds.iter().any(|kind| kind == record.kind())
                && listing.device.as_ref().is_none_or(|name| name == record.device())
                && listing.since.is_none_or(|since| record.dated().0 >= since)
        });
        let first = records.len().saturating_sub(listing.limit as usize);
        records[first..].iter().map(|record| as_listed(record)).collect()
    }
}

fn as_listed(record: &Update) -> Listed {
    let words = match &record.body {
        Body::Values(_) | Body::Online => String::new(),
        Body::Offline { reason } => reason.clone(),
        Body::Alarm(alarm) => alarm.to_string(),
        Body::Change(change) => change.to_string(),
        Body::Entry(entry) => entry.words.clone(),
    };
    Listed {
        time: record.dated().0,
        device: record.device().into(),
        kind: record.kind().into(),
        words,
        record: record.to_json(),
    }
}

/// What a record has in common with its stored copy.
fn identity(row: &Listed) -> String {
    format!("{} {} {:?} {}", row.time.as_millisecond(), row.kind, row.device, row.words)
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
