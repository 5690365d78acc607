//! Throttles the log's lines by their cause, whatever numbers the server has put into it.

use crate::throttle::Throttles;

const MOST_CAUSES: usize = 16;

#[derive(Default)]
pub(super) struct Complaints(Throttles<MOST_CAUSES>);

impl Complaints {
    /// Writing works again, which must not stay the log's last word if a failure returns.
    pub fn note_recovery(&mut self) {
        self.0.note_recovery();
    }

    /// If the cause may be logged now: words for how often it has been held back.
    pub fn admit(&mut self, cause: &str) -> Option<String> {
        // A server may quote the line, and then the numbers differ each time.
        let (status, remark) = cause.split_once(':').unwrap_or((cause, ""));
        let cause = status.to_owned() + &remark.replace(|c: char| c.is_ascii_digit(), "");
        Some(match self.0.admit(&cause)? {
            0 => String::new(),
            held_back => format!(" (and {held_back} more like it)"),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_failure_that_returns_after_a_long_outage_is_logged_within_a_minute() {
        let mut complaints = Complaints::default();
        for (minutes, expected) in [(30, 4), (2, 1)] {
            let mut logged = 0;
            for _ in 0..minutes {
                logged += complaints.admit("no answer").iter().count();
                tokio::time::advance(Duration::from_secs(60)).await;
            }
            assert_eq!(logged, expected);
            complaints.note_recovery();
        }
    }
}
