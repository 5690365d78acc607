//! What a network does to datagrams, beyond losing them: it copies them, and lets them overtake.

use super::{Line, Transport};
use crate::simulation::timeline::{Millis, Timeline};

/// No gateway can call a write back, so one that is held for longer is left out.
const LONGEST_WRITE_DELAY: Millis = 50;
/// A copy of a write comes before the unit has answered the first.
const LATEST_WRITE_COPY: Millis = 2;

impl Line {
    /// For each copy that arrives, how much later than usual it does.
    pub(super) fn delays(&self, is_write: bool, time: &mut Timeline) -> Vec<Millis> {
        if self.kind.transport != Transport::Udp {
            return vec![0];
        }
        if time.now < self.held_until {
            time.note(format_args!("a datagram is lost in the outage"));
            return Vec::new();
        }
        // Such a server cannot keep its own replies apart unless they stay in order.
        let rate = if self.kind.follows_newest { 0.0 } else { self.fault_rate };
        let longest = time.dice.choice([20, 2 * self.timeout, 15 * self.timeout]).unwrap();
        let mut delays = vec![0];
        if time.fault(rate, "a datagram is delayed") {
            delays[0] = time.dice.u64(..=if is_write { LONGEST_WRITE_DELAY } else { longest });
        }
        while time.fault(if is_write { 4.0 * rate } else { rate }, "a datagram is copied") {
            let after = time.dice.u64(..=if is_write { LATEST_WRITE_COPY } else { longest });
            delays.push(delays[0] + after);
        }
        delays
    }
}
