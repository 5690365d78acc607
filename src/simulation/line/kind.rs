//! The kinds of link, and what sets each apart.

use crate::simulation::frame::Framing;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Serial,
    EchoingSerial,
    RtuOverTcp,
    ModbusTcp,
    /// A TCP-to-RTU gateway that gives each reply the newest transaction id.
    NewestIdGateway,
}

impl Kind {
    pub const ALL: [Self; 5] = [
        Self::Serial,
        Self::EchoingSerial,
        Self::RtuOverTcp,
        Self::ModbusTcp,
        Self::NewestIdGateway,
    ];

    pub fn is_serial(self) -> bool {
        matches!(self, Self::Serial | Self::EchoingSerial)
    }

    pub fn framing(self) -> Framing {
        match self {
            Self::Serial | Self::EchoingSerial | Self::RtuOverTcp => Framing::Rtu,
            Self::ModbusTcp | Self::NewestIdGateway => Framing::ModbusTcp,
        }
    }

    pub fn config_key(self) -> &'static str {
        match self {
            Self::Serial | Self::EchoingSerial => "serial",
            Self::RtuOverTcp => "rtu_over_tcp",
            Self::ModbusTcp | Self::NewestIdGateway => "tcp",
        }
    }
}
