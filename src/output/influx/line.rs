//! Line protocol, in the part of it that InfluxDB 1, 2 and 3 and VictoriaMetrics read alike.

use std::io::Write;

use crate::clock::BootTime;
use crate::model::Value;

const TEXT_SUFFIX: &str = "_text";
/// Field names that a database or this output has another use for.
const RESERVED: [&str; 9] = [
    "time",
    "gateway",
    "device",
    "clock_unset",
    "_field",
    "_measurement",
    "_time",
    "_value",
    "_start",
];
/// The fields of the other measurements. VictoriaMetrics joins measurement and field with `_`, so a
/// point `status_online` would share the series of `online` in `pollgate_status`.
const OTHER_FIELDS: [(&str, &[&str]); 5] = [
    ("status", &["online", "reason"]),
    ("alarm", &["active", "severity", "value", "limit"]),
    ("change", &["count", "old", "new"]),
    ("event", &["count", "message", "id", "severity", "bad", "after_gap"]),
    ("write", &["count", "message", "user", "old", "new", "reason"]),
];

/// A line under construction: first its tags, then its fields, then its time.
pub(super) struct Line<'a> {
    out: &'a mut Vec<u8>,
    has_fields: bool,
}

impl<'a> Line<'a> {
    /// `tags` are the first ones, from [`write_tag`].
    pub fn new(out: &'a mut Vec<u8>, measurement: &str, tags: &[u8]) -> Self {
        out.clear();
        out.extend_from_slice(measurement.as_bytes());
        out.extend_from_slice(tags);
        Self { out, has_fields: false }
    }

    pub fn tag(&mut self, key: &str, value: &str) {
        write_tag(self.out, key, value);
    }

    /// A field keeps its type for ever, so text and lists have a field of their own.
    pub fn value(&mut self, key: &FieldKey, value: &Value) {
        match value {
            Value::Bool(_) | Value::Number(_) => {
                self.key(&key.plain);
                value.write_json(self.out);
            }
            Value::Text(text) => self.text(&key.text, text),
            Value::List(_) => self.text(&key.text, &value.to_json()),
        }
    }

    /// A number or a bit, as JSON writes it. The key must need no escaping.
    pub fn literal(&mut self, key: &[u8], literal: impl std::fmt::Display) {
        self.key(key);
        let _ = write!(self.out, "{literal}");
    }

    /// The key must need no escaping.
    pub fn text(&mut self, key: &[u8], text: &str) {
        self.key(key);
        self.out.push(b'"');
        for byte in text.bytes() {
            match byte {
                b'"' | b'\\' => self.out.extend([b'\\', byte]),
                // No line can hold a line break, so the text gets a backslash and a letter.
                b'\n' => self.out.extend_from_slice(br"\\n"),
                b'\r' => self.out.extend_from_slice(br"\\r"),
                _ => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }

    fn key(&mut self, key: &[u8]) {
        self.out.push(if self.has_fields { b',' } else { b' ' });
        self.has_fields = true;
        self.out.extend_from_slice(key);
        self.out.push(b'=');
    }

    /// `None` if there is no field, since such a line would be refused.
    pub fn finish(mut self, nanoseconds: i64, unset: Option<BootTime>) -> Option<&'a [u8]> {
        if !self.has_fields {
            return None;
        }
        if let Some(taken) = unset {
            self.text(b"clock_unset", &taken.to_string());
        }
        self.out.push(b' ');
        self.out.extend_from_slice(itoa::Buffer::new().format(nanoseconds).as_bytes());
        self.out.push(b'\n');
        Some(self.out)
    }
}

/// The two fields of a name, escaped. No other name has either of them.
pub(super) struct FieldKey {
    pub plain: Box<[u8]>,
    pub text: Box<[u8]>,
}

impl FieldKey {
    pub fn new(name: &str) -> Self {
        let escaped = |suffix: &str| {
            let mut key = Vec::new();
            write_name(&mut key, &format!("{name}{suffix}"), Part::FieldKey);
            key.into_boxed_slice()
        };
        // `x_text` becomes `x_text_`, so `x_text_` must move on as well.
        let stem = name.trim_end_matches('_');
        let is_taken =
            stem.ends_with(TEXT_SUFFIX) || RESERVED.contains(&stem) || is_other_field(stem);
        Self { plain: escaped(if is_taken { "_" } else { "" }), text: escaped(TEXT_SUFFIX) }
    }
}

fn is_other_field(name: &str) -> bool {
    let Some((kind, field)) = name.split_once('_') else { return false };
    name.starts_with("event_data_")
        || OTHER_FIELDS.iter().any(|(other, fields)| *other == kind && fields.contains(&field))
}

/// Leaves out an empty value, which would be refused.
pub(super) fn write_tag(out: &mut Vec<u8>, key: &str, value: &str) {
    if !value.is_empty() {
        out.push(b',');
        out.extend_from_slice(key.as_bytes());
        out.push(b'=');
        write_name(out, value, Part::TagValue);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    TagValue,
    FieldKey,
}

/// What has no escape that all databases agree on is percent-encoded. So is a `%` that would look
/// like such a code, which keeps different names different.
fn write_name(out: &mut Vec<u8>, name: &str, part: Part) {
    let name = name.as_bytes();
    for (at, &byte) in name.iter().enumerate() {
        let rest = &name[at + 1..];
        let is_encoded = match byte {
            b'\\' => rest.first().is_none_or(|next| b" ,=\\\"".contains(next)),
            b'"' => part == Part::FieldKey,
            b'%' => matches!(rest, [b'0'..=b'7', b'0'..=b'9' | b'A'..=b'F', ..]),
            _ => byte.is_ascii_control(),
        };
        if is_encoded {
            let _ = write!(out, "%{byte:02X}");
        } else if matches!(byte, b' ' | b',' | b'=') {
            out.extend([b'\\', byte]);
        } else {
            out.push(byte);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_point_gives_way_only_to_a_field_of_another_measurement() {
        let field = |name| String::from_utf8(FieldKey::new(name).plain.into()).unwrap();
        for name in ["status_online", "alarm_value", "event_count", "event_data_code", "write_new"]
        {
            assert_eq!(field(name), format!("{name}_"));
        }
        for name in ["status", "status_word", "alarm_count", "event_data", "online", "count"] {
            assert_eq!(field(name), name);
        }
    }

    #[test]
    fn no_two_names_share_a_field() {
        let parts = [
            "",
            "x",
            "_",
            "_text",
            "time",
            "\\",
            "%5C",
            "%",
            "\n",
            "%0A",
            " ",
            "\"",
            "event_id",
            "event_data",
        ];
        let mut names = HashSet::new();
        for first in parts {
            for second in parts {
                names.extend(parts.map(|third| format!("{first}{second}{third}")));
            }
        }
        let mut fields: HashSet<Box<[u8]>> = RESERVED.map(|name| name.as_bytes().into()).into();
        for name in names.iter().filter(|name| !name.is_empty()) {
            let FieldKey { plain, text } = FieldKey::new(name);
            assert!(!plain.contains(&b'\n') && !plain.ends_with(b"\\"), "{name:?}");
            assert!(fields.insert(plain) && fields.insert(text), "{name:?}");
        }
    }
}
