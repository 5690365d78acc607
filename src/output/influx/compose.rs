//! Turns the feed's updates into queued lines, one for each record.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value as Json};

use super::line::{FieldKey, Line, write_tag};
use super::stamp::{EntryTimes, LastTime, NANOS_PER_MILLI};
use crate::model::{Body, Catalog, JournalEntry, JournalKind, Update, Value};
use crate::output::Feed;
use crate::output::queue::{Lane, Message, Spool};

/// A request costs more than many records do. Longer would risk more than a second at a kill.
const GATHER: Duration = Duration::from_millis(250);

/// Returns when the feed has ended.
pub(super) async fn compose(gateway: &str, spool: &Spool, mut feed: Feed) {
    let mut composer = Composer::new(gateway);
    feed.gather_for(GATHER);
    while let Some(batch) = feed.next().await {
        spool.change(|queue| {
            for update in &batch {
                if let Some(payload) = composer.line(update) {
                    queue.push(lane(update), Message { topic: "", payload, retain: false });
                }
                if let Some(seq) = update.seq() {
                    queue.note_entry(seq);
                }
            }
        });
    }
}

fn lane(update: &Update) -> Lane {
    match update.body {
        Body::Values(_) => Lane::Values,
        Body::Entry(_) => Lane::Entries,
        _ => Lane::States,
    }
}

struct Composer<'a> {
    gateway: &'a str,
    devices: HashMap<String, Series>,
    /// Escaped once, and shared by the devices of one model.
    keys: Vec<CatalogKeys>,
    out: Vec<u8>,
}

struct CatalogKeys {
    catalog: Arc<Catalog>,
    /// By point, made on first use: most points of a large profile are never fitted.
    keys: Vec<Option<Box<FieldKey>>>,
}

/// What is kept of one device.
#[derive(Default)]
struct Series {
    tags: Vec<u8>,
    values: LastTime,
    statuses: LastTime,
    /// By point.
    alarms: HashMap<Arc<str>, LastTime>,
    changes: HashMap<Arc<str>, LastTime>,
    entries: EntryTimes,
}

impl<'a> Composer<'a> {
    fn new(gateway: &'a str) -> Self {
        Self { gateway, devices: HashMap::new(), keys: Vec::new(), out: Vec::new() }
    }

    /// `None` for a poll without a good point.
    fn line(&mut self, update: &Update) -> Option<&[u8]> {
        let device = &update.device;
        if !self.devices.contains_key(&device.name) {
            let mut series = Series::default();
            write_tag(&mut series.tags, "gateway", self.gateway);
            write_tag(&mut series.tags, "device", &device.name);
            self.devices.insert(device.name.clone(), series);
        }
        let series = self.devices.get_mut(&device.name)?;
        let (time, unset) = update.dated();
        let time = time.as_millisecond().clamp(0, i64::MAX / NANOS_PER_MILLI - 1) * NANOS_PER_MILLI;
        match &update.body {
            Body::Values(values) => {
                let mut line = Line::new(&mut self.out, "pollgate", &series.tags);
                let keys = keys_of(&mut self.keys, &device.catalog);
                for (id, reading) in &values.readings {
                    if let Ok(value) = reading {
                        let make = || Box::new(FieldKey::new(&device.catalog[*id].name));
                        line.value(keys[id.index()].get_or_insert_with(make), value);
                    }
                }
                line.finish(series.values.next(time), unset)
            }
            Body::Online | Body::Offline { .. } => {
                let mut line = Line::new(&mut self.out, "pollgate_status", &series.tags);
                line.literal(b"online", matches!(update.body, Body::Online));
                if let Body::Offline { reason } = &update.body {
                    line.text(b"reason", reason);
                }
                line.finish(series.statuses.next(time), unset)
            }
            Body::Alarm(alarm) => {
                let mut line = Line::new(&mut self.out, "pollgate_alarm", &series.tags);
                if alarm.key.name != alarm.key.point {
                    line.tag("name", &alarm.key.name);
                }
                line.tag("point", &alarm.key.point);
                line.literal(b"active", alarm.active);
                line.text(b"severity", alarm.severity.name());
                if let Some(limit) = &alarm.limit {
                    for (name, value) in [("value", alarm.value.as_ref()), ("limit", limit.value())]
                    {
                        if let Some(value) = value {
                            value_of_any_type(&mut line, &FieldKey::new(name), &as_json(value));
                        }
                    }
                }
                let last = series.alarms.entry(Arc::clone(&alarm.key.point)).or_default();
                line.finish(last.next(time), unset)
            }
            Body::Change(change) => {
                let mut line = Line::new(&mut self.out, "pollgate_change", &series.tags);
                line.tag("point", &change.point);
                line.literal(b"count", change.skipped.saturating_add(1));
                value_of_any_type(&mut line, &FieldKey::new("old"), &as_json(&change.old));
                value_of_any_type(&mut line, &FieldKey::new("new"), &as_json(&change.new));
                let last = series.changes.entry(Arc::clone(&change.point)).or_default();
                line.finish(last.next(time), unset)
            }
            Body::Entry(entry) => {
                let time = series.entries.next(time, entry);
                entry_line(&mut self.out, &series.tags, entry).finish(time, unset)
            }
        }
    }
}

