//! The ways in which a request gets no usable answer.

use std::fmt;
use std::time::Duration;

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
    /// The line never fell silent, so nothing was sent.
    Noise,
    /// Its reply could be confused with one that the unit still owes, so nothing was sent.
    Owed,
    /// The port or connection went away.
    Lost(String),
}

impl Failure {
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Timeout(_) | Self::Gateway(_) | Self::Owed => ErrorKind::Timeout,
            Self::Checksum | Self::SwappedChecksum | Self::Noise => ErrorKind::Checksum,
            Self::CutShort | Self::OtherUnit(_) | Self::Mismatch(_) => ErrorKind::BadReply,
            Self::Lost(_) => ErrorKind::Link,
        }
    }

    pub fn request_may_have_left(&self) -> bool {
        !matches!(self, Self::Noise | Self::Owed)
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
            Self::Noise => f.write_str("the line never falls silent"),
            Self::Owed => f.write_str("an earlier reply is still awaited"),
            Self::Lost(cause) => f.write_str(cause),
        }
    }
}
