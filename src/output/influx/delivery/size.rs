//! Fits the size of a batch to the link and the server. Sizes are in bytes, before gzip.

use std::time::Duration;

use tokio::time::Instant;

use crate::output::influx::answer::FailureKind;

const LARGEST: usize = 256 << 10;
const SMALLEST: usize = 1 << 10;
/// Twice as much would still be answered in time.
const QUICK: Duration = Duration::from_secs(12);
/// The server's limit may have been a passing one. To find it again costs one request.
const LIMIT_HOLDS: Duration = Duration::from_secs(20);
/// So many failures in a row, which take about ten seconds, may be chance.
const FIRST_PATIENCE: u32 = 5;

pub(super) struct BatchSize {
    bytes: usize,
    /// After a batch has proved too large, none grows before this.
    held_until: Option<Instant>,
    last_delivered: usize,
    /// How many failures without a clear cause pass before the size is blamed.
    patience: u32,
    trouble: Trouble,
}

/// What has happened since the last delivery.
#[derive(Default)]
struct Trouble {
    unclear_failures: u32,
    halvings: u32,
    has_raised_patience: bool,
}

impl Default for BatchSize {
    fn default() -> Self {
        Self {
            bytes: LARGEST,
            held_until: None,
            last_delivered: 0,
            patience: FIRST_PATIENCE,
            trouble: Trouble::default(),
        }
    }
}

impl BatchSize {
    pub fn bytes(&self) -> usize {
        self.bytes.clamp(SMALLEST, LARGEST)
    }

    /// It grows after a slow answer too, since a server may be slow whatever it is sent.
    pub fn note_delivered(&mut self, size: usize, took: Duration) {
        let growth = if took < QUICK { size } else { size / 8 };
        let trouble = std::mem::take(&mut self.trouble);
        self.last_delivered = size;
        let needed = trouble.unclear_failures.saturating_mul(2);
        self.patience = self.patience.min(needed).max(FIRST_PATIENCE);
        // An outage is seldom ended by the first halving, so the size was probably the cause.
        if trouble.halvings == 1 {
            self.held_until = Some(Instant::now() + LIMIT_HOLDS);
        }
        if self.held_until.is_none_or(|until| until <= Instant::now()) {
            self.bytes = self.bytes.max(size + growth);
        }
    }

    /// A link or a proxy has many ways to cut a long request short, so a failure that lasts counts too.
    pub fn note_failed(&mut self, size: usize, took: Duration, kind: FailureKind) {
        let size = size.min(self.bytes());
        let divisor = match kind {
            // A server that limits requests is better served by large ones.
            FailureKind::Busy => return,
            _ if took >= QUICK => 4,
            FailureKind::Other if self.bears_with(size) => return,
            FailureKind::Other => {
                self.trouble.halvings = self.trouble.halvings.saturating_add(1);
                2
            }
            FailureKind::CutShort => 2,
        };
        self.bytes = size / divisor;
    }

    /// Counts a failure without a clear cause. Returns whether the size is to stay.
    fn bears_with(&mut self, size: usize) -> bool {
        let trouble = &mut self.trouble;
        trouble.unclear_failures = trouble.unclear_failures.saturating_add(1);
        if trouble.unclear_failures <= self.patience {
            return true;
        }
        // As much has just been taken, so this may be a limit on requests that does not say so.
        let is_excused = size <= self.last_delivered && !trouble.has_raised_patience;
        if is_excused {
            (self.patience, trouble.has_raised_patience) = (self.patience.saturating_mul(2), true);
        }
        is_excused
    }

    pub fn note_too_large(&mut self, size: usize) {
        self.bytes = self.bytes().min(size / 2);
        self.held_until = Some(Instant::now() + LIMIT_HOLDS);
    }
}
