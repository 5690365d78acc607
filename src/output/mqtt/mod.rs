//! Publishes records to an MQTT broker, through a queue on disk.
//!
//! Three jobs share the queue in one task: `compose` fills it, `keeper` saves it, and `delivery`
//! empties it. None waits for another.

mod compose;
mod delivery;
mod settings;
#[cfg(test)]
mod testing;
mod topic;

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

pub(crate) use settings::Settings;

use self::delivery::{Courier, Identity, Stop};
use super::Context;
use super::queue::{Keeper, Queue, Spool};
use crate::model::{OutputKind, counted, write_time};

const QUEUE_FOLDER: &str = "mqtt-queue";
const LONGEST_STOP_STEP: Duration = Duration::from_secs(1);

/// Publishes until the feed ends, and then for as long as `linger` allows.
pub(crate) async fn run(settings: Settings, context: Context) {
    let Context { feed, roster, outputs, gateway, state_dir, linger, .. } = context;
    warn_of_a_bare_password(&settings);
    let queue = Queue::new(state_dir.join(QUEUE_FOLDER), settings.queue_limit.0);
    let spool = Spool::new(OutputKind::Mqtt, queue, outputs);
    let mut keeper = Keeper::new(&spool, feed.receipt());
    let stop = Stop::default();
    let identity = Identity::new(&settings, &gateway, &state_dir);

    // The time to linger ends with three steps: the last acknowledgements, the disk, and slack.
    let step = LONGEST_STOP_STEP.min(linger / 5);
    let mut feed_ended = Instant::now();
    let compose_then_stop = async {
        compose::compose(&settings, &spool, feed, roster).await;
        feed_ended = Instant::now();
        stop.begun.cancel();
        sleep(linger - 3 * step).await;
        stop.last_call.cancel();
        sleep(step).await;
    };
    tokio::select! {
        biased;
        () = compose_then_stop => {}
        () = Courier::new(&settings, identity, &spool, &stop).deliver() => {}
        never = keeper.keep() => match never {},
    }
    spool.change(Queue::rewind);
    keeper.finish(feed_ended + linger - step).await;
    spool.report_drops();
    spool.look(report_what_is_left);
}

fn warn_of_a_bare_password(settings: &Settings) {
    let has_password = settings.login.as_ref().is_some_and(|login| !login.password.is_empty());
    if has_password && settings.tls.is_none() && !settings.broker.is_loopback() {
        warn!("the MQTT password crosses the network unencrypted; an mqtts:// URL would hide it");
    }
}

fn report_what_is_left(queue: &Queue) {
    let records = counted(queue.waiting() as usize, "record");
    match queue.waiting() {
        0 => {}
        _ if queue.has_unsaved() => {
            warn!("the MQTT queue held {records}, and those that were only in memory are lost");
        }
        _ => info!("the MQTT queue keeps {records} for the next start"),
    }
}

fn time_text(time: Timestamp) -> String {
    let mut text = Vec::new();
    write_time(&mut text, time);
    String::from_utf8_lossy(&text).into_owned()
}

#[cfg(test)]
mod tests;
