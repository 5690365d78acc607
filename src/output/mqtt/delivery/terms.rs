//! What the gateway offers a broker, what it offers next when refused, and what they settle on.

use std::time::Duration;

use super::failure::Failure;
use super::reason::Reason;
use crate::output::mqtt::settings::{Qos, Settings, Version};

/// The QoS and the retain flag are those of the will, which is how a CONNECT puts them to the test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Offer {
    pub version: Version,
    pub qos: Qos,
    pub retain: bool,
    pub will: bool,
}

impl Offer {
    pub fn best(settings: &Settings) -> Self {
        let version = settings.version.unwrap_or(Version::V5);
        Self { version, qos: settings.qos, retain: settings.retain, will: true }
    }

    pub fn can_fall_back(self, settings: &Settings) -> bool {
        self.version == Version::V5 && settings.version.is_none()
    }

    pub fn lacks_a_feature(self, settings: &Settings) -> bool {
        self != Self { version: self.version, ..Self::best(settings) }
    }

    /// A will counts for more than its QoS and retain flag.
    pub fn is_less_than(self, other: Self) -> bool {
        let lacks_a_flag =
            (other.retain && !self.retain) || (other.qos == Qos::One && self.qos == Qos::Zero);
        other.will && (!self.will || lacks_a_flag)
    }

    /// What to try after this has failed. A broker of 3.1.1 hangs up on a will without saying what
    /// it dislikes; `is_there` says that it is worth finding out.
    pub fn after(self, failure: &Failure, settings: &Settings, is_there: bool) -> Option<Self> {
        let best = Self { version: self.version, ..Self::best(settings) };
        let without_will = Self { will: false, ..best };
        let next = match failure {
            Failure::Refused(Reason::NO_RETAIN) => Self { retain: false, ..self },
            Failure::Refused(Reason::BAD_QOS) => Self { qos: Qos::Zero, ..self },
            Failure::Refused(reason) if reason.denies_the_topic() => Self { will: false, ..self },
            Failure::Closed
            | Failure::Garbled
            | Failure::Ignored(_)
            | Failure::Refused(
                Reason::BAD_VERSION
                | Reason::UNSPECIFIED
                | Reason::MALFORMED
                | Reason::PROTOCOL_ERROR
                | Reason::BROKER_SPECIFIC,
            ) if self.can_fall_back(settings) => Self { version: Version::V311, ..best },
            Failure::Closed if self.will && is_there => match (self.retain, self.qos) {
                (true, _) => Self { retain: false, ..self },
                (false, Qos::One) => Self { qos: Qos::Zero, ..best },
                (false, Qos::Zero) => without_will,
            },
            Failure::Closed => without_will,
            _ => return None,
        };
        // Without a will nothing is left to give up, but for the version.
        (next != self && (self.will || next.version != self.version)).then_some(next)
    }
}

/// What a broker of MQTT 5 says of itself.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Stated {
    pub receive_maximum: Option<u16>,
    pub packet_size: Option<u32>,
    pub keep_alive: Option<u16>,
    pub lacks_qos_1: bool,
    pub lacks_retain: bool,
}

/// What holds for one connection.
#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
    pub version: Version,
    pub qos: Qos,
    pub retain: bool,
    pub will: bool,
    pub in_flight: usize,
    /// The broker takes no larger packet.
    pub largest_packet: usize,
    pub split_above: usize,
    pub keep_alive: Duration,
}

impl Terms {
    pub fn new(settings: &Settings, offer: Offer, stated: Stated) -> Self {
        let qos = if stated.lacks_qos_1 { Qos::Zero } else { offer.qos };
        let receive_maximum = stated.receive_maximum.filter(|_| qos == Qos::One);
        let largest_packet = stated.packet_size.map_or(usize::MAX, |size| size as usize);
        Self {
            version: offer.version,
            qos,
            retain: offer.retain && !stated.lacks_retain,
            will: offer.will,
            in_flight: settings
                .max_in_flight
                .min(receive_maximum.unwrap_or(u16::MAX))
                .max(1)
                .into(),
            largest_packet,
            split_above: largest_packet.min(settings.max_packet_size.0 as usize),
            keep_alive: match stated.keep_alive {
                Some(seconds @ 1..) => settings.keep_alive.min(Duration::from_secs(seconds.into())),
                _ => settings.keep_alive,
            },
        }
    }

    /// What the config asks for and the broker does not allow.
    pub fn given_up(&self, settings: &Settings) -> Vec<&'static str> {
        let mut given_up = Vec::new();
        if self.qos != settings.qos {
            given_up
                .push("takes only QoS 0, so it confirms no single record and refuses in silence");
        }
        if self.retain != settings.retain {
            given_up.push(
                "does not retain messages, so a new subscriber gets no status or description",
            );
        }
        if !self.will {
            given_up.push("refuses the last will, so nobody is told when the gateway is cut off");
        }
        given_up
    }
}
