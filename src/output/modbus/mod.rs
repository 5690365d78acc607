//! A read-only Modbus TCP server that answers from the last poll, so that SCADA can share a line.

mod answer;
mod connection;
mod listener;
pub(crate) mod mbap;
mod mirror;
pub(crate) mod pdu;
mod settings;

use std::sync::Arc;

pub(crate) use settings::Settings;

use self::mirror::Mirror;
use super::Context;
use crate::model::Shared;

/// Serves until the feed ends.
pub(crate) async fn run(settings: Settings, context: Context) {
    let Context { mut feed, mut roster, .. } = context;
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
        never = listener::listen(&settings, &mirror) => match never {},
    }
}

#[cfg(test)]
mod tests;
