//! `/page/view`: one screenful. Its size does not grow with the number of points.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};

use super::charts::Charts;
use super::search::Search;
use crate::model::Value;
use crate::output::http::api::shapes::{Alarm, Overview};
use crate::output::http::reply::seconds;
use crate::output::http::state::ServerState;
use crate::output::latest::{Point, Quality};

const ROWS_IN_A_PAGE: usize = 25;
const MOST_ALARMS: usize = 200;
/// A longer list is shown by its length, and as a chart.
const LONGEST_LIST_IN_A_ROW: usize = 4;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Choice {
    /// Empty for all.
    device: String,
    search: String,
    page: usize,
}

#[derive(Serialize)]
struct View {
    #[serde(flatten)]
    overview: Overview,
    alarms: Vec<Alarm>,
    values: Values,
    history_revision: i64,
}

#[derive(Default, Serialize)]
struct Values {
    rows: Vec<Row>,
    page: usize,
    /// How many matches come before the rows.
    skipped: usize,
    matches: usize,
    charts: Charts,
}

#[derive(Serialize)]
struct Row {
    device: String,
    point: Box<str>,
    description: String,
    /// The value as text, which a browser cannot round; or why there is none.
    text: String,
    unit: String,
    quality: Quality,
    age: f64,
    raised: bool,
    assumed: Option<String>,
    trend: Vec<Option<f32>>,
}

pub(super) async fn current(
    State(state): State<Arc<ServerState>>,
    choice: Query<Choice>,
) -> Response {
    let mut values = Values::find(&state, &choice, choice.page);
    if values.rows.is_empty() && values.page > 0 {
        values = Values::find(&state, &choice, values.matches.saturating_sub(1) / ROWS_IN_A_PAGE);
    }
    let view = View {
        overview: Overview::of(&state),
        alarms: Alarm::newest(&state, MOST_ALARMS),
        values,
        history_revision: state.recent.revision(),
    };
    Json(view).into_response()
}

impl Values {
    fn find(state: &ServerState, choice: &Choice, page: usize) -> Self {
        let mut search = Search::new(&choice.search);
        let mut found =
            Self { page, skipped: page.saturating_mul(ROWS_IN_A_PAGE), ..Self::default() };
        let mut devices = state.devices();
        devices.retain(|latest| choice.device.is_empty() || latest.device.name == choice.device);
        for measurements in [true, false] {
            for latest in &devices {
                let (device, view) = (&latest.device.name, latest.view());
                view.points()
                    .filter(|point| is_measurement(point) == measurements)
                    .filter(|point| search.matches(device, point))
                    .for_each(|point| found.add(device, &point));
            }
        }
        found
    }

    fn add(&mut self, device: &str, point: &Point) {
        if self.matches >= self.skipped && self.rows.len() < ROWS_IN_A_PAGE {
            self.rows.push(Row::of(device, point));
        }
        self.matches += 1;
        self.charts.consider(device, point);
    }
}

/// These are listed first: a profile follows its manual, which often begins with the settings.
fn is_measurement(point: &Point) -> bool {
    point.info.about.group == "live" && point.trend.has_begun()
}

impl Row {
    fn of(device: &str, point: &Point) -> Self {
        let about = &point.info.about;
        let raised = about.alarm
            && point.reading.as_ref().ok().and_then(Value::as_f64).is_some_and(|on| on != 0.0);
        let (text, unit) = match point.reading {
            Err(fault) => (fault.to_string(), ""),
            Ok(Value::Bool(_)) if about.alarm => {
                (if raised { "raised" } else { "clear" }.into(), "")
            }
            Ok(Value::List(items)) if items.len() > LONGEST_LIST_IN_A_ROW => {
                (items.len().to_string(), "samples")
            }
            Ok(Value::Text(text)) => (text.to_string(), ""),
            Ok(value) => (value.to_string(), &*about.unit),
        };
        Self {
            device: device.into(),
            point: point.info.name.clone(),
            description: about.description.clone(),
            text,
            unit: unit.into(),
            quality: point.quality,
            age: seconds(point.age),
            raised,
            assumed: about.assumed.clone(),
            trend: point.trend.shape(),
        }
    }
}
