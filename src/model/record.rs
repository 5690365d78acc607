//! An update as a JSON record. Written directly, since no JSON number type keeps decimals exact.

use jiff::Timestamp;

use super::{Body, Catalog, PointId, Reading, Update, Value, write_json_text, write_time};
use crate::clock::BootTime;

impl Update {
    /// The record that the outputs carry: one JSON object, on one line.
    pub fn to_json(&self) -> String {
        let mut json = Vec::new();
        self.write_json(&mut json);
        String::from_utf8_lossy(&json).into_owned()
    }

    pub(crate) fn write_json(&self, out: &mut Vec<u8>) {
        let start = out.len();
        let (time, unset) = self.dated();
        self.write_unmarked(out, time);
        if let Some(taken) = unset {
            let record = String::from_utf8_lossy(&out.split_off(start)).into_owned();
            // A stored entry has its mark already.
            let record = BootTime::unmark(&record).map_or(record, |(_, record)| record);
            out.extend_from_slice(taken.mark(&record).as_bytes());
        }
    }

    fn write_unmarked(&self, out: &mut Vec<u8>, time: Timestamp) {
        out.extend_from_slice(b"{\"kind\":\"");
        out.extend_from_slice(self.kind().as_bytes());
        out.extend_from_slice(b"\",\"time\":\"");
        write_time(out, time);
        out.extend_from_slice(b"\",\"device\":");
        write_json_text(out, &self.device.name);
        match &self.body {
            Body::Values(values) => write_readings(out, &self.device.catalog, &values.readings),
            Body::Online => out.extend_from_slice(b",\"online\":true"),
            Body::Offline { reason } => {
                out.extend_from_slice(b",\"online\":false,\"reason\":");
                write_json_text(out, reason);
            }
            Body::Alarm(alarm) => {
                alarm.members().append_to(out);
                if alarm.restored {
                    out.extend_from_slice(b",\"since\":\"");
                    write_time(out, alarm.since);
                    out.push(b'"');
                }
            }
            Body::Change(change) => change.members().append_to(out),
            Body::Entry(entry) => {
                if let Some(id) = &entry.id {
                    out.extend_from_slice(b",\"id\":");
                    write_json_text(out, id);
                }
                if let [b'{', members @ .., b'}'] = entry.members.as_bytes()
                    && !members.is_empty()
                {
                    out.push(b',');
                    out.extend_from_slice(members);
                }
            }
        }
        out.push(b'}');
    }
}

fn write_readings(out: &mut Vec<u8>, catalog: &Catalog, readings: &[(PointId, Reading)]) {
    let mut has_bad = false;
    out.extend_from_slice(b",\"values\":{");
    for (id, reading) in readings {
        let Ok(value) = reading else {
            has_bad = true;
            continue;
        };
        catalog[*id].write_json_name(out);
        out.push(b':');
        match value {
            // It spares most points a call.
            Value::Number(number) => number.write_json(out),
            other => other.write_json(out),
        }
        out.push(b',');
    }
    end_object(out);
    out.extend_from_slice(b",\"bad\":{");
    if has_bad {
        for (id, reading) in readings {
            let Err(fault) = reading else { continue };
            catalog[*id].write_json_name(out);
            out.push(b':');
            write_json_text(out, &fault.to_string());
            out.push(b',');
        }
    }
    end_object(out);
}

/// The brace takes the place of the last member's comma.
fn end_object(out: &mut Vec<u8>) {
    out.pop_if(|last| *last == b',');
    out.push(b'}');
}

#[cfg(test)]
mod tests {
    use rust_decimal::Decimal;

    use super::*;
    use crate::model::{Fault, JournalEntry, JournalKind, JsonObject, Values};
    use crate::testing::device;

    fn record(body: Body) -> String {
        let device = device("in\"comer", &["frequency", "a\"b", "trip_time"]);
        Update { time: "2026-12-19T08:00:07Z".parse().unwrap(), device, body }.to_json()
    }

    #[test]
    fn a_point_is_good_or_bad_and_names_stay_text() {
        let readings = vec![
            (PointId(0), Ok(Value::exact(Decimal::new(5001, 2)))),
            (PointId(2), Err(Fault::NotRecorded)),
            (PointId(1), Ok(Value::Bool(true))),
        ];
        assert_eq!(
            record(Body::Values(Values { readings, ..Values::default() })),
            r#"{"kind":"values","time":"2026-12-19T08:00:07.000Z","device":"in\"comer","values":{"frequency":50.01,"a\"b":true},"bad":{"trip_time":"not recorded"}}"#
        );
    }

    #[test]
    fn an_entry_brings_its_own_members() {
        let entry = JournalEntry {
            kind: JournalKind::Event,
            seq: None,
            id: Some("soe-1".into()),
            members: JsonObject::default().with("name", "soe").finish(),
            words: String::new(),
        };
        assert!(record(Body::Entry(entry)).ends_with(r#""id":"soe-1","name":"soe"}"#));
    }
}
