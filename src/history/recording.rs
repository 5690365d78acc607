//! The history of one state folder, as its output and the queries in this process share it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use tracing::error;

use super::database::{FILE_NAME, is_damage};
use super::recorder::{Recorder, Unsaved};
use super::writer::{Retention, Writer};
use crate::model::{Body, Shared, Update};
use crate::store::database::set_aside;

/// At a reload, the output that ends and the one that begins may both get updates this recent.
const OVERLAP: SignedDuration = SignedDuration::from_secs(5);

/// Each outlives its output, so that a reload keeps what could not be saved yet.
static RECORDINGS: LazyLock<Shared<Vec<Arc<Recording>>>> = LazyLock::new(Shared::default);

#[derive(Default)]
pub(crate) struct Recording {
    folder: PathBuf,
    is_stopping: AtomicBool,
    recorder: Shared<Recorder>,
    taken: Shared<Taken>,
    /// Locked for a whole save, which the recorder never is.
    writer: Shared<Option<Writer>>,
}

/// The time of each device's last update, for this output and for the one before it.
#[derive(Default)]
struct Taken {
    now: HashMap<String, Timestamp>,
    before: HashMap<String, Timestamp>,
}

impl Taken {
    fn is_new(&mut self, update: &Update) -> bool {
        if let Some(last) = self.before.get(update.device()) {
            if (SignedDuration::ZERO..OVERLAP).contains(&last.duration_since(update.time)) {
                return false;
            }
            self.before.remove(update.device());
        }
        match self.now.get_mut(update.device()) {
            Some(last) => *last = update.time,
            None => _ = self.now.insert(update.device().into(), update.time),
        }
        true
    }
}

impl Recording {
    /// For the output, which holds the state folder's lock.
    pub fn begin(folder: &Path) -> Arc<Self> {
        let mut all = RECORDINGS.lock();
        let known = all.iter().find(|known| known.folder == folder).cloned();
        let recording = known.unwrap_or_else(|| {
            let new = Arc::new(Self { folder: folder.into(), ..Self::default() });
            all.push(Arc::clone(&new));
            new
        });
        recording.is_stopping.store(false, Relaxed);
        let mut taken = recording.taken.lock();
        taken.before = std::mem::take(&mut taken.now);
        drop(taken);
        recording
    }

    /// `None` if history is off in this process. The folder may be spelt in any way.
    pub fn find(folder: &Path) -> Option<Arc<Self>> {
        let all = RECORDINGS.lock().clone();
        let is_same = |other: &Path| {
            other == folder
                || other
                    .canonicalize()
                    .is_ok_and(|other| folder.canonicalize().is_ok_and(|own| own == other))
        };
        all.into_iter().find(|known| !known.is_stopping.load(Relaxed) && is_same(&known.folder))
    }

    pub fn add(&self, update: &Update) {
        if matches!(update.body, Body::Values(_)) && self.taken.lock().is_new(update) {
            self.recorder.lock().add(update);
        }
    }

    /// Readies all that was added for the next save.
    pub fn seal(&self) {
        self.recorder.lock().seal();
    }

    /// The next save is the last, and is quick.
    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
        self.seal();
    }

    pub fn unsaved(&self, device: &str) -> Unsaved {
        self.recorder.lock().unsaved(device)
    }

    /// How many updates are sealed and not saved.
    pub fn held(&self) -> u64 {
        self.recorder.lock().held()
    }

    /// How many updates were dropped since the last call.
    pub fn take_lost(&self) -> u64 {
        std::mem::take(&mut self.recorder.lock().lost)
    }

    /// Blocks. What cannot be saved is held for the next time.
    pub fn save(&self, retention: Retention) -> Result<()> {
        let (mut writer, path) = (self.writer.lock(), self.folder.join(FILE_NAME));
        let mut attempt = || {
            let result = self.save_with(&mut writer, retention);
            if let Err(cause) = &result
                && cause.downcast_ref().is_some_and(is_damage)
            {
                let aside = set_aside(&path)?;
                error!(
                    "the history is damaged ({cause}); it is kept as {}, and a new one is begun",
                    aside.display()
                );
            }
            result
        };
        // The second attempt opens the file anew, which helps if it was damaged or removed.
        let result = attempt().or_else(|_| attempt());
        result.with_context(|| format!("cannot write the history {}", path.display()))
    }

    /// Leaves the file open only if all went well, and more is to come.
    fn save_with(&self, open: &mut Option<Writer>, retention: Retention) -> Result<()> {
        let mut writer = match open.take() {
            Some(writer) => writer,
            None => Writer::open(&self.folder, retention)?,
        };
        writer.retention = retention;
        let batches: Vec<_> = {
            let mut recorder = self.recorder.lock();
            recorder.last_saved = Some(writer.last_id());
            recorder.ready().collect()
        };
        let is_last = self.is_stopping.load(Relaxed);
        for batch in batches {
            writer.append(&batch)?;
            self.recorder.lock().note_saved(&batch, writer.last_id());
        }
        if !is_last {
            writer.tidy(&self.is_stopping)?;
            *open = Some(writer);
        }
        Ok(())
    }
}
