//! The facts of an attempt, and the one place where they become its verdict.

use crate::control::messages::Verdict;
use crate::document::Mistake;

/// What is known of the last write that left.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Sent {
    Nothing,
    /// The device acknowledged it, or showed its effect.
    Received,
    /// It may have been carried out all the same.
    Unacknowledged {
        cause: String,
    },
    /// Not acknowledged, and a network, a gateway or the device itself may still be holding it.
    InTransit {
        cause: String,
    },
}

impl Sent {
    /// What to add to the reason when the write's effect has not been seen.
    pub fn remark(&self) -> String {
        match self {
            Self::Nothing => String::new(),
            Self::Received => "; the write was acknowledged, so it may still apply".into(),
            Self::Unacknowledged { cause } => format!("; the write was not acknowledged ({cause})"),
            Self::InTransit { cause } => {
                format!("; the write was not acknowledged ({cause}), and may still be on its way")
            }
        }
    }
}

/// What a fresh reading showed.
#[derive(Debug, PartialEq)]
pub(super) enum Observed {
    Expected,
    /// With the state that the device is in.
    Other(String),
    /// With the cause.
    Unreadable(String),
}

/// Why an attempt ended early, with the words for its record.
#[derive(Debug)]
pub(super) enum Stop {
    /// The order itself is at fault, whatever the device's state.
    Mistake(String),
    /// The state of the device or the gateway did not allow the next step.
    Blocked(String),
    /// The device was read, and did not show what it should.
    NotShown(String),
    /// The effect of the last write could not be read.
    NotObserved(String),
}

pub(super) type Attempted<T = ()> = Result<T, Stop>;

impl Stop {
    pub fn reason(&self) -> &str {
        let (Self::Mistake(reason)
        | Self::Blocked(reason)
        | Self::NotShown(reason)
        | Self::NotObserved(reason)) = self;
        reason
    }
}

impl From<Mistake> for Stop {
    fn from(mistake: Mistake) -> Self {
        Self::Mistake(mistake.one_line())
    }
}

pub(super) fn verdict(sent: &Sent, stop: Option<&Stop>, dry_run: bool) -> Verdict {
    match (sent, stop) {
        (_, None) if dry_run => Verdict::Possible,
        (_, None) => Verdict::Confirmed,
        (Sent::Nothing, _) => Verdict::Refused,
        (Sent::InTransit { .. }, _) | (_, Some(Stop::NotObserved(_))) => Verdict::Unknown,
        (_, Some(Stop::NotShown(_))) | (Sent::Received, _) => Verdict::Failed,
        (Sent::Unacknowledged { .. }, _) => Verdict::Unknown,
    }
}
