//! Messages that a broker or database has not yet acknowledged. See docs/queue.md.
//!
//! Three jobs share the queue in one task: the output's own two fill it and empty it, and the
//! `saver` has it written and read on other threads. None waits for another.

mod backlog;
mod disk;
mod folder;
mod format;
mod header;
mod lane;
mod record;
mod recovery;
mod saver;
mod segment;
mod spool;
mod storage;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

pub(crate) use backlog::{Outgoing, Queue};
pub(crate) use format::{Format, clock_mark};
pub(crate) use lane::Lane;
pub(crate) use record::{Message, Number};
pub(crate) use spool::Spool;

use self::disk::Disk;
use self::saver::Saver;
use super::{Context, Feed};
use crate::model::{OutputKind, counted};

const LONGEST_STOP_STEP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct Options {
    pub kind: OutputKind,
    /// For the log.
    pub name: &'static str,
    /// Within the state folder.
    pub folder: &'static str,
    pub limit: u64,
    pub format: Format,
    /// A small file of the output's own, which is read and written along with the queue.
    pub side_file: Option<&'static str>,
}

/// The two steps of stopping.
#[derive(Default)]
pub(crate) struct Stop {
    /// Nothing more will be queued.
    pub begun: CancellationToken,
    /// Nothing more is to be sent, so that what is in flight need not be sent twice.
    pub last_call: CancellationToken,
}

/// Runs an output until it is told to stop, and then for as long as the context's `linger` allows.
///
/// `compose` returns when the feed has ended. `deliver` returns once the stop has begun, and either
/// all is delivered or its peer is away.
pub(crate) async fn run(
    options: Options,
    context: Context,
    compose: impl AsyncFnOnce(&Spool, Feed),
    deliver: impl AsyncFnOnce(&Spool, &Stop),
) {
    let Context { mut feed, roster, outputs, state_dir, linger, .. } = context;
    feed.repair_alarms(roster.clone());
    let spool = Arc::new(Spool::new(options, outputs));
    let shared = Arc::clone(&spool);
    feed.skip_repeats(move |seq| shared.change(|queue| queue.note_entry(seq)));
    let disk = Disk::new(state_dir.join(options.folder), Arc::clone(&spool));
    let mut saver = Saver::new(Arc::clone(&spool), disk, feed.receipt(), roster);
    let (told_to_stop, stop) = (feed.stop_token(), Stop::default());

    // The time to linger ends with three steps: the last acknowledgements, the disk, and slack.
    let step = LONGEST_STOP_STEP.min(linger / 5);
    let mut stopping_since = None;
    let composing = async {
        compose(&spool, feed).await;
        stop.begun.cancel();
        std::future::pending().await
    };
    // The count does not wait for the feed's end, which a stalled store can put off.
    let countdown = async {
        told_to_stop.run_until_cancelled(stop.begun.cancelled()).await;
        sleep_until(*stopping_since.insert(Instant::now()) + linger - 3 * step).await;
        stop.last_call.cancel();
        sleep(step).await;
    };
    tokio::select! {
        biased;
        () = composing => {}
        () = countdown => {}
        () = deliver(&spool, &stop) => {}
        never = saver.run() => match never {},
    }
    spool.change(Queue::rewind);
    let deadline = stopping_since.unwrap_or_else(Instant::now) + linger - step;
    let is_in_time = saver.finish(deadline).await;
    spool.report_drops();
    report_what_is_left(&spool, is_in_time);
}

fn report_what_is_left(spool: &Spool, is_in_time: bool) {
    let (name, waiting) = (spool.options.name, spool.look(Queue::waiting));
    let records = counted(waiting as usize, "record");
    if !spool.look(Queue::has_unwritten) {
        if waiting > 0 {
            info!("the {name} queue keeps {records} for the next start");
        }
    } else if is_in_time {
        warn!("the {name} queue held {records}, and those that were only in memory are lost");
    } else {
        warn!(
            "the disk is too slow for the {name} queue, which holds {records}; those in memory are lost if pollgate exits before the disk answers"
        );
    }
}

#[cfg(test)]
mod tests;
