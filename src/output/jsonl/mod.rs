//! Records as JSON lines, to a file or to standard output.

mod file;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::OptionFuture;
use tokio::sync::Notify;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::timeout;
use tracing::{error, info, warn};

use super::{Context, Feed};
use crate::document::{Node, Parsed};
use crate::model::{OutputKind, Outputs, Seq, Update};
use crate::throttle::Throttle;
use file::LineFile;

/// Held for a reader that is slow. Beyond it only events and writes are kept.
const MAX_WAITING_BYTES: usize = 8 << 20;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    /// `None` is standard output.
    pub path: Option<PathBuf>,
}

impl Settings {
    pub fn read(node: &Node, folder: &Path) -> Parsed<Self> {
        let path = node.section(&["path"])?.optional("path", Node::name)?;
        Ok(Self { path: path.filter(|&path| path != "-").map(|path| folder.join(path)) })
    }
}

/// Lines on their way to the file.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    records: u64,
    last_entry: Option<Seq>,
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
    outputs: Arc<Outputs>,
    failures: Throttle,
    announced_failure: bool,
    drops: Throttle,
}

/// `reopen` is notified when the file may have been rotated.
pub(crate) async fn run(settings: Settings, reopen: Arc<Notify>, context: Context) {
    let Context { mut feed, outputs, linger, .. } = context;
    let mut writer = Writer {
        name: settings
            .path
            .as_ref()
            .map_or("standard output".into(), |path| path.display().to_string()),
        file: Some(LineFile::new(settings.path)),
        waiting: Batch::default(),
        spare: Vec::new(),
        failing: false,
        outputs,
        failures: Throttle::default(),
        announced_failure: false,
        drops: Throttle::default(),
    };
    // The first write, even of nothing, creates the file or shows that it cannot be.
    let (mut writing, mut must_reopen) = (None, true);
    loop {
        if writing.is_none() && (must_reopen || !writer.waiting.bytes.is_empty()) {
            writing = writer.begin(std::mem::take(&mut must_reopen));
        }
        tokio::select! {
            biased;
            () = reopen.notified() => must_reopen = true,
            Some(written) = OptionFuture::from(writing.as_mut()) => {
                writing = None;
                let Ok(written) = written else { return };
                writer.finish(written, &mut feed);
            }
            batch = feed.next() => match batch {
                Some(updates) => updates.iter().for_each(|update| writer.add(update)),
                None => break,
            },
        }
    }
    let write_the_rest = async {
        while let Some(write) = writing
            .take()
            .or_else(|| (!writer.waiting.bytes.is_empty()).then(|| writer.begin(false))?)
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
    fn add(&mut self, update: &Update) {
        // While the file fails, stored entries wait in the store, and come again when it works.
        if self.failing && update.seq().is_some() {
            return;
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
        update.write_json(&mut self.waiting.bytes);
        self.waiting.bytes.push(b'\n');
        self.waiting.records += 1;
        self.waiting.last_entry = update.seq().or(self.waiting.last_entry);
        self.outputs.of(OutputKind::Jsonl).queued.store(self.waiting.records, Ordering::Relaxed);
    }

    fn begin(&mut self, reopen: bool) -> Option<JoinHandle<Written>> {
        let mut file = self.file.take()?;
        let batch = std::mem::replace(
            &mut self.waiting,
            Batch { bytes: std::mem::take(&mut self.spare), ..Batch::default() },
        );
        self.outputs.of(OutputKind::Jsonl).queued.store(0, Ordering::Relaxed);
        Some(spawn_blocking(move || {
            let result = file.append(&batch.bytes, reopen, batch.last_entry.is_some());
            (file, batch, result)
        }))
    }

    fn finish(&mut self, (file, mut batch, result): Written, feed: &mut Feed) {
        self.file = Some(file);
        match result {
            Err(cause) => {
                // A receipt for a later entry would cover the lost ones too.
                let also_lost = std::mem::take(&mut self.waiting).records;
                self.lose(batch.records + also_lost);
                if !std::mem::replace(&mut self.failing, true) && self.failures.admit().is_some() {
                    self.announced_failure = true;
                    error!(
                        "cannot write records to {}: {cause}; polling goes on, and values are dropped until it works again",
                        self.name
                    );
                }
            }
            Ok(()) if self.failing && batch.records > 0 => {
                self.failing = false;
                feed.rewind();
                if std::mem::take(&mut self.announced_failure) {
                    info!("records are written to {} again; {} were lost", self.name, self.lose(0));
                }
            }
            Ok(()) => batch.last_entry.into_iter().for_each(|seq| feed.receipt().safe_up_to(seq)),
        }
        batch.bytes.clear();
        batch.bytes.shrink_to(1 << 20);
        self.spare = batch.bytes;
    }

    /// Returns the total.
    fn lose(&self, records: u64) -> u64 {
        self.outputs.of(OutputKind::Jsonl).lost.fetch_add(records, Ordering::Relaxed) + records
    }
}
