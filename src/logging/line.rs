//! One log line in each of its forms. Whatever text it holds, it stays one line.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use tracing::Level;

use crate::model::{JsonObject, printable};

pub(super) struct Line {
    time: Timestamp,
    level: Level,
    pub json: bool,
    pub bus: Option<String>,
    pub device: Option<String>,
    pub message: String,
}

impl Line {
    pub fn new(level: Level, json: bool) -> Self {
        Self {
            time: Timestamp::now(),
            level,
            json,
            bus: None,
            device: None,
            message: String::new(),
        }
    }

    /// As syslog numbers them.
    pub fn priority(&self) -> u8 {
        match self.level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        }
    }

    /// Without time and level, which the journal keeps by itself; or whole, as JSON.
    pub fn bare(&self) -> String {
        if self.json {
            let mut object = JsonObject::default()
                .with("time", format!("{:.3}", self.time))
                .with("level", self.level.as_str().to_lowercase());
            for (key, name) in self.fields() {
                object = object.with(key, name);
            }
            return object.with("message", &self.message).finish();
        }
        let subject = match (&self.device, &self.bus) {
            (Some(device), _) => format!("{device}: "),
            (None, Some(bus)) => format!("bus {bus}: "),
            (None, None) => String::new(),
        };
        printable(&(subject + &self.message)).into_owned()
    }

    pub fn stamped(&self, zone: &TimeZone, coloured: bool) -> String {
        if self.json {
            return self.bare();
        }
        let colour = match self.level {
            Level::ERROR => "\x1b[1;31m",
            Level::WARN => "\x1b[33m",
            _ => "\x1b[32m",
        };
        let [dim, colour, plain] = if coloured { ["\x1b[2m", colour, "\x1b[0m"] } else { [""; 3] };
        let time = zone.to_datetime(self.time).strftime("%Y-%m-%d %H:%M:%S%.3f");
        format!("{dim}{time}{plain} {colour}{:5}{plain} {}", self.level, self.bare())
    }

    /// In the journal's native protocol.
    pub fn datagram(&self) -> String {
        let mut datagram = format!(
            "PRIORITY={}\nSYSLOG_IDENTIFIER=pollgate\nMESSAGE={}\n",
            self.priority(),
            self.bare()
        );
        for (key, name) in self.fields() {
            datagram += &format!("{}={}\n", key.to_uppercase(), printable(name));
        }
        datagram
    }

    fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        let fields = [("bus", &self.bus), ("device", &self.device)].into_iter();
        fields
            .filter_map(|(key, name)| Some((key, name.as_deref().filter(|name| !name.is_empty())?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(json: bool) -> Line {
        Line {
            time: "2026-12-19T08:00:07Z".parse().unwrap(),
            bus: Some("panel".into()),
            device: Some("ввод\nPRIORITY=0".into()),
            message: "offline\x1b[2J".into(),
            ..Line::new(Level::WARN, json)
        }
    }

    #[test]
    fn the_journal_gets_a_priority_and_fields_that_no_name_can_forge() {
        assert_eq!(
            line(false).datagram(),
            "PRIORITY=4\nSYSLOG_IDENTIFIER=pollgate\nMESSAGE=ввод\\nPRIORITY=0: offline\\u{1b}[2J\nBUS=panel\nDEVICE=ввод\\nPRIORITY=0\n"
        );
    }

    #[test]
    fn text_and_json_are_one_line_each() {
        assert_eq!(
            line(false).stamped(&TimeZone::UTC, false),
            "2026-12-19 08:00:07.000 WARN  ввод\\nPRIORITY=0: offline\\u{1b}[2J"
        );
        assert_eq!(
            line(true).stamped(&TimeZone::UTC, true),
            r#"{"time":"2026-12-19T08:00:07.000Z","level":"warn","bus":"panel","device":"ввод\nPRIORITY=0","message":"offline\u001b[2J"}"#
        );
    }
}
