//! What a device offers to the scheduler.

use std::time::Duration;

use tokio::time::Instant;

/// Names a job for as long as its station lives. It is never given to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct JobId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// A write, and the reads around it.
    Urgent,
    Live,
    Background,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BusTime {
    /// What a whole round will take.
    pub round: Duration,
    /// What the next request may take.
    pub request: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    /// `None` asks for a probe.
    pub job: Option<JobId>,
    pub rank: Rank,
    pub due: Instant,
    pub interval: Duration,
    pub last_began: Instant,
    pub takes: BusTime,
    /// A device's state or an event hangs on it, so it should not wait for a better moment.
    pub eager: bool,
}
