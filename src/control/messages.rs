//! What crosses the control socket: one request and one answer, each a line of JSON.
//! Until the answer is ready, the daemon sends spaces as a sign of life.

use std::collections::BTreeMap;
use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::caller::Uptime;
use crate::document::Mistake;
use crate::model::{Severity, Table, Unit};
use crate::protocol::Identity;
use crate::store::Listing;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    Status,
    Reload,
    /// Whether the config in force is the one with this fingerprint.
    HasLoaded {
        fingerprint: String,
    },
    /// What to tell the operator before the question about a command.
    Caution {
        device: String,
        command: String,
    },
    Read {
        device: String,
        points: Vec<String>,
    },
    Change(ChangeOrder),
    Trace {
        name: String,
        on: bool,
    },
    Events(Listing),
    Probe {
        bus: String,
        probe: Probe,
    },
    ProbeIdentity {
        bus: String,
        unit: Unit,
        identity: Identity,
        timeout_ms: u64,
    },
    UnsavedHistory {
        state_dir: PathBuf,
        device: String,
    },
}

pub(crate) type Answer = Result<Box<RawValue>, Trouble>;

pub(crate) fn encode(answer: &impl Serialize) -> Answer {
    serde_json::value::to_raw_value(answer).map_err(|error| Trouble::Failed(error.to_string()))
}

/// Why a command failed, which also gives its exit status.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Trouble {
    /// In the config or the arguments. Worded in full, ready to print.
    Mistake(String),
    /// A device or the system.
    Failed(String),
}

impl From<Mistake> for Trouble {
    fn from(mistake: Mistake) -> Self {
        Self::Mistake(mistake.to_string())
    }
}

impl From<anyhow::Error> for Trouble {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(format!("{error:#}"))
    }
}

impl From<std::io::Error> for Trouble {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub summary: String,
    pub buses: Vec<BusStatus>,
    /// This and the other defaults stand in for what an older daemon does not say.
    #[serde(default)]
    pub failing_outputs: Vec<FailingOutput>,
    pub failed_reload: Option<FailedReload>,
}

impl Status {
    pub fn devices(&self) -> impl Iterator<Item = &DeviceStatus> {
        self.buses.iter().flat_map(|bus| &bus.devices)
    }

    pub fn device_names(&self) -> Vec<String> {
        self.devices().map(|device| device.name.clone()).collect()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct FailingOutput {
    pub name: String,
    pub fault: String,
    pub queued: u64,
    pub lost: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FailedReload {
    pub time: Timestamp,
    pub reason: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Reloaded {
    pub summary: String,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StandingAlarm {
    pub name: String,
    pub point: String,
    pub severity: Severity,
    pub since: Timestamp,
    /// With the value that raised it, and its limit.
    pub words: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct BusStatus {
    pub name: String,
    pub link: String,
    pub connected: bool,
    pub fault: Option<String>,
    pub load: f64,
    pub overloaded: bool,
    pub devices: Vec<DeviceStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DeviceStatus {
    pub name: String,
    pub profile: String,
    pub unit: Unit,
    pub online: Option<bool>,
    pub reason: Option<String>,
    pub offline_since: Option<Timestamp>,
    #[serde(default)]
    pub alarms: Vec<StandingAlarm>,
    pub last_reply: Option<Timestamp>,
    pub response_time_ms: Option<f64>,
    pub requests: u64,
    pub polls: u64,
    pub missed_polls: u64,
    pub errors: BTreeMap<String, u64>,
    pub tracing: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Readout {
    pub time: Timestamp,
    pub points: Vec<PointReadout>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PointReadout {
    pub name: String,
    /// As JSON text, which keeps every digit.
    pub value: Result<Box<RawValue>, String>,
    pub unit: String,
    pub description: String,
    pub alarm: bool,
    pub assumed: bool,
    /// Its own registers first, then those that it is computed from.
    pub raw: Vec<Registers>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Registers {
    pub table: Table,
    pub address: u16,
    pub words: Vec<u16>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ChangeOrder {
    pub device: String,
    /// A point, or a command if there is no value.
    pub target: String,
    pub value: Option<String>,
    pub dry_run: bool,
    /// Older clients do not say.
    #[serde(default)]
    pub given_at: Option<Uptime>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Verdict {
    /// The device shows the change.
    Confirmed,
    /// The gateway or the device said no, and nothing changed.
    Refused,
    /// It was tried, and the device does not show the change.
    Failed,
    /// It was sent, and the device could not be read since, or it may still be on its way.
    Unknown,
    /// A dry run that nothing stood in the way of.
    Possible,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ChangeReport {
    pub verdict: Verdict,
    /// The order itself is at fault, whatever the device's state.
    pub is_mistake: bool,
    pub words: String,
    pub record: Box<RawValue>,
    /// What a dry run would send, decoded and in hex.
    pub frames: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StoredEntry {
    pub time: Timestamp,
    pub device: String,
    pub kind: String,
    pub words: String,
    pub record: Box<RawValue>,
}

/// One read of a scan or a probe.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Probe {
    pub unit: Unit,
    pub table: Table,
    pub start: u16,
    pub count: u16,
    pub timeout_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Probed {
    Words(Vec<u16>),
    #[serde(rename = "exception")]
    Refused(u8),
    /// Not sent, since it would read a password or a write-only register. An older daemon says this
    /// of the unit's own refusals too.
    #[serde(rename = "refused")]
    Withheld,
    Silence,
    Garbled(String),
    /// Not sent, since a reply that the unit owes would look like its answer.
    NotYet,
}
