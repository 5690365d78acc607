//! Decides when the queue is written, read, synced and retried, and tells the store which entries
//! are safe. The work itself is done on other threads, since a memory card can take seconds over it.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::OptionFuture;
use tokio::sync::watch;
use tokio::task::{JoinError, JoinHandle};
use tokio::time::{Instant, sleep_until, timeout_at};
use tracing::{error, info};

use super::backlog::Queue;
use super::disk::Disk;
use super::folder;
use super::spool::Spool;
use crate::model::{Roster, Seq, Shared};
use crate::output::Receipt;
use crate::throttle::Throttle;

/// A record is written after two or three of these. With the pause between batches, that stays
/// within the second that `kill -9` may lose.
const TICK: Duration = Duration::from_millis(250);
/// What a power cut may lose of the values. Events are synced as soon as they are saved.
const SYNC_DELAY: Duration = Duration::from_secs(5);
/// Between attempts to open or read.
const FAILURE_PAUSE: Duration = Duration::from_secs(2);
/// A job that takes longer is no longer waited for: memory is limited, and new messages are sent
/// though the folder may hold older ones.
const STALL: Duration = Duration::from_secs(2);
const FIRST_RETRY_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(300);
/// In bytes a second. What is refused again is sent and written again, so much is retried rarely.
const AVERAGE_RETRY_RATE: u64 = 20_000;

#[derive(Clone, Copy, PartialEq)]
enum Job {
    Open,
    Save,
    Read,
}

pub(super) struct Saver {
    spool: Arc<Spool>,
    disk: Arc<Shared<Disk>>,
    path: PathBuf,
    receipt: Receipt,
    /// The newest journal entry that has come so far: saved, and safe.
    saved: Seq,
    safe: Seq,
    working: Option<JoinHandle<Result<()>>>,
    /// The one that is being worked on, or else the last.
    job: Job,
    syncing: Option<JoinHandle<Result<Seq>>>,
    is_open: bool,
    is_save_due: bool,
    /// The disk has failed or stalled, and has not taken records since.
    is_failing: bool,
    tick_at: Option<Instant>,
    stall_at: Option<Instant>,
    paused_until: Option<Instant>,
    sync_at: Option<Instant>,
    has_sync_failed: bool,
    retry_at: Option<Instant>,
    retry_pause: Duration,
    /// A reload may follow a repair at the server.
    reloads: watch::Receiver<Roster>,
    complained: bool,
    complaints: Throttle,
}

impl Saver {
    pub fn new(
        spool: Arc<Spool>,
        disk: Disk,
        receipt: Receipt,
        reloads: watch::Receiver<Roster>,
    ) -> Self {
        spool.change(|queue| queue.set_opening(true));
        Self {
            spool,
            path: disk.path().into(),
            disk: Arc::new(Shared::new(disk)),
            receipt,
            saved: Seq::default(),
            safe: Seq::default(),
            working: None,
            job: Job::Open,
            syncing: None,
            is_open: false,
            is_save_due: false,
            is_failing: false,
            tick_at: None,
            stall_at: None,
            paused_until: None,
            sync_at: None,
            has_sync_failed: false,
            retry_at: None,
            retry_pause: FIRST_RETRY_PAUSE,
            reloads,
            complained: false,
            complaints: Throttle::default(),
        }
    }

    pub async fn run(&mut self) -> Infallible {
        loop {
            self.take_stock();
            let sync_at = self.sync_at.filter(|_| self.syncing.is_none());
            let times = [self.tick_at, self.stall_at, self.paused_until, self.retry_at, sync_at];
            tokio::select! {
                biased;
                Some(done) = OptionFuture::from(self.working.as_mut()) => self.end_job(joined(done)),
                Some(done) = OptionFuture::from(self.syncing.as_mut()) => self.end_sync(joined(done)),
                Some(()) = OptionFuture::from(times.into_iter().flatten().min().map(sleep_until)) => {
                    self.do_what_is_due();
                }
                Ok(()) = self.reloads.changed(), if self.retry_at.is_some() => {
                    (self.retry_at, self.retry_pause) = (Some(Instant::now()), FIRST_RETRY_PAUSE);
                }
                () = self.spool.changed.notified() => {}
            }
        }
    }

    /// Saves what is left, and returns whether the disk was done by the deadline. If it was not,
    /// the saving goes on, and the folder stays locked until it ends.
    pub async fn finish(mut self, deadline: Instant) -> bool {
        let (disk, spool) = (Arc::clone(&self.disk), Arc::clone(&self.spool));
        let (receipt, saved, safe) = (self.receipt.clone(), self.saved, self.safe);
        let closing = use_disk(move || {
            disk.lock().close()?;
            let saved = spool.change(Queue::take_saved_entries).unwrap_or_default().max(saved);
            if saved > safe {
                receipt.safe_up_to(saved);
            }
            Ok(())
        });
        let Ok(closed) = timeout_at(deadline, closing).await else { return false };
        if let Err(cause) = joined(closed) {
            self.complain(&cause);
        }
        true
    }

    fn take_stock(&mut self) {
        let (spool, now) = (Arc::clone(&self.spool), Instant::now());
        spool.change(|queue| {
            self.is_save_due |= queue.take_full_batch();
            if self.is_failing {
                queue.limit_memory();
            }
            self.tick_at = queue.needs_ticks().then(|| self.tick_at.unwrap_or(now + TICK));
            self.plan_sync(queue, now);
            self.plan_retry(queue, now);
            if self.working.is_none()
                && let Some(job) = self.next_job(queue)
            {
                self.begin_job(job, now);
            }
        });
    }

