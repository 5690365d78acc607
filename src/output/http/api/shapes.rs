//! The objects of the API. Users write against these members: add to them, and rename none.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use crate::clock;
use crate::model::{Alarm, Bus, Limit, Severity, Unit};
use crate::output::http::reply::{Exact, Time, seconds};
use crate::output::http::state::ServerState;
use crate::output::latest::{Latest, Point, Quality, Tally};

#[derive(Serialize)]
pub(in crate::output::http) struct Overview<D = DeviceSummary> {
    gateway: String,
    version: &'static str,
    time: Time,
    buses: Vec<BusSummary>,
    devices: Vec<D>,
    outputs: BTreeMap<&'static str, OutputSummary>,
}

impl<D> Overview<D> {
    pub fn of(state: &ServerState, describe: fn(&Latest) -> D) -> Self {
        let outputs = state.outputs.iter().map(|(kind, health)| {
            let (queued, lost) = (health.queued.load(Relaxed), health.lost.load(Relaxed));
            let connected = health.is_connected();
            let reason = health.fault.lock().clone();
            (kind.name(), OutputSummary { queued, lost, connected, reason })
        });
        Self {
            gateway: state.gateway.clone(),
            version: env!("CARGO_PKG_VERSION"),
            time: Time(Timestamp::now()),
            buses: state.roster().iter().map(|bus| BusSummary::of(bus)).collect(),
            devices: state.devices().iter().map(|latest| describe(latest)).collect(),
            outputs: outputs.collect(),
        }
    }
}

#[derive(Serialize)]
struct OutputSummary {
    queued: u64,
    lost: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    connected: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
}

#[derive(Serialize)]
struct BusSummary {
    name: String,
    link: String,
    connected: bool,
    reason: Option<String>,
    load: f64,
    overloaded: bool,
}

impl BusSummary {
    fn of(bus: &Bus) -> Self {
        let health = bus.health.lock().clone();
        Self {
            name: bus.name.clone(),
            link: bus.link.clone(),
            connected: health.connected,
            reason: health.fault,
            load: (health.load * 1e4).round() / 1e4,
            overloaded: health.overloaded,
        }
    }
}

#[derive(Serialize)]
pub(in crate::output::http) struct DeviceSummary {
    name: String,
    bus: String,
    profile: String,
    unit: Unit,
    online: Option<bool>,
    reason: Option<String>,
    offline_since: Option<Time>,
    last_reply: Option<Time>,
    response_time: Option<f64>,
    requests: u64,
    polls: u64,
    missed_polls: u64,
    errors: BTreeMap<&'static str, u64>,
    points: Tally,
    alarms: usize,
}

impl DeviceSummary {
    pub fn of(latest: &Latest) -> Self {
        let device = &latest.device;
        let health = device.health.lock().clone();
        let view = latest.view();
        Self {
            name: device.name.clone(),
            bus: device.bus.clone(),
            profile: device.profile.clone(),
            unit: device.unit,
            errors: health.errors_by_kind().collect(),
            online: health.online,
            reason: health.offline_reason,
            offline_since: health.offline_since.map(clock::corrected).map(Time),
            last_reply: health.last_reply.map(clock::corrected).map(Time),
            response_time: health.response_time.map(seconds),
            requests: health.requests,
            polls: health.polls,
            missed_polls: health.missed_polls,
            points: view.tally(),
            alarms: view.alarms().len(),
        }
    }
}

#[derive(Serialize)]
pub(super) struct PointValue<'a> {
    value: Option<Exact<'a>>,
    unit: &'a str,
    quality: Quality,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    age: f64,
    time: Time,
    description: &'a str,
    group: &'a str,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    alarm: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    assumed: Option<&'a str>,
}

impl<'a> PointValue<'a> {
    pub fn of(point: &Point<'a>) -> Self {
        let about = &point.info.about;
        Self {
            value: point.reading.as_ref().ok().map(Exact),
            unit: &about.unit,
            quality: point.quality,
            reason: point.reading.as_ref().err().map(ToString::to_string),
            age: point.age.as_millis() as f64 / 1e3,
            time: Time(clock::corrected(point.time)),
            description: &about.description,
            group: &about.group,
            alarm: about.alarm,
            assumed: about.assumed.as_deref(),
        }
    }
}

/// An alarm that stands, or stood when its point was last good.
#[derive(Serialize)]
pub(in crate::output::http) struct StandingAlarm {
    device: String,
    point: String,
    name: String,
    pub description: String,
    since: Time,
    quality: Quality,
    pub severity: Severity,
    #[serde(flatten, serialize_with = "serialize_cause")]
    pub source: Arc<Alarm>,
}

impl StandingAlarm {
    pub fn newest_first(devices: &[Arc<Latest>]) -> Vec<Self> {
        let mut alarms = Vec::new();
        for latest in devices {
            let (device, view) = (&latest.device, latest.view());
            for alarm in view.alarms() {
                let id = device.catalog.find(&alarm.key.point);
                let description = id.map(|id| device.catalog[id].about.description.clone());
                // One that has outlived a restart stands before its point is read.
                let point = id.and_then(|id| view.point(id));
                alarms.push(Self {
                    device: device.name.clone(),
                    point: alarm.key.point.to_string(),
                    name: alarm.key.name.to_string(),
                    description: description.unwrap_or_default(),
                    since: Time(clock::corrected(alarm.since)),
                    quality: point.map_or(Quality::Stale, |point| point.quality),
                    severity: alarm.severity,
                    source: Arc::clone(alarm),
                });
            }
        }
        alarms.sort_by_key(|alarm| Reverse(alarm.since.0));
        alarms
    }
}

/// What raised a limit alarm, in the members of its record.
fn serialize_cause<S: Serializer>(alarm: &Arc<Alarm>, serializer: S) -> Result<S::Ok, S::Error> {
    let mut members = serializer.serialize_map(None)?;
    if let Some(limit) = &alarm.limit {
        members.serialize_entry("value", &alarm.value.as_ref().map(Exact))?;
        members.serialize_entry("unit", &alarm.unit)?;
        members.serialize_entry("condition", limit.condition())?;
        match limit {
            Limit::When(formula) => members.serialize_entry("formula", &**formula)?,
            _ => members.serialize_entry("limit", &limit.value().map(Exact))?,
        }
    }
    members.end()
}
