//! Turns a state that flaps into a few lines and a count, without losing where it ends up.

use std::time::Duration;

use tokio::time::Instant;

use crate::model::{brief, counted};

/// Changes that are each logged before they count as flapping.
const BURST: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// A state that has stood this long has stopped flapping.
const SETTLED_AFTER: Duration = Duration::from_secs(60);

pub(super) struct Damper<T> {
    state: Option<T>,
    last_change: Instant,
    recent_changes: u32,
    held_back: usize,
    last_line: Instant,
    pause: Duration,
}

impl<T> Default for Damper<T> {
    fn default() -> Self {
        let now = Instant::now();
        Self {
            state: None,
            last_change: now,
            recent_changes: 0,
            held_back: 0,
            last_line: now,
            pause: FIRST_PAUSE,
        }
    }
}

impl<T: Clone> Damper<T> {
    pub fn state(&self) -> Option<&T> {
        self.state.as_ref()
    }

    /// If the change is to be logged: what to add to its line.
    pub fn change(&mut self, state: T) -> Option<&'static str> {
        let now = Instant::now();
        if now - std::mem::replace(&mut self.last_change, now) >= SETTLED_AFTER {
            (self.recent_changes, self.pause) = (0, FIRST_PAUSE);
        }
        self.state = Some(state);
        self.recent_changes = self.recent_changes.saturating_add(1);
        if self.recent_changes > BURST {
            self.held_back += 1;
            return None;
        }
        self.last_line = now;
        Some(if self.recent_changes == BURST {
            "; it keeps changing, so further changes are only counted"
        } else {
            ""
        })
    }

    /// The present state with a note, once the flapping has ended or gone on for a while.
    pub fn catch_up(&mut self) -> Option<(T, String)> {
        if self.held_back == 0
            || (self.last_line.elapsed() < self.pause && self.last_change.elapsed() < SETTLED_AFTER)
        {
            return None;
        }
        let note = format!(
            "; {} in the last {}",
            counted(std::mem::take(&mut self.held_back), "change"),
            brief(self.last_line.elapsed())
        );
        (self.last_line, self.pause) = (Instant::now(), LONGEST_PAUSE.min(self.pause * 4));
        Some((self.state.clone()?, note))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_hour_of_flapping_is_ten_lines_and_ends_on_the_true_state() {
        let (mut damper, mut lines) = (Damper::default(), Vec::new());
        for second in 0..3700 {
            let state = second % 2 == 0;
            if second < 3600 {
                lines.extend(damper.change(state).map(|note| (state, note.to_owned())));
            }
            lines.extend(damper.catch_up());
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert_eq!(lines.len(), 10, "{lines:?}");
        assert_eq!(lines[6], (false, "; 60 changes in the last 60 s".into()));
        assert!(!lines[9].0);
        assert_eq!(damper.change(true), Some(""));
    }
}
