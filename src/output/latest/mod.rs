//! The latest value of every point. Any output can keep such a table from its feed.

mod device;
mod trend;

use std::collections::HashMap;
use std::sync::Arc;

pub(crate) use device::{Latest, Point, Quality, Tally, View};

use crate::model::{Device, Roster, Shared, Update};

/// By the `Device`'s address, not its name: after a reload a name may have another catalog.
#[derive(Default)]
pub(crate) struct LatestValues(Shared<HashMap<usize, Arc<Latest>>>);

impl LatestValues {
    pub fn note(&self, update: &Update) {
        self.of(&update.device).note(update);
    }

    /// The roster's devices, in its order.
    pub fn devices(&self, roster: &Roster) -> Vec<Arc<Latest>> {
        roster.iter().flat_map(|bus| &bus.devices).map(|device| self.of(device)).collect()
    }

    /// Forgets the devices that a reload has removed.
    pub fn keep_only(&self, roster: &Roster) {
        let kept =
            self.devices(roster).into_iter().map(|latest| (identity(&latest.device), latest));
        *self.0.lock() = kept.collect();
    }

    fn of(&self, device: &Arc<Device>) -> Arc<Latest> {
        let mut table = self.0.lock();
        let slot = table.entry(identity(device));
        Arc::clone(slot.or_insert_with(|| Arc::new(Latest::new(Arc::clone(device)))))
    }
}

/// Unique for as long as a `Latest` holds the device.
fn identity(device: &Arc<Device>) -> usize {
    Arc::as_ptr(device).addr()
}
