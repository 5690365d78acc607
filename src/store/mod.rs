//! State on disk: the journal of events and writes, how far each reader of it has come, and the
//! devices' alarms, changes and outages.
//!
//! One thread owns the database, so no bus or output ever waits for the disk in its own thread.

pub(crate) mod database;
mod jobs;
mod journal;
pub(crate) mod links;
mod listing;
mod place;
mod repeats;
pub(crate) mod room;
mod state;
mod timeline;
mod times;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rusqlite::{Connection, ErrorCode};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{error, info};

pub(crate) use journal::{AttemptId, NewEvents};
pub(crate) use listing::{Listed, Listing};
pub(crate) use place::Place;
pub(crate) use repeats::Repeats;
pub(crate) use state::{DeviceState, State, StateBatch, StateKey, StateTopic};
pub(crate) use timeline::{FLAP_NOTE, TimelineRow};

use jobs::{Jobs, Priority};

type Job = Box<dyn FnOnce(&mut Database) + Send>;

/// A handle to the store's thread, which ends with the last handle.
#[derive(Clone, Debug)]
pub(crate) struct Store {
    jobs: mpsc::UnboundedSender<(Priority, Job)>,
    late: watch::Receiver<()>,
}

impl Store {
    /// For the holder of the state folder's lock. A store that cannot be opened is logged, and
    /// tried again at each use.
    pub fn open(folder: &Path) -> Self {
        let store = Self::spawn(folder, database::open_or_create);
        drop(store.call(journal::close_interrupted_attempts));
        store
    }

    /// Only looks, so it is safe beside a running daemon.
    pub fn open_to_read(folder: &Path) -> Self {
        Self::spawn(folder, database::open_to_read)
    }

    fn spawn(folder: &Path, open: fn(&Path) -> Result<Connection>) -> Self {
        let (sender, jobs) = mpsc::unbounded_channel();
        let (mut jobs, late) = (Jobs::<Job>::new(jobs), watch::Sender::new(()));
        let store = Self { jobs: sender, late: late.subscribe() };
        let path = folder.join(database::FILE_NAME);
        let mut database = Database {
            path,
            open,
            connection: None,
            failing: false,
            has_failed: false,
            late,
            last_seq: 0,
        };
        #[cfg(test)]
        if let Some(machine) = crate::seams::machine() {
            tokio::spawn(async move {
                while let Some(job) = jobs.next().await {
                    machine.use_disk(Box::new(|| job(&mut database))).await;
                }
            });
            return store;
        }
        let work = move || {
            while let Some(job) = jobs.blocking_next() {
                job(&mut database);
            }
        };
        if let Err(error) = std::thread::Builder::new().name("store".into()).spawn(work) {
            error!("cannot start the store: {error}");
        }
        store
    }

    /// Queues the work at once and in order, whether or not the result is awaited.
    fn call<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    {
        self.call_with(Priority::Gateway, work)
    }

    fn call_with<T, F>(
        &self,
        priority: Priority,
        work: F,
    ) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    {
        let (sender, result) = oneshot::channel();
        let job = move |database: &mut Database| {
            if priority == Priority::Gateway || !sender.is_closed() {
                drop(sender.send(database.run(work)));
            }
        };
        let _ = self.jobs.send((priority, Box::new(job)));
        async { result.await.context("the store has stopped")? }
    }

    /// Changes when the journal may have gained an entry that was published without being stored.
    pub fn late_entries(&self) -> watch::Receiver<()> {
        self.late.clone()
    }

    /// Waits for all work queued so far, apart from listings.
    pub async fn settle(&self) {
        let (sender, done) = oneshot::channel::<()>();
        let _ = self.jobs.send((Priority::Gateway, Box::new(|_| drop(sender))));
        let _ = done.await;
    }
}

struct Database {
    path: PathBuf,
    open: fn(&Path) -> Result<Connection>,
    connection: Option<Connection>,
    failing: bool,
    has_failed: bool,
    late: watch::Sender<()>,
    /// Outputs go by these numbers, so a journal begun anew after damage must count on from here.
    last_seq: i64,
}

impl Database {
    fn run<T>(&mut self, work: impl FnOnce(&mut Connection) -> rusqlite::Result<T>) -> Result<T> {
        let result = self.connect().and_then(|mut connection| {
            let changes = connection.total_changes();
            let result = work(&mut connection);
            // A full disk still reads, so only a change shows that the store works again.
            if result.is_ok() && connection.total_changes() > changes && self.failing {
                self.failing = false;
                info!("the store {} can be written again", self.path.display());
            }
            let last_seq = journal::last_seq(&connection).unwrap_or(self.last_seq);
            if self.has_failed && last_seq > self.last_seq {
                self.late.send_replace(());
            }
            self.last_seq = last_seq;
            // Opening anew is what finds damage and sets the file aside.
            let code = result.as_ref().err().and_then(rusqlite::Error::sqlite_error_code);
            if matches!(code, None | Some(ErrorCode::DiskFull | ErrorCode::DatabaseBusy)) {
                self.connection = Some(connection);
            }
            Ok(result?)
        });
        let result =
            result.with_context(|| format!("cannot use the store {}", self.path.display()));
        self.has_failed |= result.is_err();
        if let Err(error) = &result
            && !std::mem::replace(&mut self.failing, true)
        {
            error!(
                "{error:#}; polling goes on, writes are refused, and events may repeat after a restart"
            );
        }
        result
    }

    fn connect(&mut self) -> Result<Connection> {
        if let Some(connection) = self.connection.take() {
            return Ok(connection);
        }
        let connection = (self.open)(&self.path)?;
        if journal::last_seq(&connection)? < self.last_seq {
            journal::count_on_from(&connection, self.last_seq)?;
        }
        Ok(connection)
    }
}

#[cfg(test)]
mod tests;
