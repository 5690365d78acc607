//! The reason codes of MQTT 5.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Reason(pub u8);

impl Reason {
    pub const SUCCESS: Self = Self(0x00);
    pub const UNSPECIFIED: Self = Self(0x80);
    pub const MALFORMED: Self = Self(0x81);
    pub const PROTOCOL_ERROR: Self = Self(0x82);
    pub const BROKER_SPECIFIC: Self = Self(0x83);
    pub const BAD_VERSION: Self = Self(0x84);
    pub const BAD_CLIENT_ID: Self = Self(0x85);
    pub const BAD_LOGIN: Self = Self(0x86);
    pub const NOT_AUTHORIZED: Self = Self(0x87);
    pub const UNAVAILABLE: Self = Self(0x88);
    pub const BAD_TOPIC: Self = Self(0x90);
    pub const TOO_MANY_IN_FLIGHT: Self = Self(0x93);
    pub const TOO_LARGE: Self = Self(0x95);
    pub const RATE_TOO_HIGH: Self = Self(0x96);
    pub const QUOTA_EXCEEDED: Self = Self(0x97);
    pub const BAD_PAYLOAD: Self = Self(0x99);
    pub const NO_RETAIN: Self = Self(0x9A);
    pub const BAD_QOS: Self = Self(0x9B);

    /// From the return code of a CONNACK of MQTT 3.1.1.
    pub fn of_return_code(code: u8) -> Self {
        match code {
            0 => Self::SUCCESS,
            1 => Self::BAD_VERSION,
            2 => Self::BAD_CLIENT_ID,
            3 => Self::UNAVAILABLE,
            4 => Self::BAD_LOGIN,
            5 => Self::NOT_AUTHORIZED,
            _ => Self::UNSPECIFIED,
        }
    }

    pub fn is_success(self) -> bool {
        self.0 < Self::UNSPECIFIED.0
    }

    pub fn asks_to_slow_down(self) -> bool {
        matches!(self, Self::TOO_MANY_IN_FLIGHT | Self::RATE_TOO_HIGH | Self::QUOTA_EXCEEDED)
    }

    pub fn denies_the_topic(self) -> bool {
        matches!(self, Self::NOT_AUTHORIZED | Self::BAD_TOPIC)
    }

    /// Whether one message may be the cause of a DISCONNECT with this reason.
    pub fn may_blame_a_message(self) -> bool {
        let is_vague = (Self::UNSPECIFIED.0..=Self::BROKER_SPECIFIC.0).contains(&self.0);
        is_vague || self.denies_the_topic() || matches!(self, Self::TOO_LARGE | Self::BAD_PAYLOAD)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::SUCCESS => "normal disconnection",
            Self::MALFORMED => "malformed packet",
            Self::PROTOCOL_ERROR => "protocol error",
            Self::NOT_AUTHORIZED => "not authorized",
            Self(0x89) => "server busy",
            Self(0x8A) => "banned",
            Self(0x8B) => "server shutting down",
            Self(0x8D) => "keep-alive timeout",
            Self(0x8E) => "another client has the same id",
            Self::BAD_TOPIC => "topic name invalid",
            Self::TOO_MANY_IN_FLIGHT => "receive maximum exceeded",
            Self::TOO_LARGE => "packet too large",
            Self::RATE_TOO_HIGH => "message rate too high",
            Self::QUOTA_EXCEEDED => "quota exceeded",
            Self(0x98) => "administrative action",
            Self::BAD_PAYLOAD => "payload format invalid",
            Self::NO_RETAIN => "retain not supported",
            Self::BAD_QOS => "QoS not supported",
            Self(0x9C | 0x9D) => "use another server",
            Self(0x9F) => "connection rate exceeded",
            Self(0xA0) => "maximum connect time",
            Self(code) => return write!(f, "reason code 0x{code:02X}"),
        })
    }
}
