//! `/api/stream`: the records as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::api::find_device;
use super::reply::Refusal;
use super::state::ServerState;
use super::subscribers::Filter;

pub(super) const EVENT_STREAM: &str = "text/event-stream";
const HEARTBEAT: Duration = Duration::from_secs(10);
const KINDS: [&str; 6] = ["values", "status", "alarm", "change", "event", "write"];

pub(super) async fn open(
    State(state): State<Arc<ServerState>>,
    filter: Result<Query<Filter>, QueryRejection>,
) -> Result<Response, Refusal> {
    let Query(filter) = filter?;
    if let Some(name) = &filter.device {
        find_device(&state, name)?;
    }
    if let Some(kind) = filter.kinds().find(|kind| !KINDS.contains(kind)) {
        let kinds = KINDS.join(", ");
        return Err(Refusal::bad_request(format!("`{kind}` is no kind; the kinds are {kinds}")));
    }
    let events = stream::unfold(state.subscribers.add(filter)?, |mut queue| async {
        let event = match timeout(HEARTBEAT, queue.recv()).await {
            Ok(queued) => queued?.event,
            Err(_) => Bytes::from_static(b":\n\n"),
        };
        Some((event, queue))
    });
    let events = stream::iter([Bytes::from_static(b"retry: 2000\n\n")]).chain(events);
    // The second header keeps nginx from holding events back.
    let headers = [(CONTENT_TYPE.as_str(), EVENT_STREAM), ("x-accel-buffering", "no")];
    Ok((headers, Body::from_stream(events.map(Ok::<_, Infallible>))).into_response())
}
