//! `/api/history`

use std::path::Path;
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use jiff::ZonedDateTime;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use crate::history::{Reader, Recording, Series, Window, parse_time};
use crate::output::http::reply::{Refusal, Time};
use crate::output::http::state::ServerState;

/// About as many as a chart has pixels.
const USUAL_STEPS: u32 = 750;
/// Of all points together: a month of one point by the minute.
const MOST_STEPS: u64 = 45_000;
const MOST_POINTS: usize = 100;

/// One query runs at a time, which bounds their memory and their load on the disk.
static QUERIES: Semaphore = Semaphore::const_new(1);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::output::http) struct HistoryQuery {
    device: String,
    point: String,
    since: Option<String>,
    until: Option<String>,
    step: Option<String>,
}

#[derive(Serialize)]
struct History<'a> {
    device: &'a str,
    since: Time,
    until: Time,
    step_seconds: u64,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    damaged: bool,
    series: Vec<Series>,
}

pub(in crate::output::http) async fn history(
    State(state): State<Arc<ServerState>>,
    query: Result<Query<HistoryQuery>, QueryRejection>,
) -> Result<Response, Refusal> {
    let Query(query) = query?;
    let window = query.window().map_err(Refusal::bad_request)?;
    let permit = QUERIES.acquire().await;
    let answer = spawn_blocking(move || {
        // Held here, since the work goes on if the client leaves.
        let _permit = permit;
        let Some(recording) = Recording::find(&state.state_dir) else {
            let error = "history is off; add `[output.history]` to the config";
            let off = Json(json!({ "error": error, "history": "off" }));
            return Ok((StatusCode::NOT_FOUND, off).into_response());
        };
        let mut reader = open(&state.state_dir, &recording, &query.device)?;
        // A device that has left the config is still known by its history.
        if reader.points("*").is_empty() {
            super::find_device(&state, &query.device)?;
        }
        query.answer(&mut reader, window)
    });
    answer.await.map_err(|cause| unavailable(cause.into()))?
}

fn open(folder: &Path, recording: &Recording, device: &str) -> Result<Reader, Refusal> {
    Reader::open(folder, device, recording.unsaved(device)).map_err(unavailable)
}

fn unavailable(cause: anyhow::Error) -> Refusal {
    Refusal(StatusCode::SERVICE_UNAVAILABLE, format!("{cause:#}"))
}

impl HistoryQuery {
    fn window(&self) -> Result<Window, String> {
        let now = ZonedDateTime::now();
        let time = |key, text| parse_time(text, &now).map_err(|cause| format!("`{key}`: {cause}"));
        let until = time("until", self.until.as_deref().unwrap_or("now"))?;
        let since = match &self.since {
            Some(since) => time("since", since)?,
            None => Window::usual_since(until),
        };
        let step = match &self.step {
            Some(step) => {
                humantime::parse_duration(step).map_err(|cause| format!("`step`: {cause}"))?
            }
            None => Window::round_step(since, until, USUAL_STEPS),
        };
        Window::new(since, until, step, now.time_zone())
    }

    fn answer(&self, reader: &mut Reader, window: Window) -> Result<Response, Refusal> {
        let points = reader.points(&self.point);
        if points.len() > MOST_POINTS || points.len() as u64 * window.steps() > MOST_STEPS {
            return Err(Refusal::bad_request(format!(
                "a reply can have {MOST_POINTS} points and {MOST_STEPS} steps in all; ask for fewer points, a shorter time or a longer `step`"
            )));
        }
        let mut series = Vec::new();
        for point in points {
            series.extend(reader.read(&point, window).map_err(unavailable)?);
        }
        let history = History {
            device: &self.device,
            since: Time(window.since()),
            until: Time(window.until()),
            step_seconds: window.step().as_secs(),
            damaged: reader.met_damage,
            series,
        };
        Ok(Json(history).into_response())
    }
}
