//! The messages of the broadcast channel.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;

use super::{Alarm, Block, Change, Device, Fault, PointId, Span, Value};
use crate::clock::{self, BootTime};

/// One thing learned about one device: values, its status, an alarm, a change, an event or a write.
#[derive(Clone, Debug)]
pub struct Update {
    pub(crate) time: Timestamp,
    pub(crate) device: Arc<Device>,
    pub(crate) body: Body,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Body {
    Values(Values),
    Online,
    Offline { reason: String },
    Alarm(Box<Alarm>),
    Change(Box<Change>),
    Entry(JournalEntry),
}

pub(crate) type Reading = Result<Value, Fault>;

/// What one poll read: some of the device's points, not all.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Values {
    pub readings: Vec<(PointId, Reading)>,
    /// The replies behind the readings. Polls never read a password, so none is here. On the channel
    /// they are left out, unless an output has subscribed with registers.
    pub raw: Vec<Block>,
    /// The addresses of points that could not be read this time, or are gone.
    pub unread: Vec<Span>,
    /// Points that no longer exist, because their sub-device was removed.
    pub gone: Vec<PointId>,
    /// After this long without a newer reading, these are stale.
    pub fresh_for: Duration,
}

/// An entry's place in the stored journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Seq(pub i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JournalKind {
    Event,
    Write,
}

impl JournalKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Event => "event",
            Self::Write => "write",
        }
    }
}

/// An event or a write: the records that are kept on disk and must not be lost.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct JournalEntry {
    pub kind: JournalKind,
    /// `None` if the store could not take it.
    pub seq: Option<Seq>,
    /// An event's stable id.
    pub id: Option<String>,
    /// The record's other members, as one JSON object.
    pub members: String,
    /// The same for people, without the device's name.
    pub words: String,
}

impl Update {
    pub(crate) fn now(device: &Arc<Device>, body: Body) -> Arc<Self> {
        Arc::new(Self { time: Timestamp::now(), device: Arc::clone(device), body })
    }

    /// The record's kind: `values`, `status`, `alarm`, `change`, `event` or `write`.
    pub fn kind(&self) -> &'static str {
        match &self.body {
            Body::Values(_) => "values",
            Body::Online | Body::Offline { .. } => "status",
            Body::Alarm(_) => "alarm",
            Body::Change(_) => "change",
            Body::Entry(entry) => entry.kind.name(),
        }
    }

    /// When the gateway learned it.
    pub fn time(&self) -> SystemTime {
        SystemTime::try_from(self.dated().0).unwrap_or(SystemTime::UNIX_EPOCH)
    }

    /// Its time, corrected if that is possible, and its mark if the time is still an unset clock's.
    pub(crate) fn dated(&self) -> (Timestamp, Option<BootTime>) {
        if clock::is_set(self.time) {
            return (self.time, None);
        }
        // A stored entry may be from another boot. The store corrects those that are not.
        if let Body::Entry(entry) = &self.body
            && let Some((taken, _)) = BootTime::unmark(&entry.members)
        {
            return (self.time, Some(taken));
        }
        let time = clock::corrected(self.time);
        (time, BootTime::of(time))
    }

    /// The device's name in the config.
    pub fn device(&self) -> &str {
        &self.device.name
    }

    /// The good points of a `values` update, by name. Empty for other kinds.
    pub fn values(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.readings().filter_map(|(name, reading)| Some((name, reading.as_ref().ok()?)))
    }

    /// The bad points of a `values` update, each with the reason. Empty for other kinds.
    pub fn bad(&self) -> impl Iterator<Item = (&str, String)> {
        self.readings()
            .filter_map(|(name, reading)| Some((name, reading.as_ref().err()?.to_string())))
    }

    /// Whether a `status` update says that the device answers.
    pub fn online(&self) -> Option<bool> {
        match self.body {
            Body::Online => Some(true),
            Body::Offline { .. } => Some(false),
            _ => None,
        }
    }

    /// The point of an `alarm` update, and whether the alarm is active.
    pub fn alarm(&self) -> Option<(&str, bool)> {
        match &self.body {
            Body::Alarm(alarm) => Some((&alarm.key.point, alarm.active)),
            _ => None,
        }
    }

    pub(crate) fn seq(&self) -> Option<Seq> {
        match &self.body {
            Body::Entry(entry) => entry.seq,
            _ => None,
        }
    }

    /// Whether both are one event or write, of which either may be the stored copy.
    pub(crate) fn is_same_entry(&self, other: &Self) -> bool {
        let (Body::Entry(entry), Body::Entry(copy)) = (&self.body, &other.body) else {
            return false;
        };
        if entry.id.is_some() || copy.id.is_some() {
            return entry.id == copy.id;
        }
        let has_time_of = |one: &Self, other: &Self| {
            let millisecond = one.time.as_millisecond();
            clock::versions(other.time).iter().any(|time| time.as_millisecond() == millisecond)
        };
        entry.words == copy.words
            && self.device.name == other.device.name
            && (has_time_of(self, other) || has_time_of(other, self))
    }

    fn readings(&self) -> impl Iterator<Item = (&str, &Reading)> {
        let readings = match &self.body {
            Body::Values(values) => values.readings.as_slice(),
            _ => &[],
        };
        readings.iter().map(|(id, reading)| (&*self.device.catalog[*id].name, reading))
    }
}
