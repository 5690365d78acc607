//! The pauses between failures in a row.

use std::time::Duration;

use tokio::time::sleep;

use crate::output::influx::answer::Failure;
use crate::output::queue::Stop;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub(super) struct Backoff {
    pause: Duration,
}

impl Backoff {
    pub fn new() -> Self {
        Self { pause: FIRST_PAUSE }
    }

    /// The trouble has gone on for too long to be chance.
    pub fn has_lasted(&self) -> bool {
        self.pause == LONGEST_PAUSE
    }

    /// Returns false if the output is to stop.
    pub async fn wait_out(&mut self, failure: &Failure, stop: &Stop) -> bool {
        // A fleet that lost its database together must not return in step.
        let spread = self.pause.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        stop.begun.run_until_cancelled(sleep(spread.max(failure.retry_after))).await.is_some()
    }
}
