//! Publishes records to an MQTT broker, through a queue on disk.

mod compose;
mod dated;
mod delivery;
mod settings;
#[cfg(test)]
mod testing;
mod topic;

use std::cell::Cell;
use std::sync::Arc;

use tokio::sync::Notify;
use tracing::warn;

pub(crate) use settings::Settings;

use self::delivery::{Courier, Identity};
use super::queue::{self, Format, Options};
use super::{Context, Output, Reach, Site};
use crate::document::{Node, Parsed};
use crate::model::OutputKind;

const QUEUE_FOLDER: &str = "mqtt-queue";

impl Output for Settings {
    const KIND: OutputKind = OutputKind::recording("mqtt");
    const REACH: Reach = Reach::Client;
    const SHOWS_GATEWAY: bool = true;

    fn read(section: &Node, site: &Site) -> Parsed<Self> {
        Self::read(section, site.folder)
    }

    async fn run(self, context: Context, _: Arc<Notify>) {
        run(self, context).await;
    }

    fn check_credentials(&self) -> Parsed<()> {
        self.check_credentials()
    }
}

/// Publishes until the feed ends, and then for as long as `linger` allows.
async fn run(settings: Settings, context: Context) {
    warn_of_a_bare_password(&settings);
    let options = Options {
        kind: Settings::KIND,
        name: "MQTT",
        folder: QUEUE_FOLDER,
        limit: settings.queue_limit.0,
        format: Format::Json,
        side_file: Some(compose::ROLL_FILE),
    };
    let identity = Identity::new(&settings, &context.gateway, &context.state_dir);
    let (roster, reloads) = (context.roster.clone(), context.roster.clone());
    let roll = Cell::new(compose::Roll::default());
    queue::run(
        options,
        context,
        async |spool, feed| roll.set(compose::compose(&settings, spool, feed, roster).await),
        async |spool, stop| {
            Courier::new(&settings, identity, reloads, spool, stop).deliver().await;
            spool.change(|queue| roll.take().save(queue));
        },
    )
    .await;
}

fn warn_of_a_bare_password(settings: &Settings) {
    let has_password = settings.password().is_some();
    if has_password && settings.tls.is_none() && !settings.broker.is_loopback() {
        warn!("the MQTT password crosses the network unencrypted; an mqtts:// URL would hide it");
    }
}
