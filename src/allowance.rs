//! A rate limit that lets a burst through. It reads no clock.

use std::time::Duration;

use tokio::time::Instant;

/// Allows `burst` uses at once, and earns one back in each `period`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Allowance {
    burst: u32,
    period: Duration,
    /// When all uses will have been earned back.
    whole_at: Option<Instant>,
}

impl Allowance {
    pub const fn new(burst: u32, period: Duration) -> Self {
        Self { burst, period, whole_at: None }
    }

    /// Takes one use, if there is one.
    pub fn take(&mut self, now: Instant) -> bool {
        let is_allowed = self.owed(now) + self.period <= self.period * self.burst;
        if is_allowed {
            self.whole_at = Some(now + self.owed(now) + self.period);
        }
        is_allowed
    }

    /// More than half of the burst is used up.
    pub fn is_low(&self, now: Instant) -> bool {
        self.owed(now) * 2 > self.period * self.burst
    }

    fn owed(&self, now: Instant) -> Duration {
        self.whole_at.map_or(Duration::ZERO, |at| at.saturating_duration_since(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_one_in_each_period() {
        let (mut allowance, start) = (Allowance::new(3, Duration::from_secs(10)), Instant::now());
        let passed = (0..35).filter(|&second| allowance.take(start + Duration::from_secs(second)));
        assert_eq!(passed.collect::<Vec<_>>(), [0, 1, 2, 10, 20, 30]);
    }
}
