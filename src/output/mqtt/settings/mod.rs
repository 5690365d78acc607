//! `[output.mqtt]`.

mod broker;
mod login;
mod protocol;

use std::path::Path;
use std::time::Duration;

pub(super) use broker::Broker;
pub(super) use login::Login;
pub(super) use protocol::{Qos, Version};

use crate::document::{Node, Parsed, Section};
use crate::output::changes::Changes;
use crate::output::credentials::{Secret, TlsSettings};
use crate::output::size::Size;

const KEYS: &[&str] = &[
    "url",
    "prefix",
    "client_id",
    "username",
    "password",
    "password_file",
    "password_env",
    "ca_file",
    "cert_file",
    "key_file",
    "only_changes",
    "deadband",
    "heartbeat",
    "topic_per_point",
    "queue_limit",
    "max_packet_size",
    "keep_alive",
    "version",
    "qos",
    "retain",
    "max_in_flight",
    "max_rate",
    "alpn",
];

/// Five hours of a hundred 2 kB records a second.
const QUEUE_LIMIT: Size = Size(4_000_000_000);
/// Within the default of the common brokers.
const MAX_PACKET_SIZE: Size = Size(1_000_000);
const LEAST_PACKET_SIZE: Size = Size(1000);
const KEEP_ALIVE: Duration = Duration::from_secs(15);
const MAX_IN_FLIGHT: u16 = 1024;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub(super) broker: Broker,
    pub(super) tls: Option<TlsSettings>,
    pub(super) login: Option<Login>,
    pub(super) prefix: String,
    pub(super) client_id: Option<String>,
    pub(super) changes: Option<Changes>,
    pub(super) topic_per_point: bool,
    pub(super) queue_limit: Size,
    pub(super) max_packet_size: Size,
    pub(super) keep_alive: Duration,
    /// `None` is the newest that the broker speaks.
    pub(super) version: Option<Version>,
    pub(super) qos: Qos,
    pub(super) retain: bool,
    pub(super) max_in_flight: u16,
    /// In messages a second.
    pub(super) max_rate: Option<u32>,
}

impl Settings {
    /// Relative paths are from `folder`. The files need not be there yet.
    pub fn read(node: &Node, folder: &Path) -> Parsed<Self> {
        let section = node.section(KEYS)?;
        let broker = Broker::read(section.require("url")?)?;
        let size = |key, least, most| section.optional(key, |node| Size::read(node, least..=most));
        Ok(Self {
            tls: read_tls(&section, &broker, folder)?,
            broker,
            login: Login::read(&section, folder)?,
            prefix: section.optional("prefix", read_prefix)?.unwrap_or("pollgate").into(),
            client_id: section.optional("client_id", read_mqtt_text)?.map(str::to_owned),
            changes: Changes::read(&section)?,
            topic_per_point: section.flag("topic_per_point")?,
            queue_limit: size("queue_limit", Size(10_000), Size(1_000_000_000_000))?
                .unwrap_or(QUEUE_LIMIT),
            max_packet_size: size("max_packet_size", LEAST_PACKET_SIZE, Size(250_000_000))?
                .unwrap_or(MAX_PACKET_SIZE),
            keep_alive: section.optional("keep_alive", read_keep_alive)?.unwrap_or(KEEP_ALIVE),
            version: section.optional("version", Version::read)?.flatten(),
            qos: section.optional("qos", Qos::read)?.unwrap_or(Qos::One),
            retain: section.optional("retain", Node::flag)?.unwrap_or(true),
            max_in_flight: section
                .optional("max_in_flight", |node| node.integer(1..=u16::MAX))?
                .unwrap_or(MAX_IN_FLIGHT),
            max_rate: section.optional("max_rate", |node| node.integer(1..=1_000_000))?,
        })
    }

    pub(super) fn password(&self) -> Option<&Secret> {
        self.login.as_ref()?.password.as_ref()
    }

    /// Empty if there is none.
    pub(super) fn load_password(&self) -> Parsed<String> {
        self.password().map_or(Ok(String::new()), Secret::load)
    }

    pub fn check_credentials(&self) -> Parsed<()> {
        if let Some(tls) = &self.tls {
            tls.load()?;
        }
        self.load_password().map(drop)
    }
}

fn read_tls(section: &Section, broker: &Broker, folder: &Path) -> Parsed<Option<TlsSettings>> {
    if !broker.encrypted {
        section.forbid(&TlsSettings::KEYS, "needs an mqtts:// URL")?;
        section.forbid(&["alpn"], "needs an mqtts:// URL")?;
        return Ok(None);
    }
    let alpn = section.optional("alpn", |names| names.each(read_protocol_name))?;
    Ok(Some(TlsSettings::read(section, &broker.host, folder)?.with_alpn(alpn.unwrap_or_default())))
}

fn read_protocol_name(node: &Node) -> Parsed<String> {
    match node.name()? {
        name if name.len() > 255 => Err(node.mistake("a protocol's name has at most 255 bytes")),
        name => Ok(name.into()),
    }
}

/// Characters for which a broker may close the connection, in any string.
pub(super) fn is_barred(c: char) -> bool {
    c.is_control() || matches!(c, '\u{FDD0}'..='\u{FDEF}') || u32::from(c) & 0xFFFE == 0xFFFE
}

fn read_mqtt_text(node: &Node) -> Parsed<&str> {
    match node.name()? {
        text if text.contains(is_barred) => {
            Err(node.mistake("MQTT does not allow control characters here"))
        }
        text => Ok(text),
    }
}

fn read_prefix(node: &Node) -> Parsed<&str> {
    let fault = match read_mqtt_text(node)?.trim_end_matches('/') {
        "" => "a prefix needs a name",
        prefix if prefix.contains(['+', '#']) => "`+` and `#` are wildcards, not parts of a topic",
        prefix if prefix.starts_with('$') => "topics that begin with `$` belong to the broker",
        prefix => return Ok(prefix),
    };
    Err(node.mistake(fault).help("write a prefix such as \"plant/substation-2\""))
}

fn read_keep_alive(node: &Node) -> Parsed<Duration> {
    match node.duration()?.as_secs() {
        seconds @ 1..=3600 => Ok(Duration::from_secs(seconds)),
        _ => Err(node.mistake("expected a time from 1s to 1h")),
    }
}

#[cfg(test)]
mod tests;
