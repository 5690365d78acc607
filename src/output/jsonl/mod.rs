//! Records as JSON lines, to a file or to standard output.

mod file;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::sync::Notify;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{MissedTickBehavior, interval, timeout};
use tracing::{error, info, warn};

use super::changes::{ChangeFilter, Changes};
use super::{Context, Feed, Output, Reach, Site};
use crate::document::{Node, Parsed};
use crate::model::{Body, OutputKind, Outputs, Seq, Update, counted};
use crate::store::Repeats;
use crate::throttle::Throttle;
use file::LineFile;

/// Held for a reader that is slow. Beyond it only events and writes are kept.
const MAX_WAITING_BYTES: usize = 8 << 20;
/// A file that fails is tried this often, even if no record comes.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    /// `None` is standard output.
    pub path: Option<PathBuf>,
    changes: Option<Changes>,
}

impl Settings {
    pub fn read(node: &Node, folder: &Path) -> Parsed<Self> {
        let section = node.section(&["path", "only_changes", "deadband", "heartbeat"])?;
        let path = section.optional("path", Node::name)?;
        Ok(Self {
            path: path.filter(|&path| path != "-").map(|path| folder.join(path)),
            changes: Changes::read(&section)?,
        })
    }
}

/// Lines on their way to the file.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    records: u64,
    /// How many of the records are in the store, and so cannot be lost.
    stored: u64,
    last_entry: Option<Seq>,
    /// Events and writes that the store has not taken yet.
    unstored: Vec<Arc<Update>>,
}

impl Batch {
    fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.last_entry.is_none()
    }
}

type Written = (LineFile, Batch, std::io::Result<()>);

struct Writer {
    /// `None` while a write has it.
    file: Option<LineFile>,
    name: String,
    waiting: Batch,
    /// The last batch's memory, to be filled again.
    spare: Vec<u8>,
    failing: bool,
    /// A write has failed, so stored entries must be fetched again before any later one is taken.
    must_rewind: bool,
    /// The last stored entry that is in the file, and the last that is in it or on its way.
    last_written: Option<Seq>,
    last_taken: Option<Seq>,
    repeats: Repeats,
    changes: Option<ChangeFilter>,
    outputs: Arc<Outputs>,
    failures: Throttle,
    announced_failure: bool,
    drops: Throttle,
}

impl Output for Settings {
    const KIND: OutputKind = OutputKind::recording("jsonl");
    const REACH: Reach = Reach::Local;

    fn read(section: &Node, site: &Site) -> Parsed<Self> {
        Self::read(section, site.folder)
    }

    async fn run(self, context: Context, reopen: Arc<Notify>) {
        run(self, reopen, context).await;
    }

    /// A file made by root could not be written by the service afterwards.
    fn runs_for_a_lone_write(&self, state_dir: &Path) -> bool {
        let user = nix::unistd::geteuid().as_raw();
        let is_service = state_dir.metadata().is_ok_and(|folder| folder.uid() == user);
        self.path.as_ref().is_some_and(|path| path.is_file() || is_service)
    }
}

/// `reopen` is notified when the file may have been rotated.
pub(crate) async fn run(settings: Settings, reopen: Arc<Notify>, context: Context) {
    let Context { mut feed, outputs, linger, state_dir, .. } = context;
    let mut writer = Writer::new(settings, state_dir, outputs);
    // The first write, even of nothing, creates the file or shows that it cannot be.
    let (mut writing, mut must_reopen) = (None, true);
    let mut retries = interval(RETRY_PAUSE);
    retries.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        if writing.is_none() && (must_reopen || !writer.waiting.is_empty()) {
            writing = writer.begin(std::mem::take(&mut must_reopen));
        }
        tokio::select! {
            biased;
            () = reopen.notified() => {
                must_reopen = true;
                writer.changes.iter_mut().for_each(ChangeFilter::forget);
            }
            Some(written) = OptionFuture::from(writing.as_mut()) => {
                writing = None;
                let Ok(written) = written else { return };
                writer.finish(written, &mut feed);
            }
            _ = retries.tick(), if writer.must_rewind => must_reopen = true,
            batch = feed.next() => match batch {
                Some(updates) => updates.iter().for_each(|update| writer.add(update)),
                None => break,
            },
        }
    }
    let write_the_rest = async {
        while let Some(write) =
            writing.take().or_else(|| (!writer.waiting.is_empty()).then(|| writer.begin(false))?)
        {
            let Ok(written) = write.await else { return };
            writer.finish(written, &mut feed);
        }
    };
    if timeout(linger, write_the_rest).await.is_err() {
        warn!("{} did not take the last records in time, so their values are lost", writer.name);
    }
}

impl Writer {
    fn new(settings: Settings, state_dir: PathBuf, outputs: Arc<Outputs>) -> Self {
        Self {
            name: settings
                .path
                .as_ref()
                .map_or("standard output".into(), |path| path.display().to_string()),
            file: Some(LineFile::new(settings.path, state_dir)),
            waiting: Batch::default(),
            spare: Vec::new(),
            failing: false,
            must_rewind: false,
            last_written: None,
            last_taken: None,
            repeats: Repeats::default(),
            changes: settings.changes.map(ChangeFilter::new),
            outputs,
            failures: Throttle::default(),
            announced_failure: false,
            drops: Throttle::default(),
        }
    }

