//! Modbus requests and replies, without any I/O: what `plan`, `poll` and `link` say to each other.

mod failure;
mod guard;
mod identity;
mod quirks;
mod request;

use std::time::Duration;

pub(crate) use failure::Failure;
pub(crate) use guard::{LateReplyGuard, Origin};
pub(crate) use identity::{DeviceIdPage, Identity};
pub(crate) use quirks::{Quirk, Quirks};
pub(crate) use request::{Reply, Request};

use crate::model::Unit;

/// How to talk to one unit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Peer {
    pub unit: Unit,
    /// From the end of a request to the first byte of its reply.
    pub timeout: Duration,
    /// After this long, a reply that never came is no longer expected.
    pub late_reply_window: Duration,
    /// Before each request to this unit, if that is longer than the line's own.
    pub silence: Duration,
    pub crc: CrcOrder,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum CrcOrder {
    #[default]
    Standard,
    SwappedInReplies,
    Swapped,
}

impl Peer {
    pub const USUAL_TIMEOUT: Duration = Duration::from_millis(500);
    pub const USUAL_LATE_TIMEOUTS: u32 = 10;

    pub fn new(unit: Unit, timeout: Duration) -> Self {
        let late_reply_window = timeout * Self::USUAL_LATE_TIMEOUTS;
        Self { unit, timeout, late_reply_window, silence: Duration::ZERO, crc: CrcOrder::Standard }
    }
}

/// One request to one unit.
#[derive(Clone, Copy)]
pub(crate) struct Transaction<'a> {
    pub peer: &'a Peer,
    pub request: &'a Request,
    /// Its values are not used, so any reply will do that could be its own.
    pub is_probe: bool,
}

/// What came of one request.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Exchange {
    pub result: Result<Reply, Failure>,
    /// From the end of the request to the start of the reply, where that could be measured.
    pub response_time: Option<Duration>,
}

impl From<Failure> for Exchange {
    fn from(failure: Failure) -> Self {
        Self { result: Err(failure), response_time: None }
    }
}

/// `01 03 00 02`
pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ")
}
