//! How many messages a second may leave: `max_rate`, or less for a broker that throttles.

use std::time::Duration;

use tokio::time::Instant;

const SECOND: Duration = Duration::from_secs(1);
/// Rates are in messages a second.
const LEAST_RATE: f64 = 1.0;
/// The share of what the broker took that it is then sent.
const MARGIN: f64 = 0.9;
const GROWTH_A_SECOND: f64 = 1.2;
/// A rate that was found is kept this long, and longer each time that a higher one fails.
const FIRST_HOLD: Duration = Duration::from_secs(2);
const LONGEST_HOLD: Duration = Duration::from_secs(120);
/// Messages may bunch up by this much, so that a coarse timer does not lower the rate.
const BUNCH: Duration = Duration::from_millis(20);

pub(super) struct Pace {
    max_rate: f64,
    /// Infinite while there is no limit.
    rate: f64,
    next_at: Instant,
    grow_at: Instant,
    hold: Duration,
    last_found: f64,
    /// What the broker took in the second from `counted_since`, and in the one before.
    taken: u32,
    taken_before: u32,
    counted_since: Instant,
}

impl Pace {
    pub fn new(max_rate: Option<u32>, now: Instant) -> Self {
        let max_rate = max_rate.map_or(f64::INFINITY, f64::from);
        Self {
            max_rate,
            rate: max_rate,
            next_at: now,
            grow_at: now,
            hold: FIRST_HOLD,
            last_found: 0.0,
            taken: 0,
            taken_before: 0,
            counted_since: now,
        }
    }

    /// When the next message may leave, unless it may now.
    pub fn wait_until(&self, now: Instant) -> Option<Instant> {
        (self.next_at > now).then_some(self.next_at)
    }

    pub fn note_sent(&mut self, now: Instant) {
        if self.rate.is_infinite() {
            return;
        }
        let was_held_back = now < self.next_at + BUNCH;
        if was_held_back && now >= self.grow_at {
            self.rate = self.max_rate.min(self.rate * GROWTH_A_SECOND);
            self.grow_at = now + SECOND;
        }
        let from = if was_held_back { self.next_at } else { now };
        self.next_at = from + SECOND.div_f64(self.rate);
    }

    pub fn note_taken(&mut self, now: Instant) {
        if now >= self.counted_since + SECOND {
            self.taken_before = std::mem::take(&mut self.taken);
            self.counted_since = now;
        }
        self.taken += 1;
    }

    /// The broker has turned messages away. Returns the new rate.
    pub fn slow_down(&mut self, now: Instant) -> f64 {
        let taken = f64::from(self.taken.max(self.taken_before));
        self.rate = LEAST_RATE.max(taken.min(self.rate) * MARGIN);
        let is_as_before = (self.last_found / 2.0..self.last_found * 2.0).contains(&self.rate);
        self.hold = if is_as_before { LONGEST_HOLD.min(self.hold * 2) } else { FIRST_HOLD };
        self.last_found = self.rate;
        self.rest(now);
        self.grow_at = self.next_at + self.hold;
        self.rate
    }

    /// Lets the second pass in which the broker has had enough.
    pub fn rest(&mut self, now: Instant) {
        self.next_at = now + SECOND;
    }

    /// What looked like a throttle was none.
    pub fn restore(&mut self) {
        self.rate = self.max_rate;
    }
}
