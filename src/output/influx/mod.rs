//! Writes records as line protocol to InfluxDB or VictoriaMetrics, through a queue on disk.

mod answer;
mod client;
mod compose;
mod delivery;
mod line;
mod settings;
mod stamp;
mod url;

use std::sync::Arc;

use tokio::sync::Notify;
use tracing::warn;

pub(super) use settings::Settings;

use self::client::Client;
use self::delivery::Delivery;
use super::queue::{self, Format, Options};
use super::{Context, Output, Reach, Site};
use crate::document::{Node, Parsed};
use crate::model::OutputKind;

impl Output for Settings {
    const KIND: OutputKind = OutputKind::recording("influx");
    const REACH: Reach = Reach::Client;
    const SHOWS_GATEWAY: bool = true;

    fn read(section: &Node, site: &Site) -> Parsed<Self> {
        Self::read(section, site.folder)
    }

    async fn run(self, context: Context, _: Arc<Notify>) {
        if let Some(warning) = self.warning() {
            warn!("{warning}");
        }
        let options = Options {
            kind: Self::KIND,
            name: "InfluxDB",
            folder: "influx-queue",
            limit: self.queue_limit.0,
            format: Format::LineProtocol,
            side_file: None,
        };
        let (gateway, name) = (context.gateway.clone(), self.url.to_string());
        queue::run(
            options,
            context,
            async |spool, feed| compose::compose(&gateway, spool, feed).await,
            async |spool, stop| Delivery::new(Client::new(&self), name, spool, stop).run().await,
        )
        .await;
    }

    fn warning(&self) -> Option<String> {
        let has_secret = self.login.is_some() || self.url.query_password.is_some();
        (has_secret && self.tls.is_none() && !self.url.is_loopback()).then(|| {
            "the InfluxDB login crosses the network unencrypted; an https:// URL would hide it"
                .into()
        })
    }

    fn check_credentials(&self) -> Parsed<()> {
        self.tls.iter().try_for_each(|tls| tls.load().map(drop))?;
        self.login.iter().try_for_each(|login| login.load().map(drop))
    }
}
