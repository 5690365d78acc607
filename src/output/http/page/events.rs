//! `/page/events`: what has happened lately, in words, newest first.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};

use crate::model::{Body, Update};
use crate::output::http::reply::Time;
use crate::output::http::state::ServerState;
use crate::store;

const MOST_EVENTS: u32 = 50;

#[derive(Deserialize)]
pub(super) struct Choice {
    /// Empty for all.
    #[serde(default)]
    device: String,
}

#[derive(Serialize)]
struct Event<'a> {
    time: Time,
    device: &'a str,
    label: &'static str,
    words: String,
}

pub(super) async fn recent(
    State(state): State<Arc<ServerState>>,
    choice: Query<Choice>,
) -> Response {
    let device = Some(choice.0.device).filter(|name| !name.is_empty());
    let records = state.recent.query(store::Query { device, limit: MOST_EVENTS }, true).await;
    let events: Vec<_> = records.iter().rev().filter_map(|record| Event::of(record)).collect();
    Json(events).into_response()
}

impl<'a> Event<'a> {
    fn of(record: &'a Update) -> Option<Self> {
        let (label, words) = match &record.body {
            Body::Online => ("online", String::new()),
            Body::Offline { reason } => ("offline", reason.clone()),
            Body::Alarm(alarm) if alarm.active => (alarm.severity.name(), alarm.to_string()),
            Body::Alarm(alarm) => ("cleared", alarm.to_string()),
            Body::Change(change) => ("change", change.to_string()),
            Body::Entry(entry) => (entry.kind.name(), entry.words.clone()),
            Body::Values(_) => return None,
        };
        Some(Self { time: Time(record.dated().0), device: record.device(), label, words })
    }
}
