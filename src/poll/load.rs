//! How busy a bus is, and whether it keeps its intervals.

use std::time::Duration;

use tokio::time::Instant;

/// The load is an average over about this long.
const LOAD_MEMORY: Duration = Duration::from_secs(10);
/// Polls missed in a shorter stretch than this are a hiccup.
const OVERLOADED_AFTER: Duration = Duration::from_secs(3);
const RECOVERED_AFTER: Duration = Duration::from_secs(60);

pub(super) struct Load {
    /// Time in use and time in all, each fading with age.
    busy: f64,
    total: f64,
    updated: Instant,
    /// The first miss since the bus last had time to spare, and the misses since.
    behind: Option<(Instant, u32)>,
    overloaded_until: Option<Instant>,
}

impl Load {
    pub fn new(now: Instant) -> Self {
        Self { busy: 0.0, total: 0.0, updated: now, behind: None, overloaded_until: None }
    }

    /// Brings the average up to `now`, given how much of the time since the last call was in use.
    pub fn advance(&mut self, busy: Duration, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.updated, now);
        let fade = (-elapsed.div_duration_f64(LOAD_MEMORY)).exp();
        self.busy = self.busy * fade + busy.min(elapsed).as_secs_f64();
        self.total = self.total * fade + elapsed.as_secs_f64();
        self.overloaded_until.take_if(|until| *until <= now);
    }

    pub fn share(&self) -> f64 {
        if self.total > 0.0 { self.busy / self.total } else { 0.0 }
    }

    pub fn note_miss(&mut self, now: Instant) {
        let (since, misses) = self.behind.get_or_insert((now, 0));
        *misses += 1;
        if *misses >= 3 && now - *since >= OVERLOADED_AFTER {
            self.overloaded_until = Some(now + RECOVERED_AFTER);
        }
    }

    pub fn note_slack(&mut self) {
        self.behind = None;
    }

    /// A poll has been missed since the bus last had time to spare.
    pub fn is_behind(&self) -> bool {
        self.behind.is_some()
    }

    pub fn is_overloaded(&self) -> bool {
        self.overloaded_until.is_some()
    }
}
