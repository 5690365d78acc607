//! Hands a bus's values and statuses to the channel and to the checks that follow them.

use std::sync::Arc;

use super::identities::IdentityCheck;
use super::{BusContext, Handle};
use crate::model::{Body, Device, Update};

pub(super) struct Publisher<'a> {
    context: &'a BusContext,
    devices: Vec<Published<'a>>,
    /// Counts the bus's changes of status.
    statuses: u64,
}

struct Published<'a> {
    device: &'a Arc<Device>,
    is_monitored: bool,
    identities: IdentityCheck<'a>,
    /// The count of statuses at its last good reading.
    answered_after: Option<u64>,
}

impl<'a> Publisher<'a> {
    pub fn new(handle: &'a Handle, context: &'a BusContext) -> Self {
        let mut devices = Vec::new();
        for (index, identities) in IdentityCheck::for_each(&handle.setups).into_iter().enumerate() {
            devices.push(Published {
                device: &handle.setups[index].device,
                is_monitored: handle.config.devices[index].is_monitored(),
                identities,
                answered_after: None,
            });
        }
        Self { context, devices, statuses: 0 }
    }

    pub fn publish(&mut self, device: usize, mut body: Body) {
        let published = &mut self.devices[device];
        let Body::Values(values) = &mut body else {
            self.statuses += 1;
            return self.context.publish_status(Update::now(published.device, body));
        };
        published.identities.note(values);
        // Memory that is freed here is soon used again. On an output's thread that costs far more.
        if !self.context.updates.carries_registers() {
            values.raw = Vec::new();
        }
        let has_good_reading = values.readings.iter().any(|(_, reading)| reading.is_ok());
        let update = Update::now(published.device, body);
        // The log shows first readings, and tells a dead device from a dead bus by who answers next.
        if published.answered_after == Some(self.statuses) {
            self.context.updates.publish_routine(Arc::clone(&update));
        } else {
            if has_good_reading {
                published.answered_after = Some(self.statuses);
            }
            self.context.updates.publish(Arc::clone(&update));
        }
        if published.is_monitored {
            self.context.monitor(&update);
        }
    }
}
