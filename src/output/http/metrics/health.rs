//! The gateway's own metrics.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::exposition::{Exposition, Metric};
use crate::model::{BusHealth, DeviceHealth, OutputHealth};
use crate::output::http::reply::seconds;
use crate::output::http::state::ServerState;
use crate::output::latest::{Latest, Tally};

type Table<F, const N: usize> = [(Metric, F); N];

const OF_A_BUS: Table<fn(&BusHealth) -> f64, 3> = [
    (Metric("bus_connected", "Whether the port or connection is open."), |bus| {
        bus.connected.into()
    }),
    (Metric("bus_load_ratio", "The share of recent time that the bus was busy."), |bus| bus.load),
    (Metric("bus_overloaded", "Whether the bus cannot keep its devices' intervals."), |bus| {
        bus.overloaded.into()
    }),
];

const OF_A_DEVICE: Table<fn(&DeviceHealth) -> Option<f64>, 6> = [
    (Metric("device_online", "Whether the device answers."), |device| device.online.map(f64::from)),
    (Metric("device_response_time_seconds", "From a request to its reply, smoothed."), |device| {
        device.response_time.map(seconds)
    }),
    (Metric("device_last_reply_timestamp_seconds", "When the device last answered."), |device| {
        device.last_reply.map(|time| time.as_millisecond() as f64 / 1e3)
    }),
    (Metric("device_requests_total", "Requests sent."), |device| Some(device.requests as f64)),
    (Metric("device_polls_total", "Polls made."), |device| Some(device.polls as f64)),
    (Metric("device_missed_polls_total", "Polls that the bus had no time for."), |device| {
        Some(device.missed_polls as f64)
    }),
];

const OF_AN_OUTPUT: Table<fn(&OutputHealth) -> &AtomicU64, 2> = [
    (Metric("output_queued_records", "Records that wait in the output's queue."), |output| {
        &output.queued
    }),
    (Metric("output_lost_records_total", "Records that the output had to drop."), |output| {
        &output.lost
    }),
];

const CONNECTED: Metric =
    Metric("output_connected", "Whether the output reaches its broker or database.");
const BUILD: Metric = Metric("build_info", "The gateway's version.");
const DEVICE: Metric = Metric("device_info", "A device's bus, profile and unit address.");
const ERRORS: Metric = Metric("device_errors_total", "Failed requests, by kind.");
const POINTS: Metric = Metric("device_points", "Points that have been read, by quality.");

pub(super) fn write(state: &ServerState, devices: &[Arc<Latest>]) -> Vec<u8> {
    let mut out = Exposition::new(&state.gateway);
    out.begin(BUILD);
    out.sample(BUILD, &[("version", env!("CARGO_PKG_VERSION"))], 1);
    for (metric, read) in OF_A_BUS {
        out.begin(metric);
        for bus in state.roster().iter() {
            let value = read(&bus.health.lock());
            out.sample(metric, &[("bus", &bus.name)], value);
        }
    }
    write_devices(&mut out, devices);
    for (metric, counter) in OF_AN_OUTPUT {
        out.begin(metric);
        for (kind, health) in state.outputs.iter() {
            out.sample(metric, &[("output", kind.name())], counter(health).load(Relaxed));
        }
    }
    out.begin(CONNECTED);
    for (kind, health) in state.outputs.iter() {
        if let Some(connected) = health.is_connected() {
            out.sample(CONNECTED, &[("output", kind.name())], u8::from(connected));
        }
    }
    out.finish()
}

fn write_devices(out: &mut Exposition, devices: &[Arc<Latest>]) {
    let health = |latest: &Latest| latest.device.health.lock().clone();
    out.begin(DEVICE);
    for device in devices.iter().map(|latest| &latest.device) {
        let unit = device.unit.to_string();
        let labels = [
            ("device", &*device.name),
            ("bus", &device.bus),
            ("profile", &device.profile),
            ("unit_id", &unit),
        ];
        out.sample(DEVICE, &labels, 1);
    }
    for (metric, read) in OF_A_DEVICE {
        out.begin(metric);
        for latest in devices {
            if let Some(value) = read(&health(latest)) {
                out.sample(metric, &[("device", &latest.device.name)], value);
            }
        }
    }
    out.begin(ERRORS);
    for latest in devices {
        for (kind, count) in health(latest).errors_by_kind() {
            out.sample(ERRORS, &[("device", &latest.device.name), ("kind", kind)], count);
        }
    }
    out.begin(POINTS);
    for latest in devices {
        let Tally { good, stale, bad } = latest.view().tally();
        for (quality, count) in [("good", good), ("stale", stale), ("bad", bad)] {
            out.sample(POINTS, &[("device", &latest.device.name), ("quality", quality)], count);
        }
    }
}
