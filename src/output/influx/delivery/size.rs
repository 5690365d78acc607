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

pub(super) struct BatchSize {
    bytes: usize,
    /// After a batch has proved too large, none grows before this.
    held_until: Option<Instant>,
    /// Since the last delivery, for failures that lasted.
    halvings: u32,
}

impl Default for BatchSize {
    fn default() -> Self {
        Self { bytes: LARGEST, held_until: None, halvings: 0 }
    }
}

impl BatchSize {
    pub fn bytes(&self) -> usize {
        self.bytes.clamp(SMALLEST, LARGEST)
    }

    /// It grows after a slow answer too, since a server may be slow whatever it is sent.
    pub fn note_delivered(&mut self, size: usize, took: Duration) {
        let growth = if took < QUICK { size } else { size / 8 };
        // An outage is seldom ended by the first halving, so the size was probably the cause.
        if std::mem::take(&mut self.halvings) == 1 {
            self.held_until = Some(Instant::now() + LIMIT_HOLDS);
        }
        if self.held_until.is_none_or(|until| until <= Instant::now()) {
            self.bytes = self.bytes.max(size + growth);
        }
    }

    /// A link or a proxy has many ways to cut a long request short, so a failure that lasts counts too.
    pub fn note_failed(
        &mut self,
        size: usize,
        took: Duration,
        kind: FailureKind,
        has_lasted: bool,
    ) {
        let divisor = match kind {
            // A server that limits requests is better served by large ones.
            FailureKind::Busy => return,
            _ if took >= QUICK => 4,
            FailureKind::Other if !has_lasted => return,
            FailureKind::Other => {
                self.halvings = self.halvings.saturating_add(1);
                2
            }
            FailureKind::CutShort => 2,
        };
        self.bytes = size.min(self.bytes()) / divisor;
    }

    pub fn note_too_large(&mut self, size: usize) {
        self.bytes = self.bytes().min(size / 2);
        self.held_until = Some(Instant::now() + LIMIT_HOLDS);
    }
}
