//! Publishes records to an MQTT broker, through a queue on disk.

mod compose;
mod delivery;
mod settings;
#[cfg(test)]
mod testing;
mod topic;

use jiff::Timestamp;
use tracing::warn;

pub(crate) use settings::Settings;

use self::delivery::{Courier, Identity};
use super::Context;
use super::queue::{self, Format, Options};
use crate::model::{OutputKind, write_time};

const QUEUE_FOLDER: &str = "mqtt-queue";

/// Publishes until the feed ends, and then for as long as `linger` allows.
pub(crate) async fn run(settings: Settings, context: Context) {
    warn_of_a_bare_password(&settings);
    let options = Options {
        kind: OutputKind::Mqtt,
        name: "MQTT",
        folder: QUEUE_FOLDER,
        limit: settings.queue_limit.0,
        format: Format::Json,
        side_file: Some(compose::ROLL_FILE),
    };
    let identity = Identity::new(&settings, &context.gateway, &context.state_dir);
    let roster = context.roster.clone();
    queue::run(
        options,
        context,
        async |spool, feed| compose::compose(&settings, spool, feed, roster).await,
        async |spool, stop| Courier::new(&settings, identity, spool, stop).deliver().await,
    )
    .await;
}

fn warn_of_a_bare_password(settings: &Settings) {
    let has_password = settings.login.as_ref().is_some_and(|login| !login.password.is_empty());
    if has_password && settings.tls.is_none() && !settings.broker.is_loopback() {
        warn!("the MQTT password crosses the network unencrypted; an mqtts:// URL would hide it");
    }
}

fn time_text(time: Timestamp) -> String {
    let mut text = Vec::new();
    write_time(&mut text, time);
    String::from_utf8_lossy(&text).into_owned()
}
