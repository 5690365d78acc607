//! The devices on one simulated bus.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::device::Device;
use crate::model::{Shared, Unit};
use crate::profile::Profile;

/// A device to simulate.
#[derive(Clone)]
pub(crate) struct DeviceSpec {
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
    pub fn new(specs: &[DeviceSpec]) -> Self {
        let now = jiff::ZonedDateTime::now().datetime();
        let device = |spec: &DeviceSpec| {
            let mut device = Device::new(&spec.profile, spec.unit, now);
            device.lenient = spec.lenient;
            Shared::new(device)
        };
        let devices = specs.iter().map(|spec| (spec.unit, device(spec))).collect();
        Self { devices, started: Instant::now() }
    }

    /// `None` if there is no such unit.
    pub fn answer(&self, unit: Unit, request: &[u8]) -> Option<Answer> {
        let mut device = self.devices.iter().find(|(own, _)| *own == unit)?.1.lock();
        let reply = device.answer(request, self.started.elapsed());
        Some(Answer { reply, response_time: device.limits().response_time })
    }
}
