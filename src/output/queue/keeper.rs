//! Decides when the queue is written and synced, and tells the store which entries are safe.

use std::convert::Infallible;
use std::fmt::Display;
use std::io;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout_at};
use tracing::{error, info};

use super::spool::Spool;
use super::{Lane, Queue, sync};
use crate::model::Seq;
use crate::output::Receipt;
use crate::throttle::Throttle;

/// With the pause between batches, this stays within the second that `kill -9` may lose.
const SAVE_DELAY: Duration = Duration::from_millis(500);
/// What a power cut may lose of the values. Events are synced as soon as they are saved.
const SYNC_DELAY: Duration = Duration::from_secs(5);
const REOPEN_PAUSE: Duration = Duration::from_secs(2);

pub(in crate::output) struct Keeper<'a> {
    spool: &'a Spool,
    receipt: Receipt,
    /// The newest journal entry that has come so far: queued, saved, and safe.
    queued: Seq,
    saved: Seq,
    safe: Seq,
    save_at: Option<Instant>,
    sync_at: Option<Instant>,
    open_at: Option<Instant>,
    /// At most one. A memory card can take seconds over it, so it has a thread of its own.
    syncing: JoinSet<io::Result<Seq>>,
    complained: bool,
    complaints: Throttle,
}

impl<'a> Keeper<'a> {
    /// Opens the queue, if it can.
    pub fn new(spool: &'a Spool, receipt: Receipt) -> Self {
        let mut keeper = Self {
            spool,
            receipt,
            queued: Seq::default(),
            saved: Seq::default(),
            safe: Seq::default(),
            save_at: None,
            sync_at: None,
            open_at: None,
            syncing: JoinSet::new(),
            complained: false,
            complaints: Throttle::default(),
        };
        keeper.open();
        keeper
    }

    pub async fn keep(&mut self) -> Infallible {
        loop {
            self.take_stock();
            tokio::select! {
                () = self.spool.changed.notified() => {}
                () = until(self.save_at) => self.save(),
                () = until(self.open_at) => self.open(),
                () = until(self.sync_at), if self.syncing.is_empty() => self.begin_sync(),
                Some(synced) = self.syncing.join_next() => {
                    self.end_sync(synced.unwrap_or_else(|error| Err(error.into())));
                }
            }
        }
    }

    /// Saves what is left, and waits until the deadline at most for the disk to confirm it.
    pub async fn finish(mut self, deadline: Instant) {
        self.take_stock();
        self.save();
        let synced = async {
            while !self.syncing.is_empty() || self.sync_at.is_some() {
                match self.syncing.join_next().await {
                    Some(synced) => self.end_sync(synced.unwrap_or_else(|e| Err(e.into()))),
                    None => self.begin_sync(),
                }
            }
        };
        let _ = timeout_at(deadline, synced).await;
    }

    fn take_stock(&mut self) {
        self.queued = self.spool.newest_entry.lock().take().unwrap_or(self.queued);
        if self.spool.look(|queue| queue.is_empty(Lane::Entries)) {
            self.confirm(self.queued);
        }
        if self.spool.look(Queue::has_full_batch) {
            self.save();
        }
        let due = self.save_at.unwrap_or_else(|| Instant::now() + SAVE_DELAY);
        self.save_at = self.spool.look(Queue::has_unsaved).then_some(due);
    }

    fn open(&mut self) {
        self.open_at = None;
        match self.spool.change(Queue::open) {
            Ok(()) => {
                self.recover();
                self.spool.filled.notify_one();
                self.spool.retained_in_doubt.notify_one();
            }
            Err(error) => {
                self.open_at = Some(Instant::now() + REOPEN_PAUSE);
                self.complain(format_args!("{error:#}"));
            }
        }
    }

    fn save(&mut self) {
        self.save_at = None;
        let tests_the_disk = self.spool.look(Queue::has_unsaved);
        match self.spool.change(Queue::save) {
            Ok(()) if self.spool.look(Queue::is_open) => {
                if tests_the_disk {
                    self.recover();
                }
                self.saved = self.queued;
                let delay = if self.saved > self.safe { Duration::ZERO } else { SYNC_DELAY };
                self.sync_at = self.sync_at.into_iter().chain([Instant::now() + delay]).min();
            }
            Ok(()) => {}
            Err(error) => self.complain(error),
        }
    }

    fn begin_sync(&mut self) {
        self.sync_at = None;
        let (files, saved) = (self.spool.change(Queue::take_unsynced), self.saved);
        self.syncing.spawn_blocking(move || sync(&files).map(|()| saved));
    }

    fn end_sync(&mut self, synced: io::Result<Seq>) {
        match synced {
            Ok(seq) => self.confirm(seq),
            Err(error) => self.complain(error),
        }
    }

    fn confirm(&mut self, seq: Seq) {
        if seq > self.safe {
            self.safe = seq;
            self.receipt.safe_up_to(seq);
        }
    }

    fn complain(&mut self, cause: impl Display) {
        if self.complaints.admit().is_some() {
            self.complained = true;
            error!(
                "cannot use the {} queue {}: {cause}; publishing goes on, but only what fits in memory can wait for the broker",
                self.spool.name(),
                self.spool.look(|queue| queue.path().display().to_string())
            );
        }
    }

    fn recover(&mut self) {
        if std::mem::take(&mut self.complained) {
            info!("the {} queue is on disk again", self.spool.name());
        }
    }
}

async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
