//! Narrows the window after a hang-up, until the packet that causes it is alone in flight.

use std::time::Duration;

use tokio::time::Instant;

/// A broker works in order, so the cause is mostly among the first that it left unanswered.
const SINGLY: usize = 8;
/// But answers are lost with the connection. Each further hang-up narrows by this factor.
const NARROWING: usize = 8;
/// Hang-ups that are further apart need not have the same cause.
const RELATED_WITHIN: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Search {
    /// How many were in flight at the hang-up, and how many have been answered since.
    suspects: usize,
    cleared: usize,
    /// When that was, unless its cause is known.
    unexplained_at: Option<Instant>,
    /// How many searches in a row have cleared all their suspects, only to meet another hang-up.
    in_vain: u32,
}

impl Search {
    /// Another refused topic is often next, so a few still go singly.
    pub fn note_found(&mut self) {
        *self = Self { suspects: SINGLY, ..Self::default() };
    }

    /// If the search that this ends was in vain, returns how many in a row have been.
    pub fn note_hang_up(&mut self, unanswered: usize, now: Instant) -> Option<u32> {
        let is_related = self.unexplained_at.is_some_and(|at| now < at + RELATED_WITHIN);
        let was_in_vain = is_related && self.is_over();
        let in_vain = if is_related { self.in_vain + u32::from(was_in_vain) } else { 0 };
        let suspects = unanswered.max(SINGLY);
        *self = Self { suspects, cleared: 0, unexplained_at: Some(now), in_vain };
        was_in_vain.then_some(in_vain)
    }

    pub fn note_answered(&mut self) {
        self.cleared = self.cleared.saturating_add(1);
    }

    /// How many packets may be in flight.
    pub fn width(&self) -> usize {
        if self.is_over() {
            usize::MAX
        } else if self.cleared <= SINGLY {
            1
        } else {
            self.suspects / NARROWING
        }
    }

    fn is_over(&self) -> bool {
        // The gateway's status goes before the suspects.
        self.suspects == 0 || self.cleared > self.suspects
    }
}
