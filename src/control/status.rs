//! The answer to `status`.

use super::fleet::Fleet;
use super::messages::{BusStatus, DeviceStatus, Status};
use crate::bus::Handle;
use crate::clock;
use crate::model::devices_online;

pub(super) fn of(fleet: &Fleet) -> Status {
    let roster = fleet.iter().map(|served| served.handle.bus.clone()).collect();
    Status {
        summary: devices_online(&roster),
        buses: fleet.iter().map(|served| bus(&served.handle)).collect(),
    }
}

fn bus(handle: &Handle) -> BusStatus {
    let health = handle.bus.health.lock().clone();
    BusStatus {
        name: handle.bus.name.clone(),
        link: handle.bus.link.clone(),
        connected: health.connected,
        fault: health.fault,
        load: (health.load * 1e3).round() / 1e3,
        overloaded: health.overloaded,
        devices: (0..handle.setups.len()).map(|index| device(handle, index)).collect(),
    }
}

fn device(handle: &Handle, index: usize) -> DeviceStatus {
    let device = &handle.bus.devices[index];
    let health = device.health.lock().clone();
    DeviceStatus {
        name: device.name.clone(),
        profile: device.profile.clone(),
        unit: device.unit,
        errors: health.errors_by_kind().map(|(kind, count)| (kind.into(), count)).collect(),
        online: health.online,
        reason: health.offline_reason,
        last_reply: health.last_reply.map(clock::restated),
        response_time_ms: health.response_time.map(|time| time.as_micros() as f64 / 1e3),
        requests: health.requests,
        polls: health.polls,
        missed_polls: health.missed_polls,
        tracing: handle.is_traced(index),
    }
}
