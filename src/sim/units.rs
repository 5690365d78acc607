//! The devices on one simulated bus.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::device::Device;
use crate::model::{Shared, Unit};
use crate::profile::Profile;

/// A device to simulate.
#[derive(Clone)]
pub(crate) struct Member {
    pub name: String,
    /// What a config calls the profile: a built-in name or a path.
    pub source: String,
    pub profile: Arc<Profile>,
    pub unit: Unit,
    /// It answers reads of addresses that the profile leaves out.
    pub lenient: bool,
}

pub(super) struct Answer {
    /// `None` is silence.
    pub reply: Option<Vec<u8>>,
    pub response_time: Duration,
}

pub(super) struct Units {
    devices: Vec<(Unit, Shared<Device>)>,
    started: Instant,
}

impl Units {
    pub fn new(members: &[Member]) -> Self {
        let now = jiff::ZonedDateTime::now().datetime();
        let device = |member: &Member| {
            let mut device = Device::new(&member.profile, member.unit, now);
            device.lenient = member.lenient;
            Shared::new(device)
        };
        let devices = members.iter().map(|member| (member.unit, device(member))).collect();
        Self { devices, started: Instant::now() }
    }

    /// `None` if there is no such unit.
    pub fn answer(&self, unit: Unit, request: &[u8]) -> Option<Answer> {
        let mut device = self.devices.iter().find(|(own, _)| *own == unit)?.1.lock();
        let reply = device.answer(request, self.started.elapsed());
        Some(Answer { reply, response_time: device.limits().response_time })
    }
}
