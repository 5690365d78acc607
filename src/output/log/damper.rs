//! Turns a state that flaps into a few lines and a count, without losing where it ends up.

use std::time::Duration;

use tokio::time::Instant;

use super::line::Line;
use crate::model::{brief, counted};

/// Changes that are each logged before they count as flapping.
const BURST: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// A state that was held back is logged once it has stood this long.
const SETTLED_AFTER: Duration = Duration::from_secs(8);
/// After this long without a change, each is logged again.
const CALM_AFTER: Duration = Duration::from_secs(60);

pub(super) struct Damper {
    /// The line of the last change, if that was not logged.
    held: Option<Line>,
    held_changes: usize,
    last_change: Instant,
    recent_changes: u32,
    last_line: Instant,
    pause: Duration,
}

impl Default for Damper {
    fn default() -> Self {
        let now = Instant::now();
        Self {
            held: None,
            held_changes: 0,
            last_change: now,
            recent_changes: 0,
            last_line: now,
            pause: FIRST_PAUSE,
        }
    }
}

impl Damper {
    /// Gives the line of a change back if it is to be logged now.
    pub fn change(&mut self, line: Line) -> Option<Line> {
        let now = Instant::now();
        if now - std::mem::replace(&mut self.last_change, now) >= CALM_AFTER {
            *self = Self::default();
        }
        self.recent_changes = self.recent_changes.saturating_add(1);
        if self.recent_changes > BURST {
            self.held = Some(line);
            self.held_changes += 1;
            return None;
        }
        self.last_line = now;
        if self.recent_changes == BURST {
            return Some(
                line.with_note("; it keeps changing, so further changes are only counted"),
            );
        }
        Some(line)
    }

    /// The present state with a count, once the flapping has ended or gone on for a while.
    pub fn catch_up(&mut self) -> Option<Line> {
        if self.held.is_some() && self.last_line.elapsed() >= self.pause {
            self.pause = LONGEST_PAUSE.min(self.pause * 4);
        } else if self.last_change.elapsed() < SETTLED_AFTER {
            return None;
        }
        self.release()
    }

    /// The present state with a count, if the log does not have it yet.
    pub fn release(&mut self) -> Option<Line> {
        let line = self.held.take()?;
        let changes = counted(std::mem::take(&mut self.held_changes), "change");
        let span = brief(std::mem::replace(&mut self.last_line, Instant::now()).elapsed());
        Some(line.with_note(&format!("; {changes} in the last {span}")))
    }
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;
    use crate::model::Device;

    fn line(state: bool) -> Line {
        Line::of(&Device::named("d"), Level::INFO, state.to_string())
    }

    #[tokio::test(start_paused = true)]
    async fn an_hour_of_flapping_is_ten_lines_and_ends_on_the_true_state() {
        let (mut damper, mut lines) = (Damper::default(), Vec::new());
        for second in 0..3700 {
            if second < 3600 {
                lines.extend(damper.change(line(second % 2 == 0)));
            }
            lines.extend(damper.catch_up());
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert_eq!(lines.len(), 10, "{lines:?}");
        assert_eq!(lines[6].text, "false; 60 changes in the last 60 s");
        assert!(lines[9].text.starts_with("false"));
        assert_eq!(damper.change(line(true)), Some(line(true)));
    }

    #[tokio::test(start_paused = true)]
    async fn the_final_state_is_due_within_10_seconds_of_settling() {
        let mut damper = Damper::default();
        let logged = (0..9).filter_map(|change| damper.change(line(change % 2 == 0)));
        assert!(logged.last().unwrap().text.starts_with("false"));
        assert_eq!(damper.catch_up(), None);
        tokio::time::advance(Duration::from_secs(10)).await;
        assert_eq!(damper.catch_up().unwrap().text, "true; 3 changes in the last 10 s");
        assert_eq!(damper.release(), None);
    }
}
