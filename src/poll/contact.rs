//! Whether a device answers.

use std::time::Duration;

use tokio::time::Instant;

const FIRST_PROBE_PAUSE: Duration = Duration::from_secs(1);
/// Short enough that a unit which returns is polled again within 15 s, on a busy line too.
const LONGEST_PROBE_PAUSE: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Contact {
    /// Has not answered since the start.
    Unknown {
        failures: u8,
        since: Instant,
    },
    Online,
    /// Has answered before, but not the last requests.
    Doubtful {
        failures: u8,
        since: Instant,
    },
    Offline {
        probe_at: Instant,
        pause: Duration,
    },
}

impl Contact {
    /// A unit never heard is given up on sooner, so that many dead ones do not hold up the start,
    /// unless there is a reason to be `patient`: someone waits for it, or it may have meant its silence.
    pub fn after_failure(self, patient: bool, now: Instant) -> Self {
        match self {
            Self::Unknown { failures, .. } if failures < 1 + u8::from(patient) => {
                Self::Unknown { failures: failures + 1, since: now }
            }
            Self::Online => Self::Doubtful { failures: 1, since: now },
            Self::Doubtful { failures: 1, .. } => Self::Doubtful { failures: 2, since: now },
            Self::Offline { pause, .. } => {
                Self::offline(LONGEST_PROBE_PAUSE.min(FIRST_PROBE_PAUSE.max(pause * 2)), now)
            }
            Self::Unknown { .. } | Self::Doubtful { .. } => Self::offline(FIRST_PROBE_PAUSE, now),
        }
    }

    pub fn offline(pause: Duration, now: Instant) -> Self {
        Self::Offline { probe_at: now + pause, pause }
    }

    pub fn is_offline(self) -> bool {
        matches!(self, Self::Offline { .. })
    }

    /// The outputs have been told that it is online.
    pub fn counts_as_online(self) -> bool {
        matches!(self, Self::Online | Self::Doubtful { .. })
    }
}
