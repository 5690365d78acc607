//! Replies that answer no request of ours, and how long to listen for a rival to our own.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::model::Unit;

/// A second master counts as gone when none of its replies has been seen for this long.
const MEMORY: Duration = Duration::from_secs(120);
/// One such reply may be a mishap, and listening for rivals costs bus time.
const SUSPICION: Duration = Duration::from_secs(15);
/// These listen for the whole timeout, to learn how long the unit takes.
const MEASURED_EXCHANGES: u8 = 8;
const MARGIN: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct SecondMaster {
    units: BTreeMap<Unit, SharedUnit>,
    /// A unit that has sent such a reply, until the operator is told.
    pub unreported: Option<Unit>,
}

struct SharedUnit {
    last_seen: Instant,
    listen_until: Instant,
    exchanges: u8,
    /// Our own reply is never earlier than the first one.
    slowest_first: Duration,
    /// It is the second, if the other master is always just ahead of us.
    quickest_second: Duration,
}

/// From the end of a request to the start of the replies that could answer it.
#[derive(Clone, Copy)]
pub(super) struct ReplyTimes {
    pub first: Duration,
    pub second: Option<Duration>,
}

impl SecondMaster {
    pub fn note_unasked_reply(&mut self, unit: Unit, now: Instant) {
        self.units.retain(|_, shared| now < shared.last_seen + MEMORY);
        let unmeasured = SharedUnit {
            last_seen: now,
            listen_until: now + SUSPICION,
            exchanges: 0,
            slowest_first: Duration::ZERO,
            quickest_second: Duration::MAX,
        };
        let seen_again = |shared: &mut SharedUnit| {
            (shared.last_seen, shared.listen_until) = (now, now + MEMORY);
        };
        self.units.entry(unit).and_modify(seen_again).or_insert(unmeasured);
        self.unreported = Some(unit);
    }

    /// How long a rival may take to begin after a reply. `None` if no other master asks this unit.
    pub fn rival_wait(&self, unit: Unit, timeout: Duration, now: Instant) -> Option<Duration> {
        let shared = self.units.get(&unit).filter(|shared| now < shared.listen_until)?;
        if shared.exchanges < MEASURED_EXCHANGES {
            return Some(timeout);
        }
        Some(timeout.min(2 * shared.slowest_first.max(shared.quickest_second) + MARGIN))
    }

    pub fn note_times(&mut self, unit: Unit, times: ReplyTimes, now: Instant) {
        let shared = self.units.get_mut(&unit).filter(|shared| now < shared.listen_until);
        let Some(shared) = shared else { return };
        // It fades, so that one slow reply does not hold the bus up for ever.
        shared.slowest_first = times.first.max(shared.slowest_first * 255 / 256);
        if shared.exchanges < MEASURED_EXCHANGES {
            shared.exchanges += 1;
            shared.quickest_second =
                shared.quickest_second.min(times.second.unwrap_or(times.first));
        }
    }
}
