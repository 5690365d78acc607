//! Why a connection ended or never began, in words that say what to try.

use std::time::Duration;
use std::{fmt, io};

use super::reason::Reason;
use crate::document::Mistake;
use crate::model::brief;
use crate::output::credentials::explain;

#[derive(Debug)]
pub(super) enum Failure {
    Closed,
    Silent(Duration),
    /// It took the connection, and left the CONNECT unanswered.
    Ignored(Duration),
    /// By a CONNACK.
    Refused(Reason),
    /// By a DISCONNECT.
    Dismissed(Reason),
    Unanswered,
    Garbled,
    Unresolved(String),
    Network(io::Error),
    Credentials(Mistake),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        match error.kind() {
            BrokenPipe | ConnectionReset | UnexpectedEof => Self::Closed,
            _ => Self::Network(error),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closed => f.write_str("it closed the connection"),
            Self::Silent(patience) | Self::Ignored(patience) => {
                write!(f, "no answer in {}", brief(*patience))
            }
            Self::Refused(reason) => refusal(f, *reason),
            Self::Dismissed(reason) => write!(f, "it ended the connection: {reason}"),
            Self::Unanswered => f.write_str("it answers pings, but leaves a message unanswered"),
            Self::Garbled => f.write_str("its answer is not MQTT; check the port and the scheme"),
            Self::Unresolved(cause) => f.write_str(cause),
            Self::Network(error) => f.write_str(&explain(error)),
            Self::Credentials(mistake) => f.write_str(&mistake.one_line()),
        }
    }
}

fn refusal(f: &mut fmt::Formatter<'_>, reason: Reason) -> fmt::Result {
    f.write_str(match reason {
        Reason::BAD_VERSION => "it does not speak this version of MQTT; see `version`",
        Reason::BAD_CLIENT_ID => "it refuses the client id; set `client_id`",
        Reason::BAD_LOGIN | Reason::NOT_AUTHORIZED => {
            "it refuses the login; check `username` and the password"
        }
        Reason::UNAVAILABLE => "it says that it is unavailable",
        _ => return write!(f, "it refuses the connection: {reason}"),
    })
}
