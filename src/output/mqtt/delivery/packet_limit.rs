//! Finds out how large a packet the broker takes.
//!
//! In MQTT 3.1.1 a broker can only hang up on a packet that is too large, and that packet would
//! hold up the queue for ever.

use tracing::warn;

use crate::output::mqtt::settings::LEAST_PACKET_SIZE;
use crate::output::size::Size;

/// So many hang-ups in a row, and none of the suspected size acknowledged, are no coincidence.
const PROOF: u32 = 3;

pub(super) struct PacketLimit {
    /// Records are split to fit this.
    pub bytes: usize,
    /// The least size known to be refused although it cannot be split.
    hopeless: usize,
    largest_taken: usize,
    suspect: usize,
    hang_ups: u32,
}

impl PacketLimit {
    pub fn new(limit: Size) -> Self {
        let bytes = limit.0 as usize;
        Self { bytes, hopeless: usize::MAX, largest_taken: 0, suspect: usize::MAX, hang_ups: 0 }
    }

    pub fn is_hopeless(&self, size: usize) -> bool {
        size >= self.hopeless
    }

    pub fn note_taken(&mut self, size: usize) {
        self.largest_taken = self.largest_taken.max(size);
        if size >= self.suspect {
            (self.suspect, self.hang_ups) = (usize::MAX, 0);
        }
    }

    /// The broker closed the connection, and this was the largest packet in flight.
    pub fn note_hang_up(&mut self, size: usize) {
        let harmless = self.largest_taken.max(LEAST_PACKET_SIZE.0 as usize);
        if size <= harmless {
            return;
        }
        (self.suspect, self.hang_ups) = (self.suspect.min(size), self.hang_ups + 1);
        if self.hang_ups < PROOF {
            return;
        }
        let refused = self.suspect;
        (self.suspect, self.hang_ups) = (usize::MAX, 0);
        if refused > self.bytes {
            self.hopeless = refused;
            return;
        }
        self.bytes = harmless.max(refused / 2);
        warn!(
            "the MQTT broker hangs up on packets of {}, so records are now split at {}; set `max_packet_size` to the broker's limit",
            Size(refused as u64),
            Size(self.bytes as u64)
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outages_between_deliveries_prove_nothing() {
        let mut limit = PacketLimit::new(Size(1_000_000));
        for size in 2000..2100 {
            limit.note_hang_up(size);
            limit.note_hang_up(size);
            limit.note_taken(size);
        }
        assert_eq!(limit.bytes, 1_000_000);
    }

    #[test]
    fn a_packet_is_given_up_only_after_splitting_has_not_helped() {
        let mut limit = PacketLimit::new(Size(1_000_000));
        (0..PROOF).for_each(|_| limit.note_hang_up(50_000));
        assert_eq!((limit.bytes, limit.is_hopeless(50_000)), (25_000, false));
        (0..PROOF).for_each(|_| limit.note_hang_up(50_000));
        assert_eq!([49_999, 50_000].map(|size| limit.is_hopeless(size)), [false, true]);
    }
}
