//! All that the routes can show, kept up to date from the feed.

use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::watch;

use super::recent::RecentRecords;
use super::subscribers::Subscribers;
use crate::model::{Outputs, Roster};
use crate::output::Context;
use crate::output::latest::{Latest, LatestValues};

pub(super) struct ServerState {
    pub gateway: String,
    pub state_dir: PathBuf,
    pub outputs: Arc<Outputs>,
    pub recent: RecentRecords,
    pub subscribers: Subscribers,
    roster: watch::Receiver<Roster>,
    latest: LatestValues,
}

impl ServerState {
    pub fn new(context: &Context) -> Self {
        Self {
            gateway: context.gateway.clone(),
            state_dir: context.state_dir.clone(),
            outputs: Arc::clone(&context.outputs),
            recent: RecentRecords::new(context.store.clone()),
            subscribers: Subscribers::default(),
            roster: context.roster.clone(),
            latest: LatestValues::default(),
        }
    }

    /// Takes in updates until the feed ends.
    pub async fn follow(&self, mut context: Context) {
        loop {
            tokio::select! {
                Ok(()) = context.roster.changed() => self.latest.keep_only(&self.roster()),
                batch = context.feed.next() => {
                    let Some(batch) = batch else { return };
                    for update in &batch {
                        self.latest.note(update);
                        self.recent.note(update);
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
        self.latest.devices(&self.roster())
    }
}
