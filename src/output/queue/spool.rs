//! The queue as composing, saving and delivering share it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Notify;
use tracing::warn;

use super::Options;
use super::backlog::{Losses, Queue};
use crate::model::{OutputHealth, Outputs, Shared, counted};
use crate::throttle::Throttle;

pub(crate) struct Spool {
    pub(super) options: Options,
    queue: Shared<Queue>,
    outputs: Arc<Outputs>,
    dropped: Shared<Dropped>,
    /// For delivery: there may be more to send.
    pub filled: Notify,
    /// For the saver.
    pub(super) changed: Notify,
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
    pub(super) fn new(options: Options, outputs: Arc<Outputs>) -> Self {
        Self {
            options,
            queue: Shared::new(Queue::new(options.limit, options.format)),
            outputs,
            dropped: Shared::default(),
            filled: Notify::new(),
            changed: Notify::new(),
            retained_in_doubt: Notify::new(),
        }
    }

    /// As if on an empty folder, to which nothing is ever written.
    #[cfg(test)]
    pub fn in_memory(kind: crate::model::OutputKind) -> Self {
        let (name, format) = (kind.name(), super::Format::Json);
        let options = Options { kind, name, folder: "", limit: 1 << 30, format, side_file: None };
        let spool = Self::new(options, Arc::default());
        spool.queue.lock().adopt(Vec::new(), Vec::new());
        spool.queue.lock().take_news();
        spool
    }

    pub fn health(&self) -> &OutputHealth {
        self.outputs.of(self.options.kind)
    }

    pub fn look<T>(&self, look: impl FnOnce(&Queue) -> T) -> T {
        look(&self.queue.lock())
    }

    /// Keeps the counters current, and tells those who wait on the queue.
    pub fn change<T>(&self, change: impl FnOnce(&mut Queue) -> T) -> T {
        let mut queue = self.queue.lock();
        let result = change(&mut queue);
        self.health().queued.store(queue.waiting(), Relaxed);
        let news = queue.take_news();
        drop(queue);
        self.note(news.losses);
        if news.can_send {
            self.filled.notify_one();
        }
        if news.for_saver {
            self.changed.notify_one();
        }
        if news.retained_in_doubt {
            self.retained_in_doubt.notify_one();
        }
        result
    }

    /// Logs the drops that were held back, once an outage or the run is over.
    pub fn report_drops(&self) {
        self.dropped.lock().report(self.options.name);
    }

    fn note(&self, losses: Losses) {
        if losses == Losses::default() {
            return;
        }
        self.health().lost.fetch_add(losses.no_room + losses.other, Relaxed);
        let mut dropped = self.dropped.lock();
        let is_first_entry = dropped.entries == 0 && losses.entries > 0;
        dropped.records += losses.no_room;
        dropped.entries += losses.entries;
        if losses.no_room > 0 && (dropped.reports.admit().is_some() || is_first_entry) {
            dropped.report(self.options.name);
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
