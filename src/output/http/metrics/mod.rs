//! `/metrics`: the good values and the gateway's health, for Prometheus.
//!
//! A point's name is a label and never part of a metric's name. So any name is valid, and none can
//! collide with another or with the gateway's own metrics.

mod alarms;
mod exposition;
mod health;
mod labels;

use std::iter::once;
use std::ops::Range;
use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;

use super::reply::in_parts;
use super::state::ServerState;
use crate::model::Value;
use crate::output::latest::{Latest, Point, Quality};
use exposition::{CONTENT_TYPE, Exposition, Metric};

#[derive(Clone, Copy, PartialEq)]
enum Family {
    Value,
    Alarm,
    Text,
}

impl Family {
    fn metric(self) -> Metric {
        match self {
            Self::Value => Metric("value", "A point's reading in its unit; a bit is 0 or 1."),
            Self::Alarm => alarms::ALARM,
            Self::Text => Metric("text", "1 for the text that a point now holds."),
        }
    }

    fn of<'a>(point: &Point<'a>) -> Option<(Self, &'a Value)> {
        let value = point.reading.as_ref().ok().filter(|_| point.quality == Quality::Good)?;
        let family = match value {
            Value::List(_) if value.is_list_of_names() => Self::Text,
            Value::List(_) => return None,
            // A clock would begin a new series with every reading.
            Value::Text(text) if is_date_or_time(text) => return None,
            Value::Text(_) => Self::Text,
            // Whether it stands may differ from its bit.
            Value::Bool(_) if point.info.about.alarm => return None,
            _ if point.info.about.alarm => Self::Alarm,
            _ => Self::Value,
        };
        Some((family, value))
    }
}

pub(super) async fn scrape(State(state): State<Arc<ServerState>>) -> Response {
    let devices = state.devices();
    let health = health::write(&state, &devices);
    let points = [Family::Value, Family::Alarm, Family::Text].into_iter().flat_map(move |family| {
        let mut heading = Exposition::new(&state.gateway);
        heading.begin(family.metric());
        let state = Arc::clone(&state);
        let parts = devices
            .clone()
            .into_iter()
            .flat_map(|latest| latest.parts().map(move |part| (Arc::clone(&latest), part)));
        let samples = parts.map(move |(latest, part)| write_part(&state, family, &latest, part));
        once(heading.finish()).chain(samples)
    });
    in_parts(CONTENT_TYPE, once(health).chain(points))
}

fn write_part(state: &ServerState, family: Family, latest: &Latest, part: Range<u32>) -> Vec<u8> {
    let mut out = Exposition::new(&state.gateway);
    if family == Family::Alarm {
        alarms::write(&mut out, latest, part.clone());
    }
    for point in latest.view().part(part) {
        let Some((_, value)) = Family::of(&point).filter(|(own, _)| *own == family) else {
            continue;
        };
        let (stem, repeats) = labels::split(&point.info.name);
        let mut labels = vec![("device", &*latest.device.name), ("point", &stem)];
        labels.extend(repeats.iter().map(|(label, number)| (&**label, *number)));
        match value {
            Value::Text(text) => labels.push(("text", text)),
            _ => labels.push(("unit", &point.info.about.unit)),
        }
        match value {
            Value::Number(number) => out.sample(family.metric(), &labels, number),
            _ => out.sample(family.metric(), &labels, u8::from(*value != Value::Bool(false))),
        }
    }
    out.finish()
}

fn is_date_or_time(text: &str) -> bool {
    let fits = |c: char| c.is_ascii_digit() || "-:T .Z".contains(c);
    text.starts_with(|c: char| c.is_ascii_digit())
        && text.chars().all(fits)
        && ((1..=2).contains(&text.matches(':').count())
            || text.parse::<jiff::civil::Date>().is_ok_and(|_| text.contains('-')))
}
