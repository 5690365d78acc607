//! A read-only Modbus TCP server that answers from the last poll, so that SCADA can share a line.

mod answer;
mod connection;
mod listener;
pub(crate) mod mbap;
mod mirror;
pub(crate) mod pdu;
mod settings;

use std::sync::Arc;

use tokio::sync::Notify;
use tokio::sync::broadcast::Receiver;

pub(crate) use settings::Settings;

use self::mirror::Mirror;
use super::{Context, Output, Reach, Site};
use crate::document::{Node, Parsed};
use crate::model::{Channel, OutputKind, Shared, Update};

impl Output for Settings {
    const KIND: OutputKind = OutputKind::live("modbus");
    const REACH: Reach = Reach::Server;

    fn read(section: &Node, site: &Site) -> Parsed<Self> {
        Self::read(section, site.devices)
    }

    fn subscribe(channel: &Channel) -> Receiver<Arc<Update>> {
        channel.subscribe_with_registers()
    }

    async fn run(self, context: Context, _: Arc<Notify>) {
        run(self, context).await;
    }
}

/// Serves until the feed ends.
pub(crate) async fn run(settings: Settings, context: Context) {
    let Context { mut feed, mut roster, outputs, .. } = context;
    let mirror = Arc::new(Shared::<Mirror>::default());
    mirror.lock().serve(&roster.borrow_and_update(), &settings.units);
    let follow = async {
        loop {
            tokio::select! {
                biased;
                Ok(()) = roster.changed() => {
                    mirror.lock().serve(&roster.borrow_and_update(), &settings.units);
                }
                batch = feed.next() => {
                    let Some(batch) = batch else { return };
                    let mut mirror = mirror.lock();
                    batch.iter().for_each(|update| mirror.note(update));
                }
            }
        }
    };
    tokio::select! {
        () = follow => {}
        never = listener::listen(&settings, &mirror, outputs.of(Settings::KIND)) => match never {},
    }
}

#[cfg(test)]
mod tests;
