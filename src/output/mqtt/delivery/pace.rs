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
    limit: Limit,
    /// As it was before a slowdown that may yet turn out to be a topic's doing.
    former_limit: Option<Limit>,
    next_at: Instant,
    /// What the broker took in the second from `counted_since`, and in the one before.
    taken: u32,
    taken_before: u32,
    counted_since: Instant,
}

#[derive(Clone, Copy)]
struct Limit {
    /// Infinite while there is none.
    rate: f64,
    grow_at: Instant,
    hold: Duration,
    last_found: f64,
}

impl Pace {
    pub fn new(max_rate: Option<u32>, now: Instant) -> Self {
        let max_rate = max_rate.map_or(f64::INFINITY, f64::from);
        Self {
            max_rate,
            limit: Limit { rate: max_rate, grow_at: now, hold: FIRST_HOLD, last_found: 0.0 },
            former_limit: None,
            next_at: now,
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
        let Limit { rate, grow_at, .. } = &mut self.limit;
        if rate.is_infinite() {
            return;
        }
        let was_held_back = now < self.next_at + BUNCH;
        if was_held_back && now >= *grow_at {
            *rate = self.max_rate.min(*rate * GROWTH_A_SECOND);
            *grow_at = now + SECOND;
        }
        let from = if was_held_back { self.next_at } else { now };
        self.next_at = from + SECOND.div_f64(*rate);
    }

    pub fn note_taken(&mut self, now: Instant) {
        if now >= self.counted_since + SECOND {
            self.taken_before = std::mem::take(&mut self.taken);
            self.counted_since = now;
        }
        self.taken += 1;
    }

    /// A rate that has not ended the hang-ups has earned no long hold.
    pub fn note_hang_up(&mut self) {
        if self.limit.rate <= self.limit.last_found {
            self.limit.hold = FIRST_HOLD;
        }
    }

    /// The broker has turned messages away.
    pub fn slow_down(&mut self, now: Instant) {
        let former = self.limit;
        let taken = f64::from(self.taken.max(self.taken_before));
        let rate = LEAST_RATE.max(taken.min(former.rate) * MARGIN);
        let is_as_before = (former.last_found / 2.0..former.last_found * 2.0).contains(&rate);
        let hold = if !is_as_before {
            FIRST_HOLD
        } else if former.rate > former.last_found {
            LONGEST_HOLD.min(former.hold * 2)
        } else {
            // The very rate that was found has failed, so it says less about the broker.
            FIRST_HOLD.max(former.hold / 2)
        };
        self.rest(now);
        self.limit = Limit { rate, grow_at: self.next_at + hold, hold, last_found: rate };
        self.former_limit = Some(former);
    }

    /// The last slowdown has helped. Returns its rate, if that is news.
    pub fn confirm(&mut self) -> Option<f64> {
        self.former_limit.take().map(|_| self.limit.rate)
    }

    /// Undoes a slowdown that has not been confirmed.
    pub fn take_back(&mut self) {
        self.limit = self.former_limit.take().unwrap_or(self.limit);
    }

    /// Lets the second pass in which the broker has had enough.
    pub fn rest(&mut self, now: Instant) {
        self.next_at = now + SECOND;
    }

    /// What looked like a throttle was none.
    pub fn restore(&mut self) {
        self.limit = Limit { rate: self.max_rate, hold: FIRST_HOLD, last_found: 0.0, ..self.limit };
        self.former_limit = None;
    }
}
