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
    pub fn for_each(setups: &'a [Setup]) -> Vec<Self> {
        let check = |setup: &'a Setup| Self {
            setup,
            identities: setup.profile.shared_identities(),
            monitor: IdentityMonitor::default(),
        };
        setups.iter().map(check).collect()
    }

    pub fn note(&mut self, values: &Values) {
        let Setup { device, profile, .. } = self.setup;
        if let Some(words) = self.monitor.check(profile, &self.identities, values, Instant::now()) {
            warn!(bus = device.bus, device = device.name, "{words}");
        }
    }
}
