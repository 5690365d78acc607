//! The history output: it feeds the recording, and has it saved every five minutes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::OptionFuture;
use jiff::Timestamp;
use tokio::sync::Notify;
use tokio::task::{JoinError, spawn_blocking};
use tokio::time::{Instant, sleep_until};
use tracing::{error, info, warn};

use super::size::Size;
use super::{Context, Output, Reach, Site};
use crate::document::{Node, Parsed};
use crate::history::{Recording, Retention};
use crate::model::{OutputHealth, OutputKind};
use crate::throttle::Throttle;

pub(crate) const KIND: OutputKind = OutputKind::live("history");

const SAVE_INTERVAL: Duration = Duration::from_mins(5);
const KEEP: Duration = Duration::from_hours(90 * 24);
const MAX_SIZE: Size = Size(2_000_000_000);

impl Output for Retention {
    const KIND: OutputKind = KIND;
    const REACH: Reach = Reach::Local;

    fn read(node: &Node, _: &Site) -> Parsed<Self> {
        let section = node.section(&["keep", "max_size"])?;
        let keep = section.optional("keep", |node| match node.duration()? {
            keep if keep < Duration::from_mins(1) => {
                Err(node.mistake("this must be 1min at least"))
            }
            keep => Ok(keep),
        })?;
        let sizes = Size(1_000_000)..=Size(1_000_000_000_000);
        let max_size = section.optional("max_size", |node| Size::read(node, sizes))?;
        Ok(Self {
            keep_minutes: keep.unwrap_or(KEEP).as_secs().div_ceil(60).cast_signed(),
            max_bytes: max_size.unwrap_or(MAX_SIZE).0.cast_signed(),
        })
    }

    async fn run(self, context: Context, _: Arc<Notify>) {
        let Context { mut feed, outputs, state_dir, .. } = context;
        let recording = Recording::begin(&state_dir);
        let mut report = Report::new(outputs.of(KIND), &recording);
        let save = || {
            let recording = Arc::clone(&recording);
            spawn_blocking(move || recording.save(self))
        };
        // The first save, even of nothing, creates the file or shows that it cannot be.
        let (mut saving, mut due) = (Some(save()), next_save());
        loop {
            tokio::select! {
                biased;
                Some(saved) = OptionFuture::from(saving.as_mut()) => {
                    saving = None;
                    report.note(saved);
                }
                () = sleep_until(due) => {
                    recording.seal();
                    saving.get_or_insert_with(save);
                    due = next_save();
                }
                batch = feed.next() => match batch {
                    Some(updates) => updates.iter().for_each(|update| recording.add(update)),
                    None => break,
                },
            }
        }
        recording.stop();
        match flatten(save().await) {
            Err(cause) => error!("{cause:#}; the last minutes are not saved"),
            Ok(()) if recording.held() > 0 => {
                warn!("history from before the clock was set cannot be dated, and is not saved");
            }
            Ok(()) => {}
        }
    }
}

/// At the turn of a minute, so that few minutes are stored in two parts.
fn next_save() -> Instant {
    let into_minute = Timestamp::now().as_millisecond().rem_euclid(60_000).cast_unsigned();
    Instant::now() + SAVE_INTERVAL - Duration::from_millis(into_minute)
}

fn flatten(saved: Result<Result<()>, JoinError>) -> Result<()> {
    saved?
}

/// Tells the log and the output's health how saves go.
struct Report<'a> {
    health: &'a OutputHealth,
    recording: &'a Recording,
    failures: Throttle,
    announced_failure: bool,
    drops: Throttle,
}

impl<'a> Report<'a> {
    fn new(health: &'a OutputHealth, recording: &'a Recording) -> Self {
        let (failures, drops) = Default::default();
        Self { health, recording, failures, announced_failure: false, drops }
    }

    fn note(&mut self, saved: Result<Result<()>, JoinError>) {
        match flatten(saved) {
            Ok(()) => {
                self.health.set_connected();
                self.failures.note_recovery();
                if std::mem::take(&mut self.announced_failure) {
                    info!("the history is written again");
                }
            }
            Err(cause) => {
                self.health.set_fault(format!("{cause:#}"));
                if !self.announced_failure && self.failures.admit().is_some() {
                    self.announced_failure = true;
                    error!("{cause:#}; polling goes on, and the latest minutes are held in memory");
                }
            }
        }
        let lost = self.recording.take_lost();
        self.health.lost.fetch_add(lost, Relaxed);
        self.health.queued.store(self.recording.held(), Relaxed);
        if lost > 0 && self.drops.admit().is_some() {
            warn!("too much history waits to be saved, so the oldest of it is dropped");
        }
    }
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;
    use crate::history::{Reader, Unsaved, Window};
    use crate::model::{Body, PointId, Update, Value, Values};
    use crate::testing::{Bench, device};

    #[tokio::test(start_paused = true)]
    async fn a_reading_is_on_disk_within_five_minutes_without_a_stop() {
        let meter = device("meter", &["voltage"]);
        let bench = Bench::new(std::slice::from_ref(&meter));
        let retention = Retention { keep_minutes: 60, max_bytes: 1 << 20 };
        let output = retention.run(bench.context(KIND), Arc::default());
        let readings = vec![(PointId(0), Ok(Value::exact(230)))];
        let update = Update::now(&meter, Body::Values(Values { readings, ..Values::default() }));
        bench.updates.send(Arc::clone(&update)).unwrap();
        let patience = SAVE_INTERVAL + Duration::from_millis(10);
        assert!(tokio::time::timeout(patience, output).await.is_err());

        let hour = Duration::from_hours(1);
        let window = Window::new(update.time, update.time + hour, hour, &TimeZone::UTC).unwrap();
        let mut reader = Reader::open(bench.folder.path(), "meter", Unsaved::default()).unwrap();
        assert_eq!(reader.read("voltage", window).unwrap()[0].steps[0].last.to_string(), "230");
    }
}
