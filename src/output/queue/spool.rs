//! The queue as the output's three jobs share it: composing, saving and delivering.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Notify;
use tracing::warn;

use super::{Losses, Queue};
use crate::model::{OutputHealth, OutputKind, Outputs, Seq, Shared, counted};
use crate::throttle::Throttle;

pub(in crate::output) struct Spool {
    kind: OutputKind,
    queue: Shared<Queue>,
    outputs: Arc<Outputs>,
    dropped: Shared<Dropped>,
    /// The newest journal entry in the queue, until the keeper takes note of it.
    pub newest_entry: Shared<Option<Seq>>,
    /// For delivery.
    pub filled: Notify,
    /// For the keeper.
    pub changed: Notify,
    /// For composing: the broker's retained messages may be missing or outdated.
    pub retained_in_doubt: Notify,
}

#[derive(Default)]
struct Dropped {
    records: u64,
    entries: u64,
    reported: u64,
    reports: Throttle,
}

impl Spool {
    pub fn new(kind: OutputKind, queue: Queue, outputs: Arc<Outputs>) -> Self {
        Self {
            kind,
            queue: Shared::new(queue),
            outputs,
            dropped: Shared::default(),
            newest_entry: Shared::default(),
            filled: Notify::new(),
            changed: Notify::new(),
            retained_in_doubt: Notify::new(),
        }
    }

    pub fn health(&self) -> &OutputHealth {
        self.outputs.of(self.kind)
    }

    /// What the log calls the output.
    pub fn name(&self) -> &'static str {
        match self.kind {
            OutputKind::Mqtt => "MQTT",
            other => other.name(),
        }
    }

    pub fn look<T>(&self, look: impl FnOnce(&Queue) -> T) -> T {
        look(&self.queue.lock())
    }

    /// Keeps the counters current, and tells those who wait on the queue.
    pub fn change<T>(&self, change: impl FnOnce(&mut Queue) -> T) -> T {
        let mut queue = self.queue.lock();
        let before = queue.waiting();
        let result = change(&mut queue);
        self.note(queue.take_losses());
        self.health().queued.store(queue.waiting(), Relaxed);
        if queue.waiting() > before {
            self.filled.notify_one();
        }
        if queue.waiting() != before {
            self.changed.notify_one();
        }
        result
    }

    /// Logs the drops that were held back, once an outage or the run is over.
    pub fn report_drops(&self) {
        self.dropped.lock().report(self.name());
    }

    fn note(&self, losses: Losses) {
        if losses == Losses::default() {
            return;
        }
        self.health().lost.fetch_add(losses.no_room + losses.damaged, Relaxed);
        let mut dropped = self.dropped.lock();
        let is_first_entry = dropped.entries == 0 && losses.entries > 0;
        dropped.records += losses.no_room;
        dropped.entries += losses.entries;
        if losses.no_room > 0 && (dropped.reports.admit().is_some() || is_first_entry) {
            dropped.report(self.name());
        }
    }
}

impl Dropped {
    fn report(&mut self, name: &str) {
        if std::mem::replace(&mut self.reported, self.records) == self.records {
            return;
        }
        let entries = match self.entries {
            0 => "no event or write among them".into(),
            count => format!("{count} of them events or writes"),
        };
        warn!(
            "the {name} queue is full, and has dropped {} so far, oldest values first, {entries}; see `queue_limit` and the free disk space",
            counted(self.records as usize, "record")
        );
    }
}
