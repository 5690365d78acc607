//! Stores a bus's events and then publishes them, so that the bus itself never waits for the disk.
//!
//! Each update joins the store's queue as soon as it comes. So however slow the store is, a bus that
//! is started by a reload finds there all that the bus before it had seen.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crc::{CRC_32_ISCSI, Crc};
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use jiff::Timestamp;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::{BusContext, Command, Handle, ResultSender};
use crate::model::{Body, JournalEntry, Update};
use crate::poll::{Done, LogUpdate, Mode};
use crate::store::{NewEvents, Store};

const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// A store that is locked takes a second to refuse each, and new events wait behind them.
const RETRIES_AT_ONCE: usize = 4;
/// Updates kept in memory while the store fails. They have been published all the same.
const MAX_UNSTORED: usize = 1000;
/// A daemon waits this long for a store that cannot be read, and then watches its logs without it.
const RESUME_WITHIN: Duration = Duration::from_secs(10);
const RESUME_PAUSE: Duration = Duration::from_secs(1);

pub(super) enum Note {
    Found {
        device: usize,
        time: Timestamp,
        log_update: LogUpdate,
    },
    /// To be answered once all before it is stored.
    Collected(ResultSender),
}

/// An update on its way into the store.
struct Pending {
    /// In the order in which they were found.
    number: u64,
    device: usize,
    new: NewEvents,
    is_published: bool,
}

enum Completed {
    Stored(Pending, Vec<JournalEntry>),
    Failed(Pending),
    Collected(ResultSender),
}

struct Journal<'a> {
    handle: &'a Handle,
    context: &'a BusContext,
    store: &'a Store,
    found: u64,
    in_store: FuturesOrdered<BoxFuture<'a, Completed>>,
    /// Refused by the store, and waiting for another try.
    unstored: BTreeMap<u64, Pending>,
    retries_in_store: usize,
    /// What each watcher has last seen, by device and log. A retry must not turn that back.
    newest_seen: BTreeMap<usize, BTreeMap<String, String>>,
}

/// Ends when the bus's task has, and all its notes are dealt with.
pub(super) async fn keep(
    handle: Arc<Handle>,
    context: BusContext,
    mut notes: mpsc::UnboundedReceiver<Note>,
) {
    let Some(store) = &context.store else { return };
    let mut journal = Journal {
        handle: &handle,
        context: &context,
        store,
        found: 0,
        in_store: FuturesOrdered::new(),
        unstored: BTreeMap::new(),
        retries_in_store: 0,
        newest_seen: BTreeMap::new(),
    };
    journal.resume_watchers(&notes).await;
    loop {
        let awaits_retry = journal.in_store.is_empty() && !journal.unstored.is_empty();
        tokio::select! {
            biased;
            Some(completed) = journal.in_store.next() => {
                if journal.complete(completed) && journal.in_store.is_empty() {
                    journal.retry();
                }
            }
            note = notes.recv() => match note {
                Some(note) => journal.take(note),
                None => break,
            },
            () = sleep(RETRY_PAUSE), if awaits_retry => journal.retry(),
        }
    }
    journal.retry();
    while let Some(completed) = journal.in_store.next().await {
        journal.complete(completed);
    }
}

impl Journal<'_> {
    /// Tells each watcher what it had seen before. One that is not told may report an event again.
    async fn resume_watchers(&mut self, notes: &mpsc::UnboundedReceiver<Note>) {
        let is_daemon = self.context.mode == Mode::Continuous;
        let last_try = Instant::now() + if is_daemon { RESUME_WITHIN } else { Duration::ZERO };
        let mut commands = Vec::new();
        for (device, setup) in self.handle.setups.iter().enumerate() {
            for (log, spec) in setup.profile.events.iter().enumerate() {
                let seen = loop {
                    match self.store.seen(&setup.device.name, &spec.name).await {
                        Ok(seen) => break seen,
                        // The store logs its own trouble.
                        Err(_) if Instant::now() >= last_try || notes.is_closed() => break None,
                        Err(_) => sleep(RESUME_PAUSE).await,
                    }
                };
                commands.push(Command::Resume { device, log, seen });
            }
        }
        commands.into_iter().for_each(|command| drop(self.handle.commands.send(command)));
    }

    fn take(&mut self, note: Note) {
        self.retry();
        match note {
            Note::Found { device, time, log_update } => {
                let new = for_store(&self.handle.setups[device].device.name, time, log_update);
                self.newest_seen
                    .entry(device)
                    .or_default()
                    .insert(new.log.clone(), new.seen.clone());
                self.found += 1;
                self.submit(Pending { number: self.found, device, new, is_published: false });
            }
            Note::Collected(reply) => {
                self.in_store.push_back(async { Completed::Collected(reply) }.boxed())
            }
        }
    }

    fn retry(&mut self) {
        for _ in 0..RETRIES_AT_ONCE {
            let Some((_, mut pending)) = self.unstored.pop_first() else { return };
            pending.new.seen.clone_from(&self.newest_seen[&pending.device][&pending.new.log]);
            // Its events keep the ids that they were published under, even if the try that
            // seemed to fail has stored them.
            pending.new.surely_new = false;
            self.retries_in_store += 1;
            self.submit(pending);
        }
    }

    fn submit(&mut self, pending: Pending) {
        let store = self.store;
        let stored = async move {
            match store.add_log_update(pending.new.clone()).await {
                Ok(events) => Completed::Stored(pending, events),
                Err(_) => Completed::Failed(pending),
            }
        };
        self.in_store.push_back(stored.boxed());
    }

    /// Returns whether the store has shown that it works.
    fn complete(&mut self, completed: Completed) -> bool {
        if let Completed::Stored(pending, _) | Completed::Failed(pending) = &completed {
            self.retries_in_store -= usize::from(pending.is_published);
        }
        match completed {
            Completed::Stored(pending, events) => {
                self.publish(&pending, events);
                return true;
            }
            Completed::Failed(pending) => {
                self.publish(&pending, pending.new.events.clone());
                if self.unstored.len() >= MAX_UNSTORED {
                    self.unstored.pop_last();
                }
                self.unstored.insert(pending.number, Pending { is_published: true, ..pending });
            }
            Completed::Collected(reply)
                if self.unstored.is_empty() && self.retries_in_store == 0 =>
            {
                drop(reply.send(Ok(Done::Collected)))
            }
            Completed::Collected(reply) => {
                drop(reply.send(Err("its events cannot be stored".into())))
            }
        }
        false
    }

    fn publish(&self, pending: &Pending, events: Vec<JournalEntry>) {
        if pending.is_published {
            return;
        }
        let device = &self.handle.setups[pending.device].device;
        for event in events {
            let update =
                Update { time: pending.new.time, device: device.clone(), body: Body::Entry(event) };
            self.context.updates.publish(update.into());
        }
    }
}

/// Two devices can log the very same record, so the device's name goes into the id.
fn for_store(device: &str, time: Timestamp, log_update: LogUpdate) -> NewEvents {
    let mark = Crc::<u32>::new(&CRC_32_ISCSI).checksum(device.as_bytes());
    let marked = |event: JournalEntry| JournalEntry {
        id: event.id.map(|id| format!("{mark:08x}-{id}")),
        ..event
    };
    let LogUpdate { log, seen, events, surely_new } = log_update;
    NewEvents {
        device: device.into(),
        log,
        seen,
        time,
        events: events.into_iter().map(marked).collect(),
        surely_new,
    }
}
