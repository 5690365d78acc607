//! What has happened lately: the store's records, and those from the feed that it lacks.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{self, BoxFuture, FutureExt};
use jiff::Timestamp;
use tokio::time::timeout;

use crate::clock;
use crate::model::{Body, Shared, Update};
use crate::store::{FLAP_NOTE, Listed, Listing, Place, Store};

pub(super) const KINDS: [&str; 5] = ["event", "write", "alarm", "change", "status"];
/// The most records that one request can have, and how many of each sort are kept in memory.
pub(super) const MOST_RECORDS: u32 = 1000;
const PATIENCE_WITH_THE_STORE: Duration = Duration::from_secs(2);

pub(super) struct RecentRecords {
    store: Store,
    /// That of the last record that was stored before any could arrive.
    start: future::Shared<BoxFuture<'static, Option<Place>>>,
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
        let start = store.last_place().map(Result::ok).boxed().shared();
        Self { store, start, seen: Shared::new(Seen { revision, ..Seen::default() }) }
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
        // First, so that the store's answer is no older than any of them.
        let arrivals = self.arrivals(&listing);
        let limit = listing.limit as usize;
        let asking = future::join(self.start.clone(), self.store.list(listing));
        // The store logs its own trouble.
        let (start, mut stored) = match timeout(PATIENCE_WITH_THE_STORE, asking).await {
            Ok((start, Ok(stored))) => (start, stored),
            _ => (None, Vec::new()),
        };
        stored.iter_mut().for_each(shorten_words);
        let mut listed = merge(stored, &arrivals, start, limit);
        listed.split_off(listed.len().saturating_sub(limit))
    }

    fn arrivals(&self, listing: &Listing) -> Vec<Arc<Update>> {
        let mut arrivals: Vec<_> = {
            let seen = self.seen.lock();
            seen.entries.iter().chain(&seen.changes).cloned().collect()
        };
        arrivals.retain(|Arrival { record, .. }| {
            listing.kinds.iter().any(|kind| kind == record.kind())
                && listing.device.as_ref().is_none_or(|name| name == record.device())
                && listing.since.is_none_or(|since| record.dated().0 >= since)
        });
        arrivals.sort_by_key(|arrival| arrival.revision);
        arrivals.into_iter().map(|arrival| arrival.record).collect()
    }
}

/// Where a record goes, by the number of an arrival.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    arrival: usize,
    /// Otherwise it comes just before that arrival.
    is_own: bool,
}

/// Times cannot give the order, since the clock may step back. The store has it for what is
/// stored, except that an alarm, a change or an outage may be stored late, or not at all. Those
/// go by their arrival, if they have one. Only the last `limit` of the result are complete.
fn merge(
    stored: Vec<Listed>,
    arrivals: &[Arc<Update>],
    start: Option<Place>,
    limit: usize,
) -> Vec<Listed> {
    let copies = find_copies(&stored, arrivals);
    let mut arrival_of = vec![None; stored.len()];
    let (mut next, mut unstored) = (0, Vec::new());
    for (arrival, copy) in copies.iter().enumerate() {
        if let Some(row) = *copy {
            arrival_of[row].get_or_insert(arrival);
            continue;
        }
        unstored.push(arrival);
        // The store has this entry, so all that it has listed is newer.
        if arrivals[arrival].seq().is_some() {
            next = arrival + 1;
        }
    }
    let mut placed = Vec::new();
    for &arrival in unstored.iter().rev().take(limit) {
        placed.push((Slot { arrival, is_own: true }, as_listed(&arrivals[arrival])));
    }
    for (row, arrival) in stored.into_iter().zip(arrival_of) {
        let is_entry = matches!(&*row.kind, "event" | "write");
        if let Some(arrival) = arrival.filter(|&arrival| arrival >= next || !is_entry) {
            next = next.max(arrival + 1);
            placed.push((Slot { arrival, is_own: true }, row));
            continue;
        }
        // The feed has missed it, or is about to bring it. Only its time says where it belongs.
        if start.is_some() && row.place > start {
            while copies.get(next) == Some(&None) && arrivals[next].dated().0 <= row.time {
                next += 1;
            }
        }
        placed.push((Slot { arrival: next, is_own: false }, row));
    }
    placed.sort_by(|(one, _), (other, _)| one.cmp(other));
    placed.into_iter().map(|(_, row)| row).collect()
}

/// What a record has in common with its stored copy.
#[derive(PartialEq, Eq, Hash)]
enum Identity<'a> {
    Id(&'a str),
    Contents { millisecond: i64, kind: &'a str, device: &'a str, words: &'a str },
}

/// For each arrival, the row that is its copy.
fn find_copies(stored: &[Listed], arrivals: &[Arc<Update>]) -> Vec<Option<usize>> {
    let mut rows = HashMap::new();
    for (number, row) in stored.iter().enumerate() {
        let identity = match &row.id {
            Some(id) => Identity::Id(id),
            None => Identity::Contents {
                millisecond: row.time.as_millisecond(),
                kind: &row.kind,
                device: &row.device,
                words: row.words.split(FLAP_NOTE).next().unwrap_or_default(),
            },
        };
        rows.insert(identity, number);
    }
    let copy_of = |record: &Arc<Update>| {
        if let Some(id) = id_of(record) {
            return rows.get(&Identity::Id(id)).copied();
        }
        let (kind, device, words) = (record.kind(), record.device(), &words_of(record));
        clock::versions(record.time).iter().find_map(|time| {
            let millisecond = time.as_millisecond();
            rows.get(&Identity::Contents { millisecond, kind, device, words }).copied()
        })
    };
    arrivals.iter().map(copy_of).collect()
}

/// Makes a stored record's words like those of [`words_of`].
fn shorten_words(row: &mut Listed) {
    if matches!(&*row.kind, "alarm" | "status") {
        let (words, note) =
            row.words.split_at(row.words.find(FLAP_NOTE).unwrap_or(row.words.len()));
        row.words = words.split_once(": ").map_or("", |(_, rest)| rest).to_owned() + note;
    }
}

fn words_of(record: &Update) -> String {
    match &record.body {
        Body::Values(_) | Body::Online => String::new(),
        Body::Offline { reason } => reason.clone(),
        Body::Alarm(alarm) => alarm.to_string(),
        Body::Change(change) => change.to_string(),
        Body::Entry(entry) => entry.words.clone(),
    }
}

fn id_of(record: &Update) -> Option<&str> {
    let Body::Entry(entry) = &record.body else { return None };
    entry.id.as_deref()
}

fn as_listed(record: &Update) -> Listed {
    Listed {
        time: record.dated().0,
        device: record.device().into(),
        kind: record.kind().into(),
        id: id_of(record).map(String::from),
        place: None,
        words: words_of(record),
        record: record.to_json(),
    }
}
