//! Tells a broker that is gone from one that is slow, and both from one that discards.
//!
//! A ping travels behind all that was sent before it. So if it is answered and an older publish
//! still is not, neither the link nor an outage is the cause.

use std::time::Duration;

use tokio::time::Instant;

/// How long a publish is unanswered before a ping asks after it.
const DOUBT_AFTER: Duration = Duration::from_secs(1);
/// How long after a later ping's answer a broker is expected to acknowledge.
const GRACE: Duration = Duration::from_secs(1);
/// In bytes a second. A large packet is given the time that it would take on so poor a link.
const SLOWEST_LINK: u64 = 4000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Due {
    Ping,
    /// Nothing has been heard for this long.
    Gone(Duration),
    Discarded,
}

#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    None,
    Asked,
    PassedOver(Instant),
}

pub(super) struct Vigil {
    keep_alive: Duration,
    /// An acknowledgement may come as long as `keep_alive` after the pong.
    pub is_patient: bool,
    last_sent: Instant,
    last_heard: Instant,
    pinged_at: Option<Instant>,
    /// Since when the same publish has been the oldest without an answer.
    owed_since: Option<Instant>,
    doubt: Doubt,
}

impl Vigil {
    pub fn new(keep_alive: Duration, now: Instant) -> Self {
        Self {
            keep_alive,
            is_patient: false,
            last_sent: now,
            last_heard: now,
            pinged_at: None,
            owed_since: None,
            doubt: Doubt::None,
        }
    }

    pub fn awaits_pong(&self) -> bool {
        self.pinged_at.is_some()
    }

    /// More would only have to be sent again.
    pub fn suspects_discarding(&self) -> bool {
        matches!(self.doubt, Doubt::PassedOver(_))
    }

    /// Whether an acknowledgement that comes now would have been missed without patience.
    pub fn is_overdue(&self, now: Instant) -> bool {
        matches!(self.doubt, Doubt::PassedOver(at) if now >= at + GRACE)
    }

    pub fn note_publish(&mut self, now: Instant) {
        self.last_sent = now;
    }

    pub fn note_ping(&mut self, now: Instant) {
        (self.last_sent, self.pinged_at) = (now, Some(now));
        if self.owed_since.is_some() && self.doubt == Doubt::None {
            self.doubt = Doubt::Asked;
        }
    }

    pub fn note_heard(&mut self, now: Instant) {
        self.last_heard = now;
    }

    pub fn note_pong(&mut self, now: Instant) {
        if self.pinged_at.take().is_some() && self.doubt == Doubt::Asked {
            self.doubt = Doubt::PassedOver(now);
        }
    }

    /// The oldest publish is answered, or no longer waited for.
    pub fn note_progress(&mut self) {
        (self.owed_since, self.doubt) = (None, Doubt::None);
    }

    /// What is due next, and when, given the bytes that must cross before the next answer can come.
    pub fn next(&mut self, awaited: Option<usize>, now: Instant) -> (Instant, Due) {
        self.owed_since = awaited.map(|_| self.owed_since.unwrap_or(now));
        if let Some(pinged_at) = self.pinged_at {
            let transit = Duration::from_secs(awaited.unwrap_or(0) as u64 / SLOWEST_LINK);
            let patience = self.keep_alive + transit;
            let since = pinged_at.min(self.owed_since.unwrap_or(pinged_at)).max(self.last_heard);
            return (since + patience, Due::Gone(patience));
        }
        let ping_at = self.last_sent + self.keep_alive / 2;
        let grace = if self.is_patient { self.keep_alive } else { GRACE };
        match (self.doubt, self.owed_since) {
            (Doubt::PassedOver(at), _) if at + grace <= ping_at => (at + grace, Due::Discarded),
            (Doubt::None, Some(since)) => {
                (ping_at.min(since + DOUBT_AFTER.min(self.keep_alive / 2)), Due::Ping)
            }
            _ => (ping_at, Due::Ping),
        }
    }
}
