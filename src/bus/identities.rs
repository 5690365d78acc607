//! Warns of a device whose polled values keep contradicting each other.

use std::sync::Arc;

use tokio::time::Instant;
use tracing::warn;

use crate::model::Values;
use crate::poll::Setup;
use crate::profile::Identity;
use crate::verify::IdentityMonitor;

pub(super) struct IdentityCheck<'a> {
    setup: &'a Setup,
    identities: Arc<[Identity]>,
    monitor: IdentityMonitor,
}

impl<'a> IdentityCheck<'a> {
    /// One for each device. Those of one profile share their identities.
    pub fn for_each(setups: &'a [Setup]) -> Vec<Self> {
        let mut checks: Vec<Self> = Vec::new();
        for setup in setups {
            let alike =
                checks.iter().find(|other| Arc::ptr_eq(&other.setup.profile, &setup.profile));
            let identities = match alike {
                Some(other) => Arc::clone(&other.identities),
                None => setup.profile.identities().into(),
            };
            checks.push(Self { setup, identities, monitor: IdentityMonitor::default() });
        }
        checks
    }

    pub fn note(&mut self, values: &Values) {
        let Setup { device, profile, .. } = self.setup;
        if let Some(words) = self.monitor.check(profile, &self.identities, values, Instant::now()) {
            warn!(bus = device.bus, device = device.name, "{words}");
        }
    }
}
