//! The shapes of lines that the database refuses. Such lines are kept out of the others' requests,
//! and a few are sent alone as a trial: to find each by halving would hold up all the rest.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::batch::{Batch, Index};
use super::shape::Shape;

/// So many refusals in a row may be chance, and are followed by a trial at once.
const CHANCE_REFUSALS: u32 = 2;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const MOST_SUSPECTS: usize = 1 << 14;

#[derive(Default)]
pub(super) struct Suspects(HashMap<Key, Suspect>);

/// Old lines are judged apart from new ones, since InfluxDB fixes a field's type for a span of time.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    shape: Shape,
    is_retry: bool,
}

impl Key {
    fn of(batch: &Batch, line: Index) -> Self {
        Self { shape: batch.shape(line), is_retry: batch.is_retry(line) }
    }
}

struct Suspect {
    refused_at: Instant,
    /// In a row.
    refusals: u32,
}

impl Suspect {
    fn pause(&self) -> Duration {
        match self.refusals.checked_sub(CHANCE_REFUSALS + 1) {
            Some(doublings) => LONGEST_PAUSE.min(FIRST_PAUSE * 2u32.saturating_pow(doublings)),
            None => Duration::ZERO,
        }
    }
}

impl Suspects {
    pub fn include(&self, batch: &Batch, line: Index) -> bool {
        !self.0.is_empty() && self.0.contains_key(&Key::of(batch, line))
    }

    pub fn note_refused(&mut self, batch: &Batch, line: Index) {
        if self.0.len() >= MOST_SUSPECTS {
            self.clear();
        }
        let (key, refused_at) = (Key::of(batch, line), Instant::now());
        let refusals = self.0.get(&key).map_or(1, |known| known.refusals.saturating_add(1));
        self.0.insert(key, Suspect { refused_at, refusals });
        self.0.entry(Key { is_retry: true, ..key }).or_insert(Suspect { refused_at, refusals });
    }

    /// After a trial that succeeded. Returns whether that ends a lasting refusal of new lines.
    pub fn note_accepted(&mut self, batch: &Batch, line: Index) -> bool {
        let shape = batch.shape(line);
        self.0.remove(&Key { shape, is_retry: true });
        let cleared = self.0.remove(&Key { shape, is_retry: false });
        cleared.is_some_and(|suspect| suspect.pause() == LONGEST_PAUSE)
    }

    /// An open line of the shape that has gone longest without a trial.
    pub fn next_trial(&self, batch: &Batch) -> Option<Index> {
        let mut due = Vec::new();
        for line in batch.open_lines() {
            let Some(suspect) = self.0.get(&Key::of(batch, line)) else { continue };
            if batch.is_retry(line) {
                // The queue paces these. They come in the same order in each round, so they draw lots.
                due.push((suspect.refused_at, fastrand::u32(..), line));
            } else if suspect.refused_at.elapsed() >= suspect.pause() {
                due.push((suspect.refused_at, 0, line));
            }
        }
        due.into_iter().min().map(|(.., line)| line)
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
