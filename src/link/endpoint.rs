//! Where a bus is, and how long its bytes take.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Endpoint {
    Serial {
        path: PathBuf,
        line: Line,
        rs485: Option<Rs485>,
    },
    Tcp {
        address: String,
        connect_pause: Duration,
    },
    /// RTU frames through a serial server. `line` is the one behind it.
    RtuOverTcp {
        address: String,
        connect_pause: Duration,
        line: Line,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Line {
    pub baud: u32,
    pub parity: Parity,
    pub stop_bits: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Parity {
    None,
    Even,
    Odd,
}

/// The kernel's control of the transceiver's direction through RTS.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Rs485 {
    pub rts_low_to_send: bool,
    pub delay_before_send: Duration,
    pub delay_after_send: Duration,
}

impl Default for Line {
    fn default() -> Self {
        Self { baud: 9600, parity: Parity::None, stop_bits: 1 }
    }
}

impl Line {
    pub fn time_of(self, bytes: usize) -> Duration {
        let bits = 9 + u64::from(self.parity != Parity::None) + u64::from(self.stop_bits);
        Duration::from_nanos((bytes as u64 * bits * 1_000_000_000).div_ceil(self.baud.into()))
    }

    /// 3.5 characters, or the standard's fixed time above 19200 baud.
    pub fn silence(self) -> Duration {
        if self.baud > 19200 {
            return Duration::from_micros(1750);
        }
        // The standard's character has 11 bits, and devices time it so even at 8N1.
        let standard = Self { parity: Parity::Even, stop_bits: 1, ..self };
        self.time_of(7).max(standard.time_of(7)) / 2
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
        };
        write!(f, "{} 8{parity}{}", self.baud, self.stop_bits)
    }
}

impl Endpoint {
    /// `None` for Modbus TCP.
    pub fn line(&self) -> Option<Line> {
        match self {
            Self::Serial { line, .. } | Self::RtuOverTcp { line, .. } => Some(*line),
            Self::Tcp { .. } => None,
        }
    }

    /// `None` for a serial port.
    pub fn connect_pause(&self) -> Option<Duration> {
        match self {
            Self::Tcp { connect_pause, .. } | Self::RtuOverTcp { connect_pause, .. } => {
                Some(*connect_pause)
            }
            Self::Serial { .. } => None,
        }
    }

    pub fn is_serial(&self) -> bool {
        matches!(self, Self::Serial { .. })
    }

    pub fn address(&self) -> String {
        match self {
            Self::Serial { path, .. } => path.display().to_string(),
            Self::Tcp { address, .. } | Self::RtuOverTcp { address, .. } => address.clone(),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial { path, line, .. } => write!(f, "{} at {line}", path.display()),
            Self::Tcp { address, .. } => write!(f, "Modbus TCP {address}"),
            Self::RtuOverTcp { address, .. } => write!(f, "RTU over TCP {address}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_silence_counts_characters_of_at_least_11_bits() {
        let micros =
            |baud, parity, stop_bits| Line { baud, parity, stop_bits }.silence().as_micros();
        assert_eq!(micros(9600, Parity::None, 1), 4010);
        assert_eq!(micros(9600, Parity::Even, 1), 4010);
        assert_eq!(micros(9600, Parity::Even, 2), 4375);
        assert_eq!(micros(19200, Parity::None, 1), 2005);
        assert_eq!(micros(38400, Parity::None, 1), 1750);
    }
}
