//! Keeps a fault that lasts or flaps to a few log lines and a count.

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
}

impl Throttle {
    pub fn has_admitted(&self) -> bool {
        self.quiet_until.is_some()
    }

    /// If the message may be logged now: how many were held back since the last one.
    pub fn admit(&mut self) -> Option<u64> {
        let now = Instant::now();
        match self.quiet_until {
            Some(until) if now < until => {
                self.held_back += 1;
                return None;
            }
            Some(until) if now < until + self.pause => {
                self.pause = LONGEST_PAUSE.min(self.pause * 4)
            }
            _ => self.pause = FIRST_PAUSE,
        }
        self.quiet_until = Some(now + self.pause);
        Some(std::mem::take(&mut self.held_back))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
}
