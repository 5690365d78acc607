//! The HTTP output: metrics, a JSON API, a live stream and the status page. All of it only reads.

mod settings;
mod token;

use tracing::warn;

pub(crate) use settings::Settings;

use super::Context;

/// Serves until the feed ends.
pub(crate) async fn run(settings: Settings, mut context: Context) {
    if let Some(warning) = settings.warning() {
        warn!("{warning}");
    }
    while context.feed.next().await.is_some() {}
}
