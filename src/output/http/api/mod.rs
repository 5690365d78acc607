//! The JSON API.

pub(super) mod history;
pub(super) mod shapes;

use std::iter::once;
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use jiff::ZonedDateTime;
use serde::{Deserialize, Serialize};

use super::recent::{KINDS, MOST_RECORDS};
use super::reply::{JSON, Refusal, in_parts, write_json};
use super::state::ServerState;
use crate::document::closest;
use crate::history::parse_time;
use crate::output::latest::Latest;
use crate::store::Listing;
use shapes::{DeviceSummary, Overview, PointValue, StandingAlarm};

const USUAL_EVENTS: u32 = 100;

/// `/api/devices`
pub(super) async fn devices(State(state): State<Arc<ServerState>>) -> Json<Overview> {
    Json(Overview::of(&state, DeviceSummary::of))
}

/// `/api/devices/<device>`
pub(super) async fn device(
    State(state): State<Arc<ServerState>>,
    name: Result<Path<String>, PathRejection>,
) -> Result<Response, Refusal> {
    let Path(name) = name.map_err(|_| Refusal::bad_request("the device's name is not UTF-8"))?;
    let latest = find_device(&state, &name)?;
    let mut head = Vec::new();
    write_json(&mut head, &DeviceSummary::of(&latest));
    // The summary's object is opened again, to take the values as its last member.
    head.pop();
    head.extend_from_slice(br#","values":{"#);
    let mut separator = "";
    let values = latest.parts().map(move |part| {
        let mut out = Vec::new();
        for point in latest.view().part(part) {
            out.extend_from_slice(std::mem::replace(&mut separator, ",").as_bytes());
            point.info.write_json_name(&mut out);
            out.push(b':');
            write_json(&mut out, &PointValue::of(&point));
        }
        out
    });
    Ok(in_parts(JSON, once(head).chain(values).chain(once(b"}}".into()))))
}

/// `/api/alarms`
pub(super) async fn alarms(State(state): State<Arc<ServerState>>) -> Response {
    #[derive(Serialize)]
    struct Alarms {
        alarms: Vec<StandingAlarm>,
    }
    Json(Alarms { alarms: StandingAlarm::newest_first(&state.devices()) }).into_response()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct EventsQuery {
    device: Option<String>,
    limit: Option<u32>,
    /// Separated by commas.
    kind: Option<String>,
    since: Option<String>,
}

/// `/api/events`. Any device may be named, since the store outlives a config.
pub(super) async fn events(
    State(state): State<Arc<ServerState>>,
    query: Result<Query<EventsQuery>, QueryRejection>,
) -> Result<Response, Refusal> {
    let Query(EventsQuery { device, limit, kind, since }) = query?;
    let limit = limit.unwrap_or(USUAL_EVENTS);
    if limit > MOST_RECORDS {
        return Err(Refusal::bad_request(format!("`limit` can be at most {MOST_RECORDS}")));
    }
    let kinds = kinds(kind.as_deref().unwrap_or("event,write"))?;
    let since = since.map(|text| parse_time(&text, &ZonedDateTime::now())).transpose();
    let since = since.map_err(|cause| Refusal::bad_request(format!("`since`: {cause}")))?;
    let records = state.recent.list(Listing { device, limit, since, kinds }).await;
    let records = records.into_iter().enumerate().map(|(index, listed)| {
        let mut out = if index == 0 { Vec::new() } else { vec![b','] };
        out.extend(listed.record.into_bytes());
        out
    });
    Ok(in_parts(JSON, once(br#"{"events":["#.into()).chain(records).chain(once(b"]}".into()))))
}

fn kinds(list: &str) -> Result<Vec<String>, Refusal> {
    if list == "all" {
        return Ok(KINDS.map(String::from).into());
    }
    if let Some(kind) = list.split(',').find(|kind| !KINDS.contains(kind)) {
        let kinds = KINDS.join(", ");
        let cause = format!("`{kind}` is no kind; the kinds are {kinds}, or `all` alone");
        return Err(Refusal::bad_request(cause));
    }
    Ok(list.split(',').map(String::from).collect())
}

pub(super) fn find_device(state: &ServerState, name: &str) -> Result<Arc<Latest>, Refusal> {
    let devices = state.devices();
    devices.iter().find(|latest| latest.device.name == name).cloned().ok_or_else(|| {
        let hint = match closest(name, devices.iter().map(|latest| &*latest.device.name)) {
            Some(other) => format!("did you mean `{other}`?"),
            None => "/api/devices lists them".into(),
        };
        Refusal(StatusCode::NOT_FOUND, format!("no device is named `{name}`; {hint}"))
    })
}
