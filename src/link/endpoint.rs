//! Where a bus is, and how its frames are written.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::framer::Mode;
use super::{Line, Quirks, Rs485, accept};
use crate::protocol::hex;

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
    Udp {
        address: String,
    },
    /// The other end dials in.
    Accept(accept::Settings),
}

/// What surrounds a request or a reply. Over a network, the line is the one behind the serial server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Framing {
    Rtu(Line),
    Ascii(Line),
    /// The header of Modbus TCP.
    Mbap(Quirks),
}

/// A framing as a config or an option names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum FramingKind {
    Rtu,
    Ascii,
    Tcp,
}

impl FramingKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rtu => "rtu",
            Self::Ascii => "ascii",
            Self::Tcp => "tcp",
        }
    }
}

impl Framing {
    pub fn kind(self) -> FramingKind {
        match self {
            Self::Rtu(_) => FramingKind::Rtu,
            Self::Ascii(_) => FramingKind::Ascii,
            Self::Mbap(_) => FramingKind::Tcp,
        }
    }

    /// `None` for Modbus TCP.
    pub(super) fn mode(self) -> Option<Mode> {
        match self {
            Self::Rtu(_) => Some(Mode::Rtu),
            Self::Ascii(_) => Some(Mode::Ascii),
            Self::Mbap(_) => None,
        }
    }

    /// A reply says which request it answers.
    pub(super) fn has_transaction_ids(self) -> bool {
        matches!(self, Self::Mbap(quirks) if !quirks.transaction_id)
    }

    /// Frames as a device's manual would print them.
    pub fn show(self, bytes: &[u8]) -> String {
        match self {
            Self::Ascii(_) => bytes.escape_ascii().to_string(),
            Self::Rtu(_) | Self::Mbap(_) => hex(bytes),
        }
    }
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
            Framing::Rtu(line) | Framing::Ascii(line) => Some(line),
            Framing::Mbap(_) => None,
        }
    }

    pub fn quirks(&self) -> Quirks {
        if let Framing::Mbap(quirks) = self.framing { quirks } else { Quirks::default() }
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

    pub fn is_udp(&self) -> bool {
        matches!(self.transport, Transport::Udp { .. })
    }

    pub fn address(&self) -> String {
        match &self.transport {
            Transport::Serial { path, .. } => path.display().to_string(),
            Transport::Tcp { address, .. } | Transport::Udp { address } => address.clone(),
            Transport::Accept(settings) => settings.to_string(),
        }
    }

    /// The lines of a `[[bus]]` section that lead here, each with its newline. They hold what a
    /// command's options can say, and so neither `rs485` nor `connect_pause`.
    pub fn config_lines(&self) -> String {
        let framing = self.framing.kind();
        let (key, usual) = match self.transport {
            Transport::Serial { .. } => ("serial", FramingKind::Rtu),
            Transport::Tcp { .. } if framing == FramingKind::Rtu => ("rtu_over_tcp", framing),
            Transport::Tcp { .. } => ("tcp", FramingKind::Tcp),
            Transport::Udp { .. } => ("udp", FramingKind::Tcp),
            Transport::Accept(_) => ("accept", FramingKind::Rtu),
        };
        // A JSON string is a TOML string too.
        let mut lines = format!("{key} = {}\n", serde_json::Value::from(self.address()));
        if framing != usual {
            lines += &format!("framing = \"{}\"\n", framing.name());
        }
        if let Some(Line { baud, data_bits, parity, stop_bits }) = self.line() {
            lines += &format!("baud = {baud}\n");
            if framing == FramingKind::Ascii {
                lines += &format!("data_bits = {data_bits}\n");
            }
            lines += &format!("parity = \"{}\"\nstop_bits = {stop_bits}\n", parity.name());
        }
        if self.quirks() != Quirks::default() {
            lines += &format!("{}\n", self.quirks());
        }
        lines
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.address();
        let network = if self.is_udp() { "UDP" } else { "TCP" };
        match (self.is_serial(), self.framing) {
            _ if self.is_accepted() => write!(f, "dial-in to {address}"),
            (true, Framing::Rtu(line)) => write!(f, "{address} at {line}"),
            (true, Framing::Ascii(line)) => write!(f, "{address} at {line}, ASCII"),
            (false, Framing::Rtu(_)) => write!(f, "RTU over {network} {address}"),
            (false, Framing::Ascii(_)) => write!(f, "ASCII over {network} {address}"),
            (_, Framing::Mbap(_)) => write!(f, "Modbus {network} {address}"),
        }
    }
}
