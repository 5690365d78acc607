//! The ways in which a request gets no usable answer.

use std::fmt;
use std::time::Duration;

use super::Quirks;
use crate::model::{ErrorKind, Exception, Unit, brief};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Failure {
    Timeout(Duration),
    /// A TCP gateway answered that the unit does not.
    Gateway(Exception),
    Checksum,
    SwappedChecksum,
    CutShort,
    OtherUnit(Unit),
    /// A sound frame that does not answer this request.
    Mismatch(&'static str),
    /// A reply with a wrong Modbus TCP header, and the quirks with which it would be taken.
    Header(Quirks),
    /// Two different replies came, and one of them is for a second master.
    Rival,
    /// The line never fell silent, so nothing was sent.
    Noise,
    /// Its reply could be confused with one that the unit still owes, so nothing was sent.
    Owed,
    /// Why a write was no longer wanted when its turn came, so that nothing was sent.
    Withheld(String),
    /// The port or connection went away.
    Lost(String),
}

impl Failure {
    /// A reply that could be the answer to an earlier request.
    pub const AMBIGUOUS: Self = Self::Mismatch("nothing to tie it to this request");
    pub const TOO_LONG: Self = Self::Mismatch("a right checksum but too many bytes");
    pub const TOO_SHORT: Self = Self::Mismatch("a right checksum but too few bytes");
    pub const IN_ASCII: Self = Self::Mismatch("ASCII framing");
    pub const IN_RTU: Self = Self::Mismatch("RTU framing");
    pub const NO_HEADER: Self = Self::Mismatch("no Modbus TCP header");
    pub const SPLIT: Self = Self::Mismatch("its bytes in several datagrams");

    /// If the reply, from its function code on, is a gateway's word that the unit does not answer.
    pub fn from_gateway(reply: &[u8]) -> Option<Self> {
        match *reply {
            [0x80..=0xFF, code] if Exception(code).is_from_gateway() => {
                Some(Self::Gateway(Exception(code)))
            }
            _ => None,
        }
    }

    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Timeout(_) | Self::Gateway(_) | Self::Owed => ErrorKind::Timeout,
            Self::Checksum | Self::SwappedChecksum | Self::Noise => ErrorKind::Checksum,
            Self::CutShort
            | Self::OtherUnit(_)
            | Self::Mismatch(_)
            | Self::Header(_)
            | Self::Rival => ErrorKind::BadReply,
            Self::Lost(_) | Self::Withheld(_) => ErrorKind::Link,
        }
    }

    pub fn request_may_have_left(&self) -> bool {
        !matches!(self, Self::Noise | Self::Owed | Self::Withheld(_))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Timeout(timeout) => write!(f, "no reply in {}", brief(*timeout)),
            Self::Gateway(exception) => exception.fmt(f),
            Self::Checksum => f.write_str("checksum error"),
            Self::SwappedChecksum => f.write_str("checksum bytes in the wrong order"),
            Self::CutShort => f.write_str("reply cut short"),
            Self::OtherUnit(unit) => write!(f, "reply from unit {unit} instead"),
            Self::Mismatch(what) => write!(f, "reply with {what}"),
            Self::Header(quirks) => write!(
                f,
                "reply with a wrong Modbus TCP header; if the device always sends that, give its bus the line `{quirks}`, or use --quirks {}",
                quirks.names().join(",")
            ),
            Self::Noise => f.write_str("the line never falls silent"),
            Self::Owed => f.write_str("an earlier reply is still awaited"),
            Self::Rival => f.write_str("two different replies, one of them to a second master"),
            Self::Lost(cause) | Self::Withheld(cause) => f.write_str(cause),
        }
    }
}
