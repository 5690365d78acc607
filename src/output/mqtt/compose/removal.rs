//! Tells the broker that a device has left the config, until the broker has surely retained that.

use std::sync::Arc;

use super::draft::Draft;
use crate::model::{Body, Device, Update};
use crate::output::queue::{Lane, Number, Queue};

pub(super) struct Removal {
    status: Arc<Update>,
    /// The status and the empty description, as last queued.
    numbers: [Number; 2],
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Progress {
    Queued,
    /// What was set aside may be sent unretained, so it counts as little as what was lost.
    Missed,
    Retained,
}

impl Removal {
    pub fn new(name: &str, draft: &mut Draft) -> Self {
        let body = Body::Offline { reason: "removed from the config".into() };
        Self::queue(Update::now(&Arc::new(Device::named(name)), body), draft)
    }

    fn queue(status: Arc<Update>, draft: &mut Draft) -> Self {
        let numbers = [draft.record(&status), draft.description(status.device(), "")];
        numbers.into_iter().for_each(|number| draft.queue.watch(number));
        Self { status, numbers }
    }

    pub fn progress(&self, queue: &Queue) -> Progress {
        if self.numbers.iter().all(|&number| queue.has_delivered(number)) {
            Progress::Retained
        } else if self.numbers.iter().any(|&number| queue.holds(Lane::States, number)) {
            Progress::Queued
        } else {
            Progress::Missed
        }
    }

    pub fn repeat_if_missed(&mut self, draft: &mut Draft) {
        if self.progress(draft.queue) == Progress::Missed {
            self.numbers.into_iter().for_each(|number| draft.queue.unwatch(number));
            *self = Self::queue(Arc::clone(&self.status), draft);
        }
    }
}
