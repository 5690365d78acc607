//! `/page/events`: what has happened lately, in words, newest first.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};

use crate::model::Severity;
use crate::output::http::recent::KINDS;
use crate::output::http::reply::Time;
use crate::output::http::state::ServerState;
use crate::store::{Listed, Listing};

const MOST_EVENTS: u32 = 50;

#[derive(Deserialize)]
pub(super) struct Choice {
    /// Empty for all.
    #[serde(default)]
    device: String,
}

#[derive(Serialize)]
struct Event {
    time: Time,
    device: String,
    label: String,
    words: String,
}

/// The members of a record that decide its label.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Outcome {
    online: bool,
    active: bool,
    severity: Severity,
}

pub(super) async fn recent(
    State(state): State<Arc<ServerState>>,
    choice: Query<Choice>,
) -> Response {
    let device = Some(choice.0.device).filter(|name| !name.is_empty());
    let kinds = KINDS.map(String::from).into();
    let listed =
        state.recent.list(Listing { device, limit: MOST_EVENTS, since: None, kinds }).await;
    Json(listed.into_iter().rev().map(Event::of).collect::<Vec<_>>()).into_response()
}

impl Event {
    fn of(Listed { time, device, kind, words, record, .. }: Listed) -> Self {
        let outcome: Outcome = serde_json::from_str(&record).unwrap_or_default();
        let label = match &*kind {
            "status" if outcome.online => "online",
            "status" => "offline",
            "alarm" if outcome.active => outcome.severity.name(),
            "alarm" => "cleared",
            other => other,
        };
        Self { time: Time(time), device, label: label.into(), words }
    }
}