fn keys_of<'a>(
    known: &'a mut Vec<CatalogKeys>,
    catalog: &Arc<Catalog>,
) -> &'a mut [Option<Box<FieldKey>>] {
    let found = known.iter().position(|known| Arc::ptr_eq(&known.catalog, catalog));
    let index = found.unwrap_or_else(|| {
        // A reload leaves catalogs that nobody else holds.
        known.retain(|known| Arc::strong_count(&known.catalog) > 1);
        let keys = catalog.iter().map(|_| None).collect();
        known.push(CatalogKeys { catalog: Arc::clone(catalog), keys });
        known.len() - 1
    });
    &mut known[index].keys
}

fn entry_line<'a>(out: &'a mut Vec<u8>, tags: &[u8], entry: &JournalEntry) -> Line<'a> {
    let (measurement, tag_keys) = match entry.kind {
        JournalKind::Event => ("pollgate_event", ["name"].as_slice()),
        JournalKind::Write => ("pollgate_write", ["target", "outcome"].as_slice()),
    };
    let mut members: Map<String, Json> = serde_json::from_str(&entry.members).unwrap_or_default();
    members.remove("clock_unset");
    let mut line = Line::new(out, measurement, tags);
    for &key in tag_keys {
        if let Some(Json::String(value)) = members.remove(key) {
            line.tag(key, &value);
        }
    }
    // Something to count, also in a database that keeps no text.
    line.literal(b"count", 1);
    line.text(b"message", &entry.words);
    if let Some(id) = &entry.id {
        line.text(b"id", id);
    }
    for (name, member) in &members {
        let key = FieldKey::new(name);
        match (name.as_str(), member) {
            ("data", Json::Object(data)) => {
                for (name, value) in data {
                    value_of_any_type(&mut line, &FieldKey::new(&format!("data_{name}")), value);
                }
            }
            ("old" | "new", value) => value_of_any_type(&mut line, &key, value),
            (_, Json::String(text)) => line.text(&key.plain, text),
            (_, Json::Bool(_) | Json::Number(_)) => line.literal(&key.plain, member),
            _ => line.text(&key.plain, &member.to_string()),
        }
    }
    line
}

fn as_json(value: &Value) -> Json {
    serde_json::from_str(&value.to_json()).unwrap_or_default()
}

/// Such a field holds a bit in one record and a number in the next, so bits are 0 and 1.
fn value_of_any_type(line: &mut Line, key: &FieldKey, value: &Json) {
    match value {
        Json::Bool(bit) => line.literal(&key.plain, u8::from(*bit)),
        Json::Number(number) => line.literal(&key.plain, number),
        Json::String(text) => line.text(&key.text, text),
        other => line.text(&key.text, &other.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Alarm, Fault, PointId, Reading, Seq, Values};
    use crate::testing::{device, event};

    fn lines(bodies: Vec<Body>) -> Vec<String> {
        let device = device("in comer", &["volts", "closed", "mode", "mode_text", "time", "wave"]);
        let time = "2026-12-19T08:00:07.120456Z".parse().unwrap();
        let mut composer = Composer::new("plant");
        let mut lines = Vec::new();
        for body in bodies {
            let line = composer.line(&Update { time, device: device.clone(), body });
            let line = String::from_utf8_lossy(line.unwrap_or_default());
            lines.push(
                line.replace(r",gateway=plant,device=in\ comer", "").replace("1797667207120", "T"),
            );
        }
        lines
    }

    fn values(readings: Vec<Reading>) -> Body {
        let readings = (0..).map(PointId).zip(readings).collect();
        Body::Values(Values { readings, ..Values::default() })
    }

    #[test]
    fn each_type_has_its_field_and_bad_points_have_none() {
        let good = vec![
            Ok(Value::exact(380)),
            Ok(Value::Bool(true)),
            Ok(Value::text("a\"b\\\n")),
            Ok(Value::exact(2)),
            Ok(Value::exact(3)),
            Ok(Value::List([Value::exact(1), Value::exact(-1)].into())),
        ];
        let expected = r#"pollgate volts=380,closed=true,mode_text="a\"b\\\\n",mode_text_=2,time_=3,wave_text="[1,-1]" T000000"#;
        let bad = vec![Err(Fault::NotRecorded)];
        assert_eq!(
            lines(vec![values(good), values(bad)]),
            [format!("{expected}\n"), String::new()]
        );
    }

    #[test]
    fn records_of_one_millisecond_differ_and_a_repeated_entry_does_not() {
        let alarm =
            |active| Body::Alarm(Alarm::of_point("closed", active, Default::default()).into());
        let members = r#"{"name":"soe","data":{"on":true,"time":"noon"},"after_gap":true}"#;
        let copy = |seq| Body::Entry(JournalEntry { seq, members: members.into(), ..event("e") });
        let event = r#"pollgate_event,name=soe count=1,message="soe",id="e",after_gap=true,data_on=1,data_time_text="noon""#;
        let stored = lines(vec![copy(Some(Seq(7)))]).remove(0);
        assert!(stored.starts_with(&format!("{event} T")), "{stored}");
        assert_eq!(
            lines(vec![alarm(true), alarm(false), copy(None)]),
            [
                "pollgate_alarm,point=closed active=true,severity=\"warning\" T000000\n".into(),
                "pollgate_alarm,point=closed active=false,severity=\"warning\" T000001\n".into(),
                stored,
            ]
        );
    }
}
