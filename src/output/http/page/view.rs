//! `/page/view`: one screenful. Its size does not grow with the number of points.

use std::cmp::Reverse;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};

use super::card::Card;
use super::charts::Charts;
use super::row::{Opened, Row, is_measurement, limit_in_words};
use super::search::Search;
use super::tree::Tree;
use crate::model::with_unit;
use crate::output::http::api::shapes::{Overview, StandingAlarm};
use crate::output::http::state::ServerState;
use crate::output::latest::{Latest, Point};

const ROWS_IN_A_PAGE: usize = 25;
const MOST_ALARMS: usize = 200;

/// An empty member chooses nothing.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Choice {
    device: String,
    block: String,
    /// Of the points that are in no block.
    group: String,
    search: String,
    page: usize,
    /// Whose history is open.
    point: String,
    /// That point's device, if it is not `device`.
    of: String,
}

#[derive(Serialize)]
struct Screen {
    #[serde(flatten)]
    overview: Overview<Card>,
    alarms: Vec<AlarmLine>,
    tree: Option<Tree>,
    values: Values,
    opened: Option<Opened>,
    events_revision: i64,
}

#[derive(Serialize)]
struct AlarmLine {
    #[serde(flatten)]
    alarm: StandingAlarm,
    words: String,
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

pub(super) async fn current(
    State(state): State<Arc<ServerState>>,
    choice: Query<Choice>,
) -> Response {
    let all = state.devices();
    let named = |name: &str| all.iter().find(|latest| latest.device.name == name);
    let mut chosen = all.clone();
    chosen.retain(|latest| choice.device.is_empty() || latest.device.name == choice.device);

    let mut values = Values::find(&chosen, &choice, choice.page);
    if values.rows.is_empty() && values.page > 0 {
        values = Values::find(&chosen, &choice, values.matches.saturating_sub(1) / ROWS_IN_A_PAGE);
    }
    let mut alarms = StandingAlarm::newest_first(&chosen);
    alarms.sort_by_key(|alarm| Reverse(alarm.severity));
    let owner = named(&choice.of).or(named(&choice.device));
    let screen = Screen {
        overview: Overview::of(&state, Card::of),
        alarms: alarms.into_iter().take(MOST_ALARMS).map(AlarmLine::of).collect(),
        tree: named(&choice.device).map(|latest| Tree::of(&latest.view(), &choice.block)),
        values,
        opened: owner.and_then(|latest| Opened::of(latest, &choice.point)),
        events_revision: state.recent.revision(),
    };
    Json(screen).into_response()
}

impl Choice {
    fn holds(&self, point: &Point) -> bool {
        if self.block.is_empty() && !self.group.is_empty() {
            return point.block().is_none() && point.info.about.group == self.group;
        }
        let rest = point.info.name.strip_prefix(&self.block);
        self.block.is_empty() || rest.is_some_and(|rest| rest.starts_with('.'))
    }
}

impl AlarmLine {
    fn of(alarm: StandingAlarm) -> Self {
        let source = &alarm.source;
        let words = match (&source.value, &source.limit) {
            (Some(value), Some(limit)) => format!(
                "Raised at {} (limit: {})",
                with_unit(value, &source.unit),
                limit_in_words(limit, &source.unit)
            ),
            _ => alarm.description.clone(),
        };
        Self { alarm, words }
    }
}

impl Values {
    fn find(devices: &[Arc<Latest>], choice: &Choice, page: usize) -> Self {
        let mut search = Search::new(&choice.search);
        let mut found =
            Self { page, skipped: page.saturating_mul(ROWS_IN_A_PAGE), ..Self::default() };
        for measurements in [true, false] {
            for latest in devices {
                let (device, view) = (&latest.device.name, latest.view());
                for point in view.points() {
                    if is_measurement(&point) != measurements
                        || !choice.holds(&point)
                        || !search.matches(device, &point)
                    {
                        continue;
                    }
                    if found.matches >= found.skipped && found.rows.len() < ROWS_IN_A_PAGE {
                        found.rows.push(Row::of(device, &view, &point));
                    }
                    found.matches += 1;
                    found.charts.consider(device, &point);
                }
            }
        }
        found
    }
}
