//! Fits the size of a batch to the link and the server. Sizes are in bytes, before gzip.

use std::time::Duration;

const LARGEST: usize = 256 << 10;
const SMALLEST: usize = 1 << 10;
/// Twice as much would still be answered in time.
const QUICK: Duration = Duration::from_secs(12);

pub(super) struct BatchSize {
    bytes: usize,
    /// What the server takes. Unlike the link's speed, that does not change.
    ceiling: usize,
}

impl Default for BatchSize {
    fn default() -> Self {
        Self { bytes: LARGEST, ceiling: LARGEST }
    }
}

impl BatchSize {
    pub fn bytes(&self) -> usize {
        self.bytes.clamp(SMALLEST, self.ceiling)
    }

    /// It grows after a slow answer too, since a server may be slow whatever it is sent.
    pub fn note_delivered(&mut self, size: usize, took: Duration) {
        let growth = if took < QUICK { size } else { size / 8 };
        self.bytes = self.bytes.max(size + growth);
    }

    /// A link or a proxy has many ways to cut a long request short, so any failure counts.
    pub fn note_failed(&mut self, size: usize, took: Duration) {
        self.bytes = size.min(self.bytes()) / if took < QUICK { 2 } else { 4 };
    }

    pub fn note_too_large(&mut self, size: usize) {
        self.ceiling = (size / 2).clamp(SMALLEST, self.ceiling);
    }
}
