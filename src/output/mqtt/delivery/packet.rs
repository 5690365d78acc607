//! The few packets that a publisher needs, in both versions of MQTT.
//!
//! rumqttc makes the CONNECT and reads what a CONNACK states. It would copy each publish twice, and
//! rejects reason codes and short forms that brokers do send, so those are done here.

use rumqttc::mqttbytes::{self, check};
use rumqttc::v5::mqttbytes::{QoS as QoS5, v5};
use rumqttc::{Connect, LastWill, QoS};
use tokio_util::bytes::{Buf, BufMut, BytesMut};

use super::failure::Failure;
use super::reason::Reason;
use super::terms::{Offer, Stated};
use crate::output::mqtt::settings::{Qos, Version};

pub(super) const PINGREQ: [u8; 2] = [0xC0, 0];
pub(super) const DISCONNECT: [u8; 2] = [0xE0, 0];
/// The most that a publish adds: its type, three lengths and its id.
pub(super) const FRAMING: usize = 10;

const CONNACK_TYPE: u8 = 0x20;
const PUBLISH_TYPE: u8 = 0x30;
const PUBACK_TYPE: u8 = 0x40;
const PINGRESP_TYPE: u8 = 0xD0;
const DISCONNECT_TYPE: u8 = 0xE0;
/// Nothing is subscribed to, but an answer may carry texts of the broker's.
const LARGEST_INCOMING: usize = 256 << 10;

pub(super) enum Answer {
    ConnAck { version: Version, reason: Reason, stated: Stated },
    PubAck { id: u16, reason: Reason },
    Pong,
    Disconnect(Reason),
}

/// What a CONNECT says, whichever the offer.
pub(super) struct Hello<'a> {
    pub client_id: &'a str,
    pub keep_alive: u16,
    pub username: Option<&'a str>,
    pub password: String,
    pub will_topic: String,
    pub will: String,
}

impl Hello<'_> {
    /// The session is a clean one: the queue, not the broker, remembers what is owed.
    pub fn write(&self, offer: Offer, bytes: &mut BytesMut) -> Result<(), Failure> {
        let (topic, will) = (self.will_topic.as_str(), self.will.as_str());
        let is_written = match offer.version {
            Version::V5 => {
                let qos = if offer.qos == Qos::One { QoS5::AtLeastOnce } else { QoS5::AtMostOnce };
                let connect = v5::Connect {
                    keep_alive: self.keep_alive,
                    client_id: self.client_id.into(),
                    clean_start: true,
                    properties: None,
                };
                let will =
                    offer.will.then(|| v5::LastWill::new(topic, will, qos, offer.retain, None));
                let login = self.username.map(|name| v5::Login::new(name, &self.password));
                connect.write(&will, &login, bytes).is_ok()
            }
            Version::V311 => {
                let qos = if offer.qos == Qos::One { QoS::AtLeastOnce } else { QoS::AtMostOnce };
                let mut connect = Connect::new(self.client_id);
                connect.keep_alive = self.keep_alive;
                connect.last_will =
                    offer.will.then(|| LastWill::new(topic, will, qos, offer.retain));
                if let Some(name) = self.username {
                    connect.set_login(name, &self.password);
                }
                connect.write(bytes).is_ok()
            }
        };
        if is_written { Ok(()) } else { Err(Failure::Garbled) }
    }
}

pub(super) struct Publish<'a> {
    pub prefix: &'a str,
    pub topic: &'a str,
    pub payload: &'a [u8],
    pub retain: bool,
    /// `None` at QoS 0.
    pub id: Option<u16>,
}

impl Publish<'_> {
    pub fn write(&self, version: Version, bytes: &mut BytesMut) {
        let topic_length = self.prefix.len() + "/".len() + self.topic.len();
        let id = self.id.map(u16::to_be_bytes);
        let id: &[u8] = id.as_ref().map_or(&[], |id| id);
        let no_properties: &[u8] = if version == Version::V5 { &[0] } else { &[] };
        let mut length = 2 + topic_length + id.len() + no_properties.len() + self.payload.len();

        bytes.put_u8(PUBLISH_TYPE | (u8::from(self.id.is_some()) << 1) | u8::from(self.retain));
        while length >= 0x80 {
            bytes.put_u8(length as u8 | 0x80);
            length >>= 7;
        }
        bytes.put_u8(length as u8);
        bytes.put_u16(topic_length as u16);
        let (prefix, topic) = (self.prefix.as_bytes(), self.topic.as_bytes());
        for piece in [prefix, b"/", topic, id, no_properties, self.payload] {
            bytes.extend_from_slice(piece);
        }
    }
}

/// Takes the first packet from `bytes`, if it is all there.
pub(super) fn read(bytes: &mut BytesMut) -> Result<Option<Answer>, Failure> {
    let Some(&kind) = bytes.first() else { return Ok(None) };
    if ![CONNACK_TYPE, PUBACK_TYPE, PINGRESP_TYPE, DISCONNECT_TYPE].contains(&kind) {
        return Err(Failure::Garbled);
    }
    let packet = match check(bytes.iter(), LARGEST_INCOMING) {
        Ok(header) => &bytes[..header.frame_length()],
        Err(mqttbytes::Error::InsufficientBytes(_)) => return Ok(None),
        Err(_) => return Err(Failure::Garbled),
    };
    let length_bytes = 1 + packet[1..].iter().take_while(|byte| **byte >= 0x80).count();
    let reason = |rest: &[u8]| rest.first().map_or(Reason::SUCCESS, |code| Reason(*code));
    let answer = match (kind, &packet[1 + length_bytes..]) {
        (PUBACK_TYPE, [high, low, rest @ ..]) => {
            Answer::PubAck { id: u16::from_be_bytes([*high, *low]), reason: reason(rest) }
        }
        (CONNACK_TYPE, [_, code]) => Answer::ConnAck {
            version: Version::V311,
            reason: Reason::of_return_code(*code),
            stated: Stated::default(),
        },
        (CONNACK_TYPE, [_, code, ..]) => {
            // Some brokers answer in the new form with the old codes.
            let reason = if *code < 0x80 { Reason::of_return_code(*code) } else { Reason(*code) };
            let stated = if reason.is_success() { stated(packet)? } else { Stated::default() };
            Answer::ConnAck { version: Version::V5, reason, stated }
        }
        (PINGRESP_TYPE, []) => Answer::Pong,
        (DISCONNECT_TYPE, rest) => Answer::Disconnect(reason(rest)),
        _ => return Err(Failure::Garbled),
    };
    bytes.advance(packet.len());
    Ok(Some(answer))
}

fn stated(connack: &[u8]) -> Result<Stated, Failure> {
    let Ok(v5::Packet::ConnAck(connack)) = v5::Packet::read(&mut connack.into(), None) else {
        return Err(Failure::Garbled);
    };
    let Some(properties) = connack.properties else { return Ok(Stated::default()) };
    Ok(Stated {
        receive_maximum: properties.receive_max,
        packet_size: properties.max_packet_size,
        keep_alive: properties.server_keep_alive,
        lacks_qos_1: properties.max_qos == Some(0),
        lacks_retain: properties.retain_available == Some(0),
    })
}
