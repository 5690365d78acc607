//! Keeps the failed tries of refused topics, which hold up all others, to a tenth of the time.

use std::time::Duration;

use tokio::time::Instant;

/// Each is about ten times as long as the try holds up the rest.
const PRICE_OF_A_HANG_UP: Duration = Duration::from_secs(10);
const PRICE_OF_A_GAP: Duration = Duration::from_secs(30);
/// How far tries may run ahead of that.
const CREDIT: Duration = Duration::from_secs(120);

/// How the broker refuses a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Manner {
    Denial,
    HangUp,
    /// It leaves the packet unanswered, or puts it off whatever the rate.
    Gap,
}

pub(super) struct Budget {
    paid_off_at: Instant,
    last_turn: Instant,
}

impl Budget {
    pub fn new(now: Instant) -> Self {
        Self { paid_off_at: now, last_turn: now }
    }

    pub fn is_spent(&self, now: Instant) -> bool {
        self.paid_off_at > now + CREDIT
    }

    pub fn pay(&mut self, manner: Manner, now: Instant) {
        self.paid_off_at = self.paid_off_at.clamp(now, now + CREDIT) + price(manner);
    }

    /// Without turns, the first topics of each poll would use up the budget for ever. They take
    /// half of it, which leaves the rest to those that have never been tried.
    pub fn next_turn(&mut self, manner: Manner, now: Instant) -> Instant {
        self.last_turn = self.last_turn.max(now) + 2 * price(manner);
        self.last_turn
    }
}

fn price(manner: Manner) -> Duration {
    if manner == Manner::Gap { PRICE_OF_A_GAP } else { PRICE_OF_A_HANG_UP }
}
