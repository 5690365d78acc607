//! Turns the feed's updates into queued messages.

mod description;
mod device;
mod draft;
mod removal;
mod roll;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval};

use self::device::Tracked;
use self::draft::Draft;
pub(super) use self::roll::{ROLL_FILE, Roll};
use super::Settings;
use crate::model::{Body, Device, Roster, Update};
use crate::output::Feed;
use crate::output::queue::Spool;

/// Waking, sending and reading the answer cost more than a record does, so records share them.
const GATHER: Duration = Duration::from_millis(100);
const REVIEW_EVERY: Duration = Duration::from_secs(1);

/// Returns when the feed has ended. The roll is to be saved once more when delivery has ended too.
pub(super) async fn compose(
    settings: &Settings,
    spool: &Spool,
    mut feed: Feed,
    mut roster: watch::Receiver<Roster>,
) -> Roll {
    let mut composer = Composer::new(settings, spool);
    let mut reviews = interval(REVIEW_EVERY);
    reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
    feed.gather_for(GATHER);
    loop {
        tokio::select! {
            biased;
            Ok(()) = roster.changed() => composer.needs_review = true,
            _ = reviews.tick(), if composer.needs_review => composer.review(&roster.borrow().clone()),
            () = spool.retained_in_doubt.notified() => composer.repeat_retained(),
            batch = feed.next() => {
                let Some(batch) = batch else { break };
                composer.take(batch);
            }
        }
    }
    composer.review(&roster.borrow().clone());
    composer.roll
}

struct Composer<'a> {
    settings: &'a Settings,
    spool: &'a Spool,
    devices: HashMap<String, Tracked>,
    roll: Roll,
    /// A steady site needs none, which saves a fifth of this thread's work.
    needs_review: bool,
    /// The output's count of lost records, among which may be a status.
    lost: u64,
}

impl<'a> Composer<'a> {
    fn new(settings: &'a Settings, spool: &'a Spool) -> Self {
        Self {
            settings,
            spool,
            devices: HashMap::new(),
            roll: Roll::default(),
            needs_review: true,
            lost: 0,
        }
    }

    fn take(&mut self, batch: Vec<Arc<Update>>) {
        let last_entry = batch.iter().rev().find_map(|update| update.seq());
        let (known, lost) = (self.devices.len(), self.spool.health().lost.load(Relaxed));
        self.spool.change(|queue| {
            let mut draft = Draft::new(queue);
            // Each is dropped while the processor still has it at hand.
            for update in batch {
                // These may be of a device that has left the config.
                if matches!(update.body, Body::Alarm(_) | Body::Change(_) | Body::Entry(_)) {
                    draft.record(&update);
                } else {
                    let tracked = match self.devices.get_mut(update.device()) {
                        Some(tracked) => tracked,
                        None => track(&mut self.devices, &update.device),
                    };
                    tracked.take(&update, self.settings, &mut draft);
                    self.needs_review |= tracked.needs_review() || update.online().is_some();
                }
            }
        });
        self.needs_review |= self.devices.len() != known || lost != self.lost;
        self.lost = lost;
        if let Some(seq) = last_entry {
            self.spool.change(|queue| queue.note_entry(seq));
        }
    }

    fn review(&mut self, roster: &Roster) {
        let configured = || roster.iter().flat_map(|bus| &bus.devices);
        self.spool.change(|queue| {
            let mut draft = Draft::new(queue);
            self.roll.load(draft.queue);
            self.needs_review = false;
            for device in configured() {
                let tracked = track(&mut self.devices, device);
                tracked.review(device, &mut draft);
                self.needs_review |= tracked.needs_review();
            }
            let present: BTreeSet<_> = configured().map(|device| device.name.clone()).collect();
            // A last update may come after the removal, and is then overruled in its turn.
            let late = self.devices.extract_if(|name, _| !present.contains(name));
            let late = late.map(|(name, _)| name).collect();
            self.roll.call(present, late, &mut draft);
            self.needs_review |= self.roll.needs_review(draft.queue);
        });
    }

    fn repeat_retained(&mut self) {
        self.spool.change(|queue| {
            let mut draft = Draft::new(queue);
            let mut devices = Vec::from_iter(&mut self.devices);
            devices.sort_by_key(|(name, _)| *name);
            devices.into_iter().for_each(|(_, device)| device.repeat_retained(&mut draft));
            self.roll.repeat_removals(&mut draft);
            self.needs_review |= self.roll.needs_review(draft.queue);
        });
    }
}

fn track<'a>(devices: &'a mut HashMap<String, Tracked>, device: &Arc<Device>) -> &'a mut Tracked {
    devices.entry(device.name.clone()).or_insert_with(|| Tracked::new(device))
}

#[cfg(test)]
mod tests;
