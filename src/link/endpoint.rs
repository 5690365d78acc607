//! Where a bus is, and how its frames are written.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::{Line, Quirks, Rs485, accept};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Endpoint {
    pub transport: Transport,
    pub framing: Framing,
}

/// What carries the bytes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Transport {
    Serial {
        path: PathBuf,
        rs485: Option<Rs485>,
    },
    Tcp {
        address: String,
        connect_pause: Duration,
    },
    /// The other end dials in.
    Accept(accept::Settings),
}

/// What surrounds a request or a reply. Over a network, the line is the one behind the serial server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Framing {
    Rtu(Line),
    /// The header of Modbus TCP.
    Mbap(Quirks),
}

impl Transport {
    pub fn tcp(address: String) -> Self {
        Self::Tcp { address, connect_pause: Duration::ZERO }
    }
}

impl Endpoint {
    /// `None` for Modbus TCP.
    pub fn line(&self) -> Option<Line> {
        match self.framing {
            Framing::Rtu(line) => Some(line),
            Framing::Mbap(_) => None,
        }
    }

    /// `None` unless there is a TCP connection.
    pub fn connect_pause(&self) -> Option<Duration> {
        match self.transport {
            Transport::Tcp { connect_pause, .. } => Some(connect_pause),
            Transport::Accept(ref settings) => Some(settings.connect_pause),
            _ => None,
        }
    }

    pub fn is_serial(&self) -> bool {
        matches!(self.transport, Transport::Serial { .. })
    }

    pub fn is_accepted(&self) -> bool {
        matches!(self.transport, Transport::Accept(_))
    }

    pub fn address(&self) -> String {
        match &self.transport {
            Transport::Serial { path, .. } => path.display().to_string(),
            Transport::Tcp { address, .. } => address.clone(),
            Transport::Accept(settings) => settings.to_string(),
        }
    }

    /// The lines of a `[[bus]]` section that lead here, each with its newline. They hold what a
    /// command's options can say, and so neither `rs485` nor `connect_pause`.
    pub fn config_lines(&self) -> String {
        let key = match (&self.transport, self.framing) {
            (Transport::Serial { .. }, _) => "serial",
            (Transport::Tcp { .. }, Framing::Rtu(_)) => "rtu_over_tcp",
            (Transport::Tcp { .. }, _) => "tcp",
            (Transport::Accept(_), _) => "accept",
        };
        // A JSON string is a TOML string too.
        let mut lines = format!("{key} = {}\n", serde_json::Value::from(self.address()));
        if let Some(Line { baud, parity, stop_bits, .. }) = self.line() {
            let parity = parity.name();
            lines += &format!("baud = {baud}\nparity = \"{parity}\"\nstop_bits = {stop_bits}\n");
        }
        lines
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.address();
        match (&self.transport, self.framing) {
            (Transport::Serial { .. }, Framing::Rtu(line)) => write!(f, "{address} at {line}"),
            (Transport::Accept(_), _) => write!(f, "dial-in to {address}"),
            (_, Framing::Rtu(_)) => write!(f, "RTU over TCP {address}"),
            (_, Framing::Mbap(_)) => write!(f, "Modbus TCP {address}"),
        }
    }
}
