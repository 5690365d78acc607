//! Publishes records to an MQTT broker, through a queue on disk.

mod settings;

pub(crate) use settings::Settings;

use super::Context;

/// Publishes until the feed ends.
pub(crate) async fn run(settings: Settings, mut context: Context) {
    tracing::error!("this build cannot yet publish to {}", settings.broker);
    while context.feed.next().await.is_some() {}
}