    fn plan_sync(&mut self, queue: &mut Queue, now: Instant) {
        self.saved = self.saved.max(queue.take_saved_entries().unwrap_or_default());
        if !queue.has_entries_on_disk() {
            self.confirm(self.saved);
        }
        if self.saved > self.safe && !self.has_sync_failed {
            self.sync_at = self.syncing.is_none().then_some(now);
        } else if queue.has_unsynced() || self.has_sync_failed {
            self.sync_at.get_or_insert(now + SYNC_DELAY);
        }
    }

    fn plan_retry(&mut self, queue: &Queue, now: Instant) {
        let bytes = queue.aside_bytes();
        if bytes == 0 {
            (self.retry_at, self.retry_pause) = (None, FIRST_RETRY_PAUSE);
            self.reloads.mark_unchanged();
        } else if self.retry_at.is_none() && !queue.is_retrying() {
            let pause = self.retry_pause.max(Duration::from_secs(bytes / AVERAGE_RETRY_RATE));
            self.retry_at = Some(now + pause);
            self.retry_pause = LONGEST_RETRY_PAUSE.min(self.retry_pause * 2);
        }
    }

    /// Reading and saving take turns, so that neither starves the other on a slow disk.
    fn next_job(&self, queue: &Queue) -> Option<Job> {
        let is_paused = self.paused_until.is_some();
        if !self.is_open {
            (!is_paused).then_some(Job::Open)
        } else if queue.wants_read() && !is_paused && !(self.is_save_due && self.job == Job::Read) {
            Some(Job::Read)
        } else {
            self.is_save_due.then_some(Job::Save)
        }
    }

    fn do_what_is_due(&mut self) {
        let now = Instant::now();
        let take_due = |time: &mut Option<Instant>| time.take_if(|time| *time <= now).is_some();
        if take_due(&mut self.tick_at) {
            self.is_save_due |= self.spool.change(Queue::tick);
        }
        if take_due(&mut self.stall_at) {
            self.note_failure();
        }
        if take_due(&mut self.paused_until) {
            self.spool.filled.notify_one();
        }
        if take_due(&mut self.retry_at) {
            self.spool.change(Queue::retry_now);
        }
        if self.syncing.is_none() && take_due(&mut self.sync_at) {
            let (files, path) = (self.spool.change(Queue::files_to_sync), self.path.clone());
            let saved = self.saved;
            self.syncing = Some(use_disk(move || Ok(folder::sync(&path, &files).map(|()| saved)?)));
        }
    }

    fn begin_job(&mut self, job: Job, now: Instant) {
        self.is_save_due &= job != Job::Save;
        let disk = Arc::clone(&self.disk);
        self.working = Some(use_disk(move || match job {
            Job::Open => disk.lock().open(),
            Job::Save => disk.lock().save(),
            Job::Read => disk.lock().read(),
        }));
        (self.job, self.stall_at) = (job, Some(now + STALL));
    }

    fn end_job(&mut self, result: Result<()>) {
        (self.working, self.stall_at) = (None, None);
        if let Err(cause) = result {
            if self.job != Job::Save {
                self.paused_until = Some(Instant::now() + FAILURE_PAUSE);
            }
            self.note_failure();
            return self.complain(&cause);
        }
        self.is_open = true;
        if self.job == Job::Read {
            return self.spool.filled.notify_one();
        }
        // A save that only deletes says nothing of a full disk.
        if self.job == Job::Open || self.spool.look(Queue::has_unsynced) {
            self.is_failing = false;
            self.announce_recovery();
        }
    }

    /// Not while syncing or reading still fails.
    fn announce_recovery(&mut self) {
        if self.has_sync_failed || self.paused_until.is_some() {
            return;
        }
        self.complaints.note_recovery();
        if std::mem::take(&mut self.complained) {
            info!("the {} queue is on disk again", self.spool.options.name);
        }
    }

    fn end_sync(&mut self, synced: Result<Seq>) {
        (self.syncing, self.has_sync_failed) = (None, synced.is_err());
        match synced {
            Ok(seq) => {
                self.spool.change(Queue::note_synced);
                self.confirm(seq);
            }
            Err(cause) => self.complain(&cause),
        }
    }

    fn note_failure(&mut self) {
        self.is_failing = true;
        if !self.is_open {
            self.spool.change(|queue| queue.set_opening(false));
        }
    }

    fn confirm(&mut self, seq: Seq) {
        if seq > self.safe {
            self.safe = seq;
            self.receipt.safe_up_to(seq);
        }
    }

    fn complain(&mut self, cause: &anyhow::Error) {
        if self.complaints.admit().is_some() {
            self.complained = true;
            error!(
                "cannot use the {} queue {}: {cause:#}; publishing goes on, but only what fits in memory can wait",
                self.spool.options.name,
                self.path.display()
            );
        }
    }
}

/// The work goes on though its handle is dropped.
fn use_disk<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> JoinHandle<Result<T>> {
    #[cfg(test)]
    if let Some(machine) = crate::seams::machine() {
        return tokio::spawn(async move {
            let mut result = None;
            machine.use_disk(Box::new(|| result = Some(work()))).await;
            result.expect("the machine runs each job")
        });
    }
    tokio::task::spawn_blocking(work)
}

fn joined<T>(result: Result<Result<T>, JoinError>) -> Result<T> {
    result?
}
