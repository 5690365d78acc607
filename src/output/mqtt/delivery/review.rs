//! When to ask again for features that were given up only because the broker hung up.

use std::time::Duration;

use tokio::time::Instant;

const FIRST_WAIT: Duration = Duration::from_secs(15);
const GROWTH: u32 = 4;
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(super) struct Review {
    due_at: Option<Instant>,
    wait: Duration,
}

impl Review {
    pub fn is_due(&self, now: Instant) -> bool {
        self.due_at.is_some_and(|at| at <= now)
    }

    /// New terms have been negotiated, or the old ones have to do for now.
    pub fn plan(&mut self, is_guesswork: bool, now: Instant) {
        let wait = (self.wait * GROWTH).clamp(FIRST_WAIT, LONGEST_WAIT);
        *self =
            if is_guesswork { Self { due_at: Some(now + wait), wait } } else { Self::default() };
    }
}
