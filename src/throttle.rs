//! Keeps a fault that lasts or flaps to a few log lines and a count.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

const FIRST_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// Admits a message at once, then after a minute, and ever more rarely while the fault recurs.
#[derive(Debug, Default)]
pub(crate) struct Throttle {
    quiet_until: Option<Instant>,
    pause: Duration,
    held_back: u64,
    has_recovered: bool,
    /// When the fault came back after a recovery, unless that has been admitted.
    back_since: Option<Instant>,
}

impl Throttle {
    pub fn has_admitted(&self) -> bool {
        self.quiet_until.is_some()
    }

    fn is_long_over(&self) -> bool {
        self.quiet_until.is_none_or(|until| Instant::now() >= until + LONGEST_PAUSE)
    }

    /// For a fault whose end is logged. If it comes back and lasts a minute, it is admitted however
    /// long the pause has grown, since the log's last word is that all is well.
    pub fn note_recovery(&mut self) {
        self.has_recovered = true;
    }

    /// If the message may be logged now: how many were held back since the last one.
    pub fn admit(&mut self) -> Option<u64> {
        let now = Instant::now();
        if std::mem::take(&mut self.has_recovered) {
            self.back_since = Some(now);
        }
        let is_overdue = self.back_since.is_some_and(|since| now >= since + FIRST_PAUSE);
        match self.quiet_until {
            Some(until) if now < until && !is_overdue => {
                self.held_back += 1;
                return None;
            }
            Some(until) if now < until + self.pause => {
                self.pause = LONGEST_PAUSE.min(self.pause * 4)
            }
            _ => self.pause = FIRST_PAUSE,
        }
        (self.quiet_until, self.back_since) = (Some(now + self.pause), None);
        Some(std::mem::take(&mut self.held_back))
    }
}

/// A throttle for each cause, so that a lasting one does not hide a new one. While `MOST` causes
/// are recent, any others share one.
#[derive(Default)]
pub(crate) struct Throttles<const MOST: usize> {
    by_cause: HashMap<String, Throttle>,
    others: Throttle,
}

impl<const MOST: usize> Throttles<MOST> {
    pub fn is_empty(&self) -> bool {
        self.by_cause.is_empty()
    }

    pub fn note_recovery(&mut self) {
        self.by_cause.values_mut().for_each(Throttle::note_recovery);
        self.others.note_recovery();
    }

    pub fn admit(&mut self, cause: &str) -> Option<u64> {
        if self.by_cause.len() >= MOST && !self.by_cause.contains_key(cause) {
            self.by_cause.retain(|_, throttle| !throttle.is_long_over());
        }
        if self.by_cause.len() < MOST || self.by_cause.contains_key(cause) {
            self.by_cause.entry(cause.into()).or_default().admit()
        } else {
            self.others.admit()
        }
    }

    /// Returns whether the cause had a throttle of its own.
    pub fn forget(&mut self, cause: &str) -> bool {
        self.by_cause.remove(cause).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn causes_beyond_the_most_share_a_throttle_until_one_is_forgotten_or_long_over() {
        let mut throttles = Throttles::<2>::default();
        let admitted = ["a", "a", "b", "c", "d"].map(|cause| throttles.admit(cause).is_some());
        assert_eq!(admitted, [true, false, true, true, false]);
        assert!(throttles.forget("a") && !throttles.forget("c"));
        assert_eq!(throttles.admit("d"), Some(0));
        tokio::time::advance(FIRST_PAUSE + LONGEST_PAUSE).await;
        assert_eq!(["e", "f"].map(|cause| throttles.admit(cause)), [Some(0); 2]);
    }

    #[tokio::test(start_paused = true)]
    async fn an_hour_of_trouble_is_four_lines_and_a_count() {
        let mut throttle = Throttle::default();
        let mut admitted = Vec::new();
        for _ in 0..3600 {
            admitted.extend(throttle.admit());
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert_eq!(admitted, [0, 59, 239, 959]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_fault_that_flaps_stays_throttled_but_one_that_is_back_to_stay_is_told() {
        let mut throttle = Throttle::default();
        let mut admitted = Vec::new();
        for second in 0..3600 {
            if second <= 1500 && second % 50 == 0 {
                throttle.note_recovery();
            }
            admitted.extend(throttle.admit().map(|_| second));
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert_eq!(admitted, [0, 60, 300, 1260, 1560]);
    }
}
