//! Who is on which bus, and how well each part of the gateway is doing.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use jiff::Timestamp;

use super::{Alarm, AlarmKey, Catalog, PointId, PointLimit, Unit, counted};

/// State that one task writes and others look at. Hold the lock only to copy or to count.
#[derive(Debug, Default)]
pub(crate) struct Shared<T>(Mutex<T>);

impl<T> Shared<T> {
    pub fn new(state: T) -> Self {
        Self(Mutex::new(state))
    }

    /// Works after a holder's panic too: one dead task must not take the others with it.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The buses of the config in force. A reload keeps the `Arc`s of an unchanged bus and its devices.
pub(crate) type Roster = Arc<[Arc<Bus>]>;

/// `4 of 5 devices online`
pub(crate) fn devices_online(roster: &Roster) -> String {
    let devices = || roster.iter().flat_map(|bus| &bus.devices);
    let online = devices().filter(|device| device.health.lock().online == Some(true)).count();
    format!("{online} of {} online", counted(devices().count(), "device"))
}

#[derive(Debug)]
pub(crate) struct Bus {
    pub name: String,
    /// For people: `/dev/ttyUSB0 at 9600 8N1`.
    pub link: String,
    pub devices: Vec<Arc<Device>>,
    pub health: Shared<BusHealth>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct BusHealth {
    pub connected: bool,
    /// Why the port or connection cannot be opened.
    pub fault: Option<String>,
    /// The share of recent time that requests and replies took, from 0 to 1.
    pub load: f64,
    pub overloaded: bool,
}

#[derive(Debug)]
pub(crate) struct Device {
    pub name: String,
    pub bus: String,
    pub profile: String,
    pub unit: Unit,
    pub catalog: Arc<Catalog>,
    pub limits: Arc<[PointLimit]>,
    pub health: Shared<DeviceHealth>,
    /// By point: its description has been published. This outlives a reload of the output.
    pub described: Shared<Vec<bool>>,
}

impl Device {
    /// A device known by name alone, as that of a stored record is.
    pub fn named(name: &str) -> Self {
        Self {
            name: name.into(),
            bus: String::new(),
            profile: String::new(),
            unit: Unit(0),
            catalog: Arc::default(),
            limits: Arc::default(),
            health: Shared::default(),
            described: Shared::default(),
        }
    }

    pub fn limits_of(&self, point: PointId) -> impl Iterator<Item = &PointLimit> {
        self.limits.iter().filter(move |limit| limit.point == point)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct DeviceHealth {
    /// `None` until the device has answered or been given up on.
    pub online: Option<bool>,
    pub offline_reason: Option<String>,
    pub offline_since: Option<Timestamp>,
    pub last_reply: Option<Timestamp>,
    /// Smoothed, from the end of a request to the start of its reply.
    pub response_time: Option<Duration>,
    pub requests: u64,
    pub polls: u64,
    pub missed_polls: u64,
    /// Indexed by `ErrorKind`.
    pub errors: [u64; ErrorKind::ALL.len()],
    /// The last change of each alarm that has had one. Cleared ones are for an output that lagged.
    pub alarms: BTreeMap<AlarmKey, Arc<Alarm>>,
}

impl DeviceHealth {
    /// They go on standing while the device is offline.
    pub fn standing_alarms(&self) -> impl Iterator<Item = &Alarm> {
        self.alarms.values().map(|alarm| &**alarm).filter(|alarm| alarm.active)
    }

    pub fn note_alarm(&mut self, alarm: Alarm) {
        self.alarms.insert(alarm.key.clone(), alarm.into());
    }

    /// An outage goes on, whatever new reasons are given for it.
    pub fn note_status(&mut self, online: bool, time: Timestamp) {
        self.offline_since = if online { None } else { self.offline_since.or(Some(time)) };
    }

    pub fn errors_by_kind(&self) -> impl Iterator<Item = (&'static str, u64)> {
        ErrorKind::ALL.map(ErrorKind::name).into_iter().zip(self.errors)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ErrorKind {
    Timeout,
    Checksum,
    BadReply,
    Refused,
    Link,
}

impl ErrorKind {
    pub const ALL: [Self; 5] =
        [Self::Timeout, Self::Checksum, Self::BadReply, Self::Refused, Self::Link];

    pub fn name(self) -> &'static str {
        match self {
            Self::Timeout => "timeout",
            Self::Checksum => "checksum",
            Self::BadReply => "bad_reply",
            Self::Refused => "refused",
            Self::Link => "link",
        }
    }
}

/// What the rest of the gateway knows of an output. Each output defines its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OutputKind {
    name: &'static str,
    /// Whether it is given the stored events and writes that it has missed.
    pub keeps_records: bool,
}

impl OutputKind {
    /// An output that shows the present.
    pub const fn live(name: &'static str) -> Self {
        Self { name, keeps_records: false }
    }

    /// An output that must miss no event and no write.
    pub const fn recording(name: &'static str) -> Self {
        Self { name, keeps_records: true }
    }

    /// As in `[output.mqtt]`, in metrics and in the store.
    pub fn name(self) -> &'static str {
        self.name
    }
}

#[derive(Debug, Default)]
pub(crate) struct OutputHealth {
    /// Records that the output was too slow for, or had no room for.
    pub lost: AtomicU64,
    /// Records that wait in its queue.
    pub queued: AtomicU64,
    pub connected: AtomicBool,
    /// Why it cannot deliver, in words.
    pub fault: Shared<Option<String>>,
}

impl OutputHealth {
    pub fn set_connected(&self) {
        self.connected.store(true, Relaxed);
        *self.fault.lock() = None;
    }

    /// It reaches its peer, but cannot deliver all records.
    pub fn set_connected_despite(&self, fault: String) {
        self.connected.store(true, Relaxed);
        *self.fault.lock() = Some(fault);
    }

    pub fn set_fault(&self, fault: impl Into<String>) {
        *self.fault.lock() = Some(fault.into());
        self.connected.store(false, Relaxed);
    }

    pub fn set_stopped(&self) {
        self.connected.store(false, Relaxed);
        *self.fault.lock() = None;
    }

    /// `None` for an output that does not run, or has nothing to connect to.
    pub fn is_connected(&self) -> Option<bool> {
        let connected = self.connected.load(Relaxed);
        (connected || self.fault.lock().is_some()).then_some(connected)
    }
}

/// The health of every output that has been asked for. The list only grows, so it needs no lock.
#[derive(Debug, Default)]
pub(crate) struct Outputs(OnceLock<Box<ListedOutput>>);

#[derive(Debug)]
struct ListedOutput {
    kind: OutputKind,
    health: OutputHealth,
    rest: Outputs,
}

impl Outputs {
    pub fn of(&self, kind: OutputKind) -> &OutputHealth {
        let first = self.0.get_or_init(|| {
            Box::new(ListedOutput { kind, health: OutputHealth::default(), rest: Self::default() })
        });
        if first.kind == kind { &first.health } else { first.rest.of(kind) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (OutputKind, &OutputHealth)> {
        std::iter::successors(self.0.get(), |listed| listed.rest.0.get())
            .map(|listed| (listed.kind, &listed.health))
    }
}
