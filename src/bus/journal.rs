//! Stores a bus's events and then publishes them, so that the bus itself never waits for the disk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crc::{CRC_32_ISCSI, Crc};
use jiff::Timestamp;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{BusContext, Command, Handle, ResultSender};
use crate::model::{Body, Entry, Update};
use crate::poll::{Done, LogUpdate};
use crate::store::{NewEvents, Store};

const RETRY_PAUSE: Duration = Duration::from_secs(10);
/// Findings kept in memory while the store fails. They have been published all the same.
const MAX_UNSTORED: usize = 1000;

pub(super) enum Note {
    Found {
        device: usize,
        time: Timestamp,
        log_update: LogUpdate,
    },
    /// To be answered once all before it is stored.
    Collected(ResultSender),
}

/// Ends when the bus's task has, and all its notes are dealt with.
pub(super) async fn keep(
    handle: Arc<Handle>,
    context: BusContext,
    mut notes: mpsc::UnboundedReceiver<Note>,
) {
    let Some(store) = &context.store else { return };
    for (device, setup) in handle.setups.iter().enumerate() {
        for (log, spec) in setup.profile.events.iter().enumerate() {
            // The store logs its own trouble.
            let seen = store.seen(&setup.device.name, &spec.name).await.unwrap_or_default();
            let _ = handle.commands.send(Command::Resume { device, log, seen });
        }
    }
    let mut unstored = VecDeque::new();
    loop {
        let note = match unstored.is_empty() {
            true => Ok(notes.recv().await),
            false => timeout(RETRY_PAUSE, notes.recv()).await,
        };
        store_backlog(store, &mut unstored).await;
        match note {
            Ok(Some(Note::Found { device, time, log_update })) => {
                let device = &handle.setups[device].device;
                let new = for_store(&device.name, time, log_update);
                let stored = if unstored.is_empty() {
                    store.add_log_update(new.clone()).await.ok()
                } else {
                    None
                };
                let events = stored.unwrap_or_else(|| {
                    unstored.truncate(MAX_UNSTORED - 1);
                    unstored.push_back_mut(new).events.clone()
                });
                for event in events {
                    let update = Update { time, device: device.clone(), body: Body::Entry(event) };
                    let _ = context.updates.send(update.into());
                }
            }
            Ok(Some(Note::Collected(reply))) => {
                let _ = reply.send(if unstored.is_empty() {
                    Ok(Done::Collected)
                } else {
                    Err("its events cannot be stored".into())
                });
            }
            Ok(None) => return,
            Err(_) => {}
        }
    }
}

async fn store_backlog(store: &Store, unstored: &mut VecDeque<NewEvents>) {
    while let Some(oldest) = unstored.front()
        && store.add_log_update(oldest.clone()).await.is_ok()
    {
        unstored.pop_front();
    }
}

/// Two devices can log the very same record, so the device's name goes into the id.
fn for_store(device: &str, time: Timestamp, log_update: LogUpdate) -> NewEvents {
    let mark = Crc::<u32>::new(&CRC_32_ISCSI).checksum(device.as_bytes());
    let marked =
        |event: Entry| Entry { id: event.id.map(|id| format!("{mark:08x}-{id}")), ..event };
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
