//! What a bus and its devices are started with.

use std::sync::Arc;

use crate::alarm::{Alarms, Rules};
use crate::document::Digest;
use crate::link::Endpoint;
use crate::model::{Device, PointId};
use crate::plan::Cost;
use crate::poll::{PollList, Setup};
use crate::profile::{Permissions, Profile};
use crate::protocol::Peer;

#[derive(Clone, Debug)]
pub(crate) struct BusConfig {
    pub name: String,
    pub endpoint: Endpoint,
    pub devices: Vec<DeviceConfig>,
    /// Of its section and its profiles: equal if a reload has nothing to change.
    pub digest: Digest,
}

#[derive(Clone, Debug)]
pub(crate) struct DeviceConfig {
    pub name: String,
    pub profile: Arc<Profile>,
    pub peer: Peer,
    pub cost: Cost,
    pub poll_list: Arc<PollList>,
    pub permissions: Arc<Permissions>,
    pub alarms: Arc<Rules>,
    /// The points whose changes are records, in ascending order.
    pub log_changes: Arc<[PointId]>,
}

impl DeviceConfig {
    pub(super) fn new_alarms(&self) -> Alarms {
        let Self { profile, alarms, poll_list, .. } = self;
        Alarms::new(Arc::clone(profile), Arc::clone(alarms), Arc::clone(&poll_list.polled))
    }

    /// Whether its values can give an alarm or a change.
    pub(super) fn is_monitored(&self) -> bool {
        !self.log_changes.is_empty() || self.new_alarms().watches_anything()
    }

    pub fn setup(&self, bus: &str) -> Setup {
        let device = Device {
            bus: bus.into(),
            profile: self.profile.name.clone(),
            unit: self.peer.unit,
            catalog: Arc::clone(&self.profile.catalog),
            limits: self.alarms.point_limits(),
            ..Device::named(&self.name)
        };
        let Self { profile, peer, cost, poll_list, .. } = self.clone();
        Setup { device: Arc::new(device), profile, peer, cost, poll_list }
    }
}
