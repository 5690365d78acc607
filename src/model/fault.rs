//! Why a point has no value.

use std::fmt;
use std::sync::Arc;

/// The code in a Modbus exception reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Exception(pub u8);

impl Exception {
    pub const ILLEGAL_FUNCTION: Self = Self(1);
    pub const ILLEGAL_VALUE: Self = Self(3);

    /// The unit asks for patience, and says nothing of the request itself.
    pub fn is_busy(self) -> bool {
        matches!(self.0, 5 | 6)
    }

    /// A gateway answered in place of a unit that it cannot reach.
    pub fn is_from_gateway(self) -> bool {
        matches!(self.0, 0x0A | 0x0B)
    }
}

impl fmt::Display for Exception {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match self.0 {
            1 => "illegal function",
            2 => "illegal address",
            3 => "illegal value",
            4 => "device failure",
            5 => "still working",
            6 => "busy",
            8 => "memory parity error",
            0x0A => "the gateway has no path to the unit",
            0x0B => "the unit does not answer the gateway",
            _ => "unknown cause",
        };
        write!(f, "{meaning} (exception {:02X})", self.0)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Fault {
    /// The register holds one of the profile's `invalid` patterns.
    NoReading,
    /// A date of all zeros.
    NotRecorded,
    UnknownCode(u64),
    /// The registers or a formula's result cannot be what the profile says they are.
    Malformed(&'static str),
    Refused(Exception),
    /// The unit answers other requests, but stays silent on this one.
    Ignored,
    /// The named point, from which this one is computed, is bad.
    Input(Arc<str>),
    /// The profile's reason why a whole block is out of date.
    Invalid(Arc<str>),
    NotRead,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoReading => f.write_str("no reading"),
            Self::NotRecorded => f.write_str("not recorded"),
            Self::UnknownCode(code) => write!(f, "unknown code {code}"),
            Self::Malformed(cause) => f.write_str(cause),
            Self::Refused(exception) => write!(f, "refused: {exception}"),
            Self::Ignored => f.write_str("no reply to a read of it"),
            Self::Input(name) => write!(f, "{name} is bad"),
            Self::Invalid(reason) => f.write_str(reason),
            Self::NotRead => f.write_str("not read"),
        }
    }
}
