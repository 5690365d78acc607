//! What a request costs in bus time.

use std::time::Duration;

use crate::protocol::Request;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Cost {
    pub per_byte: Duration,
    /// Silence and framing bytes, both ways.
    pub overhead: Duration,
    /// The unit's own, from the end of a request to the start of its reply.
    pub response_time: Duration,
}

impl Cost {
    /// On an RTU line, where each frame adds an address and a checksum.
    pub fn rtu(per_byte: Duration, silence: Duration, response_time: Duration) -> Self {
        Self { per_byte, overhead: silence + per_byte * 6, response_time }
    }

    /// On an ASCII line, where a byte is two characters, and each frame adds seven.
    pub fn ascii(per_character: Duration, silence: Duration, response_time: Duration) -> Self {
        Self { per_byte: per_character * 2, overhead: silence + per_character * 14, response_time }
    }

    /// On 100 Mbit/s Ethernet, where nearly all of the cost is the round trip.
    pub fn tcp(response_time: Duration) -> Self {
        Self {
            per_byte: Duration::from_nanos(80),
            overhead: Duration::from_micros(100),
            response_time,
        }
    }

    /// Equal for costs that lead to the same plans: once a request costs more than any frame's
    /// bytes do, a slower unit changes nothing.
    pub fn as_planned(self) -> Duration {
        self.response_time.min(self.per_byte * 512)
    }

    pub fn of(self, request: &Request) -> Duration {
        Duration::from_nanos(self.nanos(request.len() + request.reply_len()))
    }

    /// For a request and its reply of this many bytes together, without framing.
    pub(super) fn nanos(self, bytes: usize) -> u64 {
        (self.overhead + self.response_time).as_nanos() as u64
            + self.per_byte.as_nanos() as u64 * bytes as u64
    }
}
