//! All that the routes can show, kept up to date from the feed.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::watch;

use super::history::History;
use super::latest::Latest;
use super::subscribers::Subscribers;
use crate::model::{Device, Outputs, Roster, Shared};
use crate::output::Context;

pub(super) struct Board {
    pub gateway: String,
    pub outputs: Arc<Outputs>,
    pub history: History,
    pub subscribers: Subscribers,
    roster: watch::Receiver<Roster>,
    /// By the `Device`'s address, not its name: after a reload a name may have another catalog.
    latest: Shared<HashMap<usize, Arc<Latest>>>,
}

impl Board {
    pub fn new(context: &Context) -> Self {
        Self {
            gateway: context.gateway.clone(),
            outputs: Arc::clone(&context.outputs),
            history: History::new(context.store.clone()),
            subscribers: Subscribers::default(),
            roster: context.roster.clone(),
            latest: Shared::default(),
        }
    }

    /// Takes in updates until the feed ends.
    pub async fn follow(&self, mut context: Context) {
        loop {
            tokio::select! {
                Ok(()) = context.roster.changed() => self.forget_removed_devices(),
                batch = context.feed.next() => {
                    let Some(batch) = batch else { return };
                    for update in &batch {
                        self.latest_of(&update.device).take(update);
                        self.history.take(update);
                        self.subscribers.send(update);
                    }
                }
            }
        }
    }

    pub fn roster(&self) -> Roster {
        Arc::clone(&self.roster.borrow())
    }

    /// The devices of the config in force, in its order.
    pub fn devices(&self) -> Vec<Arc<Latest>> {
        let roster = self.roster();
        roster.iter().flat_map(|bus| &bus.devices).map(|device| self.latest_of(device)).collect()
    }

    fn latest_of(&self, device: &Arc<Device>) -> Arc<Latest> {
        let mut latest = self.latest.lock();
        let slot = latest.entry(identity(device));
        Arc::clone(slot.or_insert_with(|| Arc::new(Latest::new(Arc::clone(device)))))
    }

    fn forget_removed_devices(&self) {
        let kept = self.devices().into_iter().map(|latest| (identity(&latest.device), latest));
        *self.latest.lock() = kept.collect();
    }
}

/// Unique for as long as a `Latest` holds the device.
fn identity(device: &Arc<Device>) -> usize {
    Arc::as_ptr(device).addr()
}
