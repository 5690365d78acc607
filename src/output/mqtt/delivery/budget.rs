//! Keeps the failed tries of refused topics, which hold up all others, to a tenth of the time.

use std::time::Duration;

use tokio::time::Instant;

/// Each is about ten times as long as the try holds up the rest.
const PRICE_OF_A_HANG_UP: Duration = Duration::from_secs(10);
const PRICE_OF_A_GAP: Duration = Duration::from_secs(30);
/// How far tries may run ahead of that.
const CREDIT: Duration = Duration::from_secs(120);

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

    /// Returns the topic's next turn.
    pub fn pay_for_a_hang_up(&mut self, now: Instant) -> Instant {
        self.pay(PRICE_OF_A_HANG_UP, now)
    }

    /// Returns the topic's next turn.
    pub fn pay_for_a_gap(&mut self, now: Instant) -> Instant {
        self.pay(PRICE_OF_A_GAP, now)
    }

    fn pay(&mut self, price: Duration, now: Instant) -> Instant {
        self.paid_off_at = self.paid_off_at.clamp(now, now + CREDIT) + price;
        // Without turns, the first topics of each poll would use up the budget for ever. They take
        // half of it, which leaves the rest to those that are late or have never been tried.
        self.last_turn = self.last_turn.max(now) + 2 * price;
        self.last_turn
    }
}
