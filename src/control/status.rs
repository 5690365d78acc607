//! The answer to `status`.

use std::sync::atomic::Ordering::Relaxed;

use super::fleet::Fleet;
use super::messages::{
    BusStatus, DeviceStatus, FailedReload, FailingOutput, StandingAlarm, Status,
};
use crate::bus::Handle;
use crate::clock;
use crate::model::{Alarm, Outputs, devices_online};

pub(super) fn of(fleet: &Fleet, outputs: &Outputs, failed_reload: Option<FailedReload>) -> Status {
    let roster = fleet.iter().map(|served| served.handle.bus.clone()).collect();
    Status {
        summary: devices_online(&roster),
        buses: fleet.iter().map(|served| bus(&served.handle)).collect(),
        failing_outputs: failing(outputs),
        failed_reload: failed_reload
            .map(|failed| FailedReload { time: clock::restated(failed.time), ..failed }),
    }
}

fn failing(outputs: &Outputs) -> Vec<FailingOutput> {
    let mut failing = Vec::new();
    for (kind, health) in outputs.iter() {
        if let Some(fault) = health.fault.lock().clone() {
            let (queued, lost) = (health.queued.load(Relaxed), health.lost.load(Relaxed));
            failing.push(FailingOutput { name: kind.name().into(), fault, queued, lost });
        }
    }
    failing
}

fn standing(alarm: &Alarm) -> StandingAlarm {
    StandingAlarm {
        name: alarm.key.name.to_string(),
        point: alarm.key.point.to_string(),
        severity: alarm.severity,
        since: clock::restated(alarm.since),
        words: alarm.to_string(),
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
        alarms: health.standing_alarms().map(standing).collect(),
        offline_since: health.offline_since.map(clock::restated),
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
