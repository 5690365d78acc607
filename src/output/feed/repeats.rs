//! Hands over only the first copy of an entry that was published before the store took it.

use std::sync::Arc;

use crate::model::{Seq, Update};
use crate::store::Repeats;

pub(super) struct RepeatFilter {
    repeats: Repeats,
    /// The newest stored copy that was left out, which still needs its receipt.
    skipped: Option<Seq>,
    note_entry: Box<dyn Fn(Seq) + Send>,
}

impl RepeatFilter {
    pub fn new(note_entry: Box<dyn Fn(Seq) + Send>) -> Self {
        Self { repeats: Repeats::default(), skipped: None, note_entry }
    }

    pub fn apply(&mut self, batch: &mut Vec<Arc<Update>>) {
        batch.retain(|update| {
            let is_repeat = self.repeats.is_repeat(update);
            if is_repeat {
                self.skipped = self.skipped.max(update.seq());
            }
            !is_repeat
        });
    }

    /// For when the output has taken the rest of the batch.
    pub fn report(&mut self) {
        if let Some(seq) = self.skipped.take() {
            (self.note_entry)(seq);
        }
    }
}