    fn add(&mut self, update: &Arc<Update>) {
        if let Some(seq) = update.seq() {
            if self.must_rewind || Some(seq) <= self.last_taken {
                return;
            }
            (self.last_taken, self.waiting.last_entry) = (Some(seq), Some(seq));
        }
        if self.waiting.bytes.len() > MAX_WAITING_BYTES && update.seq().is_none() {
            let lost = self.lose(1);
            if self.drops.admit().is_some() {
                warn!(
                    "{} is not being read fast enough, so records are dropped ({lost} so far)",
                    self.name
                );
            }
            return;
        }
        if self.repeats.is_repeat(update) {
            return;
        }
        let update = &match &mut self.changes {
            Some(changes) => match changes.apply(update) {
                Some(news) => news,
                None => return,
            },
            None => Arc::clone(update),
        };
        match &update.body {
            Body::Entry(entry) if entry.seq.is_some() => self.waiting.stored += 1,
            Body::Entry(_) => self.waiting.unstored.push(Arc::clone(update)),
            _ => {}
        }
        update.write_json(&mut self.waiting.bytes);
        self.waiting.bytes.push(b'\n');
        self.waiting.records += 1;
        self.outputs.of(Settings::KIND).queued.store(self.waiting.records, Ordering::Relaxed);
    }

    fn begin(&mut self, reopen: bool) -> Option<JoinHandle<Written>> {
        let mut file = self.file.take()?;
        let batch = std::mem::replace(
            &mut self.waiting,
            Batch { bytes: std::mem::take(&mut self.spare), ..Batch::default() },
        );
        self.outputs.of(Settings::KIND).queued.store(0, Ordering::Relaxed);
        Some(spawn_blocking(move || {
            let result = file.append(&batch.bytes, reopen, batch.last_entry.is_some());
            (file, batch, result)
        }))
    }

    fn finish(&mut self, (file, mut batch, result): Written, feed: &mut Feed) {
        self.file = Some(file);
        match result {
            Ok(()) => self.succeed(&batch, feed),
            Err(cause) => self.fail(&batch, &cause),
        }
        batch.bytes.clear();
        batch.bytes.shrink_to(1 << 20);
        self.spare = batch.bytes;
    }

    fn succeed(&mut self, batch: &Batch, feed: &mut Feed) {
        if let Some(seq) = batch.last_entry {
            self.last_written = Some(seq);
            feed.receipt().safe_up_to(seq);
        }
        if std::mem::take(&mut self.must_rewind) {
            feed.rewind();
        }
        self.failing &= batch.records == 0;
        if self.failing {
            return;
        }
        self.outputs.of(Settings::KIND).set_stopped();
        self.failures.note_recovery();
        if std::mem::take(&mut self.announced_failure) {
            let lost = counted(self.lose(0) as usize, "record");
            info!("records are written to {} again; {lost} lost so far", self.name);
        }
    }

    fn fail(&mut self, batch: &Batch, cause: &std::io::Error) {
        // What waits goes too: a receipt for a later entry would cover the lost ones.
        for batch in [batch, &std::mem::take(&mut self.waiting)] {
            self.lose(batch.records - batch.stored);
            batch.unstored.iter().for_each(|entry| self.repeats.forget(entry));
        }
        self.changes.iter_mut().for_each(ChangeFilter::forget);
        self.outputs
            .of(Settings::KIND)
            .set_fault(format!("cannot write to {}: {cause}", self.name));
        (self.must_rewind, self.last_taken) = (true, self.last_written);
        self.failing = true;
        if !self.announced_failure && self.failures.admit().is_some() {
            self.announced_failure = true;
            error!(
                "cannot write records to {}: {cause}; polling goes on, and values are dropped until it works again",
                self.name
            );
        }
    }

    /// Returns the total.
    fn lose(&self, records: u64) -> u64 {
        self.outputs.of(Settings::KIND).lost.fetch_add(records, Ordering::Relaxed) + records
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    #[tokio::test(start_paused = true)]
    async fn a_failure_that_follows_a_recovery_is_announced_within_a_minute() {
        let bench = Bench::new(&[]);
        let Context { mut feed, outputs, state_dir, .. } = bench.context(Settings::KIND);
        let mut writer = Writer::new(Settings { path: None, changes: None }, state_dir, outputs);
        let batch = Batch { records: 1, ..Batch::default() };
        let full = std::io::ErrorKind::StorageFull.into();
        writer.fail(&batch, &full);
        // The throttle's pause grows with each round.
        for _ in 0..4 {
            assert!(writer.announced_failure);
            writer.succeed(&batch, &mut feed);
            writer.fail(&batch, &full);
            assert!(!writer.announced_failure);
            tokio::time::advance(Duration::from_secs(60)).await;
            writer.fail(&batch, &full);
        }
    }
}
