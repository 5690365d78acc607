//! A point as the page shows it: on a card, in the list, and above its history.

use serde::Serialize;

use crate::model::{Limit, Severity, Value, with_unit};
use crate::output::http::reply::seconds;
use crate::output::latest::{Latest, Point, Quality, View};

/// A longer list is shown by its length, and as a chart.
const LONGEST_LIST_IN_A_ROW: usize = 4;

#[derive(Serialize)]
pub(super) struct Headline {
    point: Box<str>,
    description: String,
    /// The value as text, which a browser cannot round; or why there is none.
    text: String,
    /// The value for a chart.
    number: Option<f64>,
    has_history: bool,
    unit: String,
    quality: Quality,
    raised: bool,
}

impl Headline {
    pub fn of(view: &View, point: &Point) -> Self {
        let about = &point.info.about;
        let (text, unit) = match point.reading {
            Err(fault) => (fault.to_string(), ""),
            Ok(Value::Bool(set)) if about.alarm => {
                (if *set { "raised" } else { "clear" }.into(), "")
            }
            Ok(value @ Value::List(names)) if value.is_list_of_names() => {
                let names: Vec<_> = names.iter().map(Value::to_string).collect();
                (if names.is_empty() { "none".into() } else { names.join(", ") }, "")
            }
            Ok(Value::List(items)) if items.len() > LONGEST_LIST_IN_A_ROW => {
                (items.len().to_string(), "samples")
            }
            Ok(Value::Text(text)) => (text.to_string(), ""),
            Ok(value) => (value.to_string(), &*about.unit),
        };
        let is_text_or_list = matches!(point.reading, Ok(Value::Text(_) | Value::List(_)));
        Self {
            point: point.info.name.clone(),
            description: about.description.clone(),
            text,
            number: point.reading.as_ref().ok().and_then(Value::as_f64),
            // A number may be a special value such as `off` for now.
            has_history: !is_text_or_list || point.trend.has_begun(),
            unit: unit.into(),
            quality: point.quality,
            raised: !view.alarms_on(&point.info.name).is_empty(),
        }
    }
}

#[derive(Serialize)]
pub(super) struct Row {
    #[serde(flatten)]
    headline: Headline,
    device: String,
    age: f64,
    assumed: Option<String>,
    trend: Vec<Option<f32>>,
}

impl Row {
    pub fn of(device: &str, view: &View, point: &Point) -> Self {
        Self {
            headline: Headline::of(view, point),
            device: device.into(),
            age: seconds(point.age),
            assumed: point.info.about.assumed.clone(),
            trend: point.trend.shape(),
        }
    }
}

/// The point whose history is open. It may have a history though this run has not read it.
#[derive(Serialize)]
pub(super) struct Opened {
    row: Option<Row>,
    description: String,
    unit: String,
    limits: Vec<LimitLine>,
}

#[derive(Serialize)]
struct LimitLine {
    name: String,
    words: String,
    /// `None` for a formula or a text, which cannot be drawn.
    level: Option<f64>,
    severity: Severity,
}

impl Opened {
    pub fn of(latest: &Latest, point: &str) -> Option<Self> {
        let device = &latest.device;
        let id = device.catalog.find(point)?;
        let about = &device.catalog[id].about;
        let limits = device.limits_of(id).map(|each| LimitLine {
            name: each.name.to_string(),
            words: limit_in_words(&each.limit, &about.unit),
            level: each.limit.value().and_then(Value::as_f64),
            severity: each.severity,
        });
        let view = latest.view();
        Some(Self {
            row: view.point(id).map(|point| Row::of(&device.name, &view, &point)),
            description: about.description.clone(),
            unit: about.unit.clone(),
            limits: limits.collect(),
        })
    }
}

/// `below 207 V`
pub(super) fn limit_in_words(limit: &Limit, unit: &str) -> String {
    match limit {
        Limit::When(formula) => format!("when {formula}"),
        Limit::Above(value) | Limit::Below(value) | Limit::Equals(value) => {
            format!("{} {}", limit.condition(), with_unit(value, unit))
        }
    }
}

/// A profile follows its manual, which often begins with the settings. These are shown first.
pub(super) fn is_measurement(point: &Point) -> bool {
    point.info.about.group == "live" && point.trend.has_begun()
}
