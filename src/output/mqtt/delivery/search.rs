//! Narrows the window after a hang-up, until the packet that causes it is alone in flight.

/// A broker works in order, so the cause is mostly among the first that it left unanswered.
const SINGLY: usize = 8;
/// But answers are lost with the connection. Each further hang-up narrows by this factor.
const NARROWING: usize = 8;

#[derive(Default)]
pub(super) struct Search {
    /// How many were in flight at the hang-up, and how many have been answered since.
    suspects: usize,
    cleared: usize,
}

impl Search {
    pub fn note_hang_up(&mut self, unanswered: usize) {
        *self = Self { suspects: unanswered.max(SINGLY), cleared: 0 };
    }

    pub fn note_answered(&mut self) {
        self.cleared = self.cleared.saturating_add(1);
    }

    /// How many packets may be in flight.
    pub fn width(&self) -> usize {
        // The gateway's status goes before the suspects.
        if self.suspects == 0 || self.cleared > self.suspects {
            usize::MAX
        } else if self.cleared <= SINGLY {
            1
        } else {
            self.suspects / NARROWING
        }
    }
}
