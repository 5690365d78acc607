//! Where a modem's call waits until its bus takes it.

use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::socket::Call;
use crate::link::accept::Settings;
use crate::model::Shared;

/// Only a call without a greeting waits for long: until the connection in use falls silent.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A caller that has sent more than so many pieces unasked is not read to its end.
const MOST_READS: usize = 16;

pub(super) struct Slot {
    pub settings: Settings,
    waiting: Shared<Option<Waiting>>,
    arrival: Notify,
}

struct Waiting {
    call: Call,
    since: Instant,
}

impl Slot {
    pub fn new(settings: Settings) -> Self {
        Self { settings, waiting: Shared::new(None), arrival: Notify::new() }
    }

    /// A modem has one connection, so its newest is the one that works.
    pub fn put(&self, call: Call) {
        *self.waiting.lock() = Some(Waiting { call, since: Instant::now() });
        self.arrival.notify_one();
    }

    pub fn take(&self) -> Option<Call> {
        self.waiting.lock().take().map(|waiting| waiting.call)
    }

    pub fn is_filled(&self) -> bool {
        self.waiting.lock().is_some()
    }

    pub async fn filled(&self) {
        while !self.is_filled() {
            self.arrival.notified().await;
        }
    }

    /// Lets go of a call that has ended, or has waited for too long.
    pub fn clear_if_stale(&self) {
        self.waiting.lock().take_if(|waiting| {
            let mut reads =
                (0..MOST_READS).map(|_| waiting.call.port.receive_waiting(&mut Vec::new()));
            let has_ended = reads.find(|read| *read != Ok(true)).is_some_and(|read| read.is_err());
            has_ended || waiting.since.elapsed() > LONGEST_WAIT
        });
    }
}
