//! What the next run goes on from: each device's alarms, marked values and outage.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};

use super::Store;
use super::database::has_table;
use super::timeline::{self, TimelineRow};
use crate::document::parse_decimal;
use crate::model::{Alarm, AlarmKey, LastValue, Number, Severity, Value};

/// Made at first use. A release that does not know the table passes over it, so the format stays.
const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS state (
    device TEXT, key TEXT, json TEXT NOT NULL, PRIMARY KEY (device, key)
) WITHOUT ROWID";

/// One thing that is remembered of a device.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StateKey {
    pub device: String,
    pub topic: StateTopic,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum StateTopic {
    Alarm(AlarmKey),
    Value(Arc<str>),
    Outage,
}

/// As it is stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    Alarm {
        point: String,
        name: String,
        active: bool,
        since: Timestamp,
        severity: Severity,
        value: Option<StoredValue>,
        unit: String,
    },
    Value {
        point: String,
        value: StoredValue,
        decoding: u32,
    },
    Outage {
        since: Timestamp,
    },
}

/// A number is kept as its digits, which no JSON number type keeps exact.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum StoredValue {
    Bit(bool),
    Number(String),
    Text(String),
}

/// All that is remembered of one device.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct DeviceState {
    pub alarms: Vec<Alarm>,
    pub values: Vec<LastValue>,
    pub offline_since: Option<Timestamp>,
}

/// What one transaction stores.
#[derive(Clone, Debug, Default)]
pub(crate) struct StateBatch {
    /// `None` forgets it.
    pub states: BTreeMap<StateKey, Option<State>>,
    pub rows: Vec<TimelineRow>,
}

impl Store {
    /// By device. Each alarm is marked as restored.
    pub async fn device_states(&self) -> Result<BTreeMap<String, DeviceState>> {
        self.call(|db| {
            let mut devices = BTreeMap::<String, DeviceState>::new();
            for (device, json) in pairs(db, "SELECT device, seen FROM watch WHERE name = ''")? {
                // An earlier build kept only the names of alarms that might stand.
                let points: Vec<String> = serde_json::from_str(&json).unwrap_or_default();
                let doubtful = |point: &String| Alarm {
                    restored: true,
                    ..Alarm::of_point(point, false, Timestamp::now())
                };
                devices.entry(device).or_default().alarms.extend(points.iter().map(doubtful));
            }
            if has_table(db, "state")? {
                for (device, json) in pairs(db, "SELECT device, json FROM state")? {
                    if let Ok(state) = serde_json::from_str(&json) {
                        devices.entry(device).or_default().add(state);
                    }
                }
            }
            Ok(devices)
        })
        .await
    }

    /// The write is queued at once, whether or not it is awaited.
    pub fn save(&self, batch: StateBatch) -> impl Future<Output = Result<()>> + use<> {
        self.call(move |db| {
            let db = db.transaction()?;
            db.execute_batch(SCHEMA)?;
            for (StateKey { device, topic }, state) in &batch.states {
                let key = topic.key();
                match state.as_ref().and_then(|state| serde_json::to_string(state).ok()) {
                    Some(json) => {
                        db.execute("REPLACE INTO state VALUES (?, ?, ?)", [device, &key, &json])?
                    }
                    None => db.execute(
                        "DELETE FROM state WHERE device = ? AND key = ?",
                        [device, &key],
                    )?,
                };
                if let StateTopic::Alarm(alarm) = topic {
                    let sql = "UPDATE watch SET seen = (
                        SELECT json_group_array(value) FROM json_each(seen) WHERE value != ?
                    ) WHERE device = ? AND name = '' AND json_valid(seen)";
                    db.execute(sql, params![&*alarm.name, device])?;
                }
            }
            timeline::append(&db, &batch.rows)?;
            db.commit()
        })
    }
}

fn pairs(db: &Connection, sql: &str) -> rusqlite::Result<Vec<(String, String)>> {
    db.prepare(sql)?.query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?.collect()
}

impl StateTopic {
    fn key(&self) -> String {
        let parts: &[&str] = match self {
            Self::Alarm(AlarmKey { point, name }) => &["alarm", point, name],
            Self::Value(point) => &["value", point],
            Self::Outage => &["outage"],
        };
        serde_json::to_string(parts).unwrap_or_default()
    }
}

impl DeviceState {
    fn add(&mut self, state: State) {
        match state {
            State::Alarm { point, name, active, since, severity, value, unit } => {
                self.alarms.push(Alarm {
                    key: AlarmKey { point: point.into(), name: name.into() },
                    active,
                    since,
                    severity,
                    value: value.and_then(StoredValue::value),
                    limit: None,
                    unit,
                    restored: true,
                });
            }
            State::Value { point, value, decoding } => {
                let last = |value| LastValue { point: point.into(), value, decoding };
                self.values.extend(value.value().map(last));
            }
            State::Outage { since } => self.offline_since = Some(since),
        }
    }
}

impl From<&Alarm> for State {
    fn from(alarm: &Alarm) -> Self {
        Self::Alarm {
            point: alarm.key.point.to_string(),
            name: alarm.key.name.to_string(),
            active: alarm.active,
            since: alarm.since,
            severity: alarm.severity,
            value: alarm.value.as_ref().map(StoredValue::of),
            unit: alarm.unit.clone(),
        }
    }
}

impl From<&LastValue> for State {
    fn from(last: &LastValue) -> Self {
        let value = StoredValue::of(&last.value);
        Self::Value { point: last.point.to_string(), value, decoding: last.decoding }
    }
}

impl StoredValue {
    fn of(value: &Value) -> Self {
        match value {
            Value::Bool(bit) => Self::Bit(*bit),
            Value::Number(number) => Self::Number(number.to_string()),
            Value::Text(_) | Value::List(_) => Self::Text(value.to_string()),
        }
    }

    fn value(self) -> Option<Value> {
        match self {
            Self::Bit(bit) => Some(Value::Bool(bit)),
            Self::Text(text) => Some(Value::text(&text)),
            // Only a float has an exponent, and it may be beyond a decimal's range.
            Self::Number(digits) if digits.contains('e') => {
                Number::double(digits.parse().ok()?).map(Value::Number)
            }
            Self::Number(digits) => parse_decimal(&digits).ok().map(Value::exact),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_value_is_the_same_when_it_is_read_back() {
        let singles =
            [0.1, 230.0, -1e-7, 1e-40, 3e38].map(|x| Value::Number(Number::single(x).unwrap()));
        for value in singles.into_iter().chain([Value::exact(u64::MAX), Value::text("1")]) {
            assert!(StoredValue::of(&value).value().unwrap().same_as(&value), "{value}");
        }
    }

    #[tokio::test]
    async fn an_alarm_that_was_kept_by_name_alone_is_handed_on_until_it_is_forgotten() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path());
        let sql = r#"INSERT INTO watch VALUES ('d', '', '["a","b"]')"#;
        store.call(|db| db.execute(sql, [])).await.unwrap();
        let alarms = async || store.device_states().await.unwrap().remove("d").unwrap().alarms;
        let topic = StateTopic::Alarm(alarms().await.remove(0).key);
        let states = [(StateKey { device: "d".into(), topic }, None)].into();
        store.save(StateBatch { states, rows: Vec::new() }).await.unwrap();
        assert_eq!(alarms().await.iter().map(|alarm| &*alarm.key.point).collect::<Vec<_>>(), ["b"]);
    }
}
