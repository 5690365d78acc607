//! Alarms and changes of state, as the outputs see them.
//!
//! Both name their point in words, since an alarm is also cleared when its point leaves the config.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{JsonObject, PointId, Value};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Severity {
    Info,
    #[default]
    Warning,
    Critical,
}

impl Severity {
    pub const ALL: [Self; 3] = [Self::Info, Self::Warning, Self::Critical];

    pub fn name(self) -> &'static str {
        match self {
            Self::Info => "info",
            Self::Warning => "warning",
            Self::Critical => "critical",
        }
    }
}

/// What raises an alarm of the config, in the unit that is published.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Limit {
    Above(Value),
    Below(Value),
    Equals(Value),
    /// A formula's text.
    When(Arc<str>),
}

impl Limit {
    /// Its key in the config.
    pub fn condition(&self) -> &'static str {
        match self {
            Self::Above(_) => "above",
            Self::Below(_) => "below",
            Self::Equals(_) => "equals",
            Self::When(_) => "when",
        }
    }

    /// `None` for a formula.
    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Above(value) | Self::Below(value) | Self::Equals(value) => Some(value),
            Self::When(_) => None,
        }
    }
}

/// A limit that the config sets on a point.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PointLimit {
    pub point: PointId,
    /// The alarm's name.
    pub name: Arc<str>,
    pub limit: Limit,
    pub severity: Severity,
}

/// Tells one of a device's alarms from the others. A profile's alarm is named after its point.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct AlarmKey {
    pub point: Arc<str>,
    pub name: Arc<str>,
}

/// An alarm as it was raised or cleared.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Alarm {
    pub key: AlarmKey,
    pub active: bool,
    /// When it was raised or cleared. A reload or a restart does not move this.
    pub since: Timestamp,
    pub severity: Severity,
    /// The reading that raised or cleared it, if there was a good one.
    pub value: Option<Value>,
    /// `None` for a profile's alarm, and for one that is withdrawn.
    pub limit: Option<Limit>,
    /// Empty for a point without a unit.
    pub unit: String,
    /// An earlier run raised or cleared it. This one says so again, in case that record was lost.
    pub restored: bool,
}

impl Alarm {
    /// A profile's alarm, with the usual severity.
    pub fn of_point(point: &str, active: bool, since: Timestamp) -> Self {
        Self {
            key: AlarmKey { point: point.into(), name: point.into() },
            active,
            since,
            severity: Severity::default(),
            value: Some(Value::Bool(active)),
            limit: None,
            unit: String::new(),
            restored: false,
        }
    }

    /// Cleared because its rule, point or device has gone.
    pub fn withdrawn(self, time: Timestamp) -> Self {
        let since = if self.active { time } else { self.since };
        Self { active: false, since, value: None, limit: None, restored: !self.active, ..self }
    }

    /// The record's members after `device`, without its times.
    pub fn members(&self) -> JsonObject {
        let mut members = JsonObject::default()
            .with("point", &*self.key.point)
            .with("name", &*self.key.name)
            .with("active", self.active);
        if let Some(value) = &self.value {
            members = members.with_value("value", value);
        }
        members = members.with("severity", self.severity);
        if let Some(limit) = &self.limit {
            members = members.with("condition", limit.condition());
            members = match limit {
                Limit::When(formula) => members.with("formula", &**formula),
                Limit::Above(value) | Limit::Below(value) | Limit::Equals(value) => {
                    members.with_value("limit", value)
                }
            };
        }
        if self.unit.is_empty() { members } else { members.with("unit", &self.unit) }
    }
}

/// `voltage_low: voltage_l1 is 181.5 V (limit: below 207 V)`, or the name of a profile's alarm.
impl fmt::Display for Alarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let AlarmKey { point, name } = &self.key;
        if name != point {
            write!(f, "{name}: ")?;
        }
        f.write_str(point)?;
        let Some(limit) = &self.limit else {
            let is_withdrawn = !self.active && self.value.is_none();
            return f.write_str(if is_withdrawn { " is no longer watched" } else { "" });
        };
        if let Some(value) = &self.value {
            write!(f, " is {}", with_unit(value, &self.unit))?;
        }
        match limit {
            Limit::When(formula) => write!(f, " (when {formula})"),
            Limit::Above(value) | Limit::Below(value) | Limit::Equals(value) => {
                write!(f, " (limit: {} {})", limit.condition(), with_unit(value, &self.unit))
            }
        }
    }
}

/// A marked point has another value than at its last good reading.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Change {
    pub point: Arc<str>,
    pub old: Value,
    pub new: Value,
    /// Empty for a point without a unit.
    pub unit: String,
    /// Changes since `old` that have no record of their own, because the point changes too often.
    pub skipped: u32,
}

impl Change {
    /// The record's members after `device`.
    pub fn members(&self) -> JsonObject {
        let mut members = JsonObject::default()
            .with("point", &*self.point)
            .with_value("old", &self.old)
            .with_value("new", &self.new);
        if !self.unit.is_empty() {
            members = members.with("unit", &self.unit);
        }
        if self.skipped == 0 { members } else { members.with("skipped", self.skipped) }
    }
}

/// `closed: true → false`
impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [old, new] = [&self.old, &self.new].map(|value| with_unit(value, &self.unit));
        write!(f, "{}: {old} → {new}", self.point)?;
        if self.skipped > 0 {
            write!(f, " (and {} more in between)", self.skipped)?;
        }
        Ok(())
    }
}

/// A marked point's last good value.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LastValue {
    pub point: Arc<str>,
    pub value: Value,
    /// Differs once the config reads the point in another way, such as with another scale.
    pub decoding: u32,
}

pub(crate) fn with_unit(value: &Value, unit: &str) -> String {
    match value {
        Value::Number(number) if !unit.is_empty() => format!("{number} {unit}"),
        other => other.to_string(),
    }
}
