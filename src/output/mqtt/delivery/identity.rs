//! Who the gateway is to the broker, and what it says of itself.

use std::path::Path;

use crc::{CRC_32_ISCSI, Crc};
use jiff::Timestamp;
use rumqttc::{Connect, LastWill, QoS};

use crate::model::JsonObject;
use crate::output::mqtt::{Settings, time_text, topic};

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

    /// The session is a clean one: the queue, not the broker, remembers what is owed.
    pub fn connect_packet(&self, settings: &Settings) -> Connect {
        let mut connect = Connect::new(&self.client_id);
        connect.keep_alive = settings.keep_alive.as_secs() as u16;
        // It has no time, since nobody knows when it will be sent.
        let will = self.record(None).with("online", false).with("reason", "connection lost");
        let topic = format!("{}/{}", settings.prefix, self.status_topic);
        connect.last_will = Some(LastWill::new(topic, will.finish(), QoS::AtLeastOnce, true));
        if let Some(login) = &settings.login {
            connect.set_login(&login.username, &login.password);
        }
        connect
    }

    pub fn greeting(&self) -> String {
        let record = self.record(Some(Timestamp::now())).with("online", true);
        record.with("version", env!("CARGO_PKG_VERSION")).finish()
    }

    pub fn farewell(&self) -> String {
        self.record(Some(Timestamp::now())).with("online", false).with("reason", "stopped").finish()
    }

    fn record(&self, time: Option<Timestamp>) -> JsonObject {
        let kind = JsonObject::default().with("kind", "gateway");
        let timed = time.into_iter().fold(kind, |kind, time| kind.with("time", time_text(time)));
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
