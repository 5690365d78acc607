//! An entry that the store refuses is published at once, and comes again once it is stored.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::model::{Body, Update};

const MOST_REMEMBERED: usize = 1024;

/// The last entries that an output has taken. Either copy of an entry may reach it first.
#[derive(Default)]
pub(crate) struct Repeats {
    stored: VecDeque<Arc<Update>>,
    unstored: VecDeque<Arc<Update>>,
}

impl Repeats {
    /// Says whether the other copy of this entry was taken. If not, this one counts as taken.
    pub fn is_repeat(&mut self, update: &Arc<Update>) -> bool {
        let (own, others) = match &update.body {
            Body::Entry(entry) if entry.seq.is_some() => (&mut self.stored, &self.unstored),
            Body::Entry(_) => (&mut self.unstored, &self.stored),
            _ => return false,
        };
        if others.iter().any(|taken| taken.is_same_entry(update)) {
            return true;
        }
        if own.len() == MOST_REMEMBERED {
            own.pop_front();
        }
        own.push_back(Arc::clone(update));
        false
    }

    /// The output has lost this unstored entry, and so wants its stored copy.
    pub fn forget(&mut self, update: &Arc<Update>) {
        self.unstored.retain(|taken| !Arc::ptr_eq(taken, update));
    }
}
