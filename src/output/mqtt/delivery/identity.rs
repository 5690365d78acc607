//! Who the gateway is to the broker, and what it says of itself.

use std::path::Path;

use crc::{CRC_32_ISCSI, Crc};
use jiff::Timestamp;

use super::packet::Hello;
use crate::model::JsonObject;
use crate::output::mqtt::dated::Dated;
use crate::output::mqtt::{Settings, topic};

pub(crate) struct Identity {
    pub client_id: String,
    gateway: String,
    /// Without the prefix.
    pub status_topic: String,
}

impl Identity {
    pub fn new(settings: &Settings, gateway: &str, state_dir: &Path) -> Self {
        let client_id = settings.client_id.clone().unwrap_or_else(|| {
            let plain = gateway.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '-');
            let plain: String = plain.take(32).collect();
            format!("pollgate-{plain}-{:08x}", fingerprint(settings, gateway, state_dir))
        });
        Self { client_id, gateway: gateway.into(), status_topic: topic::gateway_status(gateway) }
    }

    pub(super) fn hello<'a>(&'a self, settings: &'a Settings, password: String) -> Hello<'a> {
        // It has no time, since nobody knows when it will be sent.
        let will = self.record(None).with("online", false).with("reason", "connection lost");
        Hello {
            client_id: &self.client_id,
            keep_alive: settings.keep_alive.as_secs() as u16,
            username: settings.login.as_ref().map(|login| login.username.as_str()),
            password,
            will_topic: format!("{}/{}", settings.prefix, self.status_topic),
            will: will.finish(),
        }
    }

    pub fn greeting(&self) -> String {
        let now = Dated::new(Timestamp::now());
        let record = self.record(Some(&now.text)).with("online", true);
        now.finish(record.with("version", env!("CARGO_PKG_VERSION")).finish())
    }

    pub fn farewell(&self, reason: &str) -> String {
        let now = Dated::new(Timestamp::now());
        let record = self.record(Some(&now.text)).with("online", false);
        now.finish(record.with("reason", reason).finish())
    }

    fn record(&self, time: Option<&str>) -> JsonObject {
        let kind = JsonObject::default().with("kind", "gateway");
        let timed = time.into_iter().fold(kind, |kind, time| kind.with("time", time));
        timed.with("gateway", &self.gateway)
    }
}

/// Tells apart gateways that share a name. It outlasts a restart, so that the new connection
/// displaces a dead one, whose will would otherwise come later and call the gateway offline.
fn fingerprint(settings: &Settings, gateway: &str, state_dir: &Path) -> u32 {
    let machine = std::fs::read("/etc/machine-id").unwrap_or_default();
    let state_dir = std::path::absolute(state_dir).unwrap_or_default();
    let parts = [
        gateway.as_bytes(),
        settings.prefix.as_bytes(),
        state_dir.as_os_str().as_encoded_bytes(),
        &machine,
    ];
    Crc::<u32>::new(&CRC_32_ISCSI).checksum(&parts.join(&0))
}
