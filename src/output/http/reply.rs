//! The forms that replies share.

use std::convert::Infallible;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use serde::ser::Error;
use serde::{Serialize, Serializer};
use serde_json::json;
use serde_json::value::RawValue;

use crate::model::{Value, write_time};

pub(super) const JSON: &str = "application/json";

/// A request that cannot be served, and why.
pub(super) struct Refusal(pub StatusCode, pub String);

impl Refusal {
    pub fn bad_request(cause: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.into())
    }
}

impl From<QueryRejection> for Refusal {
    fn from(rejection: QueryRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

/// Makes each part only when the client has room for it, and lets others work in between.
pub(super) fn in_parts(
    content_type: &'static str,
    parts: impl Iterator<Item = Vec<u8>> + Send + 'static,
) -> Response {
    let parts = stream::iter(parts.filter(|part| !part.is_empty())).then(|part| async {
        tokio::task::yield_now().await;
        Ok::<_, Infallible>(part)
    });
    ([(CONTENT_TYPE, content_type)], Body::from_stream(parts)).into_response()
}

pub(super) fn write_json(out: &mut Vec<u8>, value: &impl Serialize) {
    // Writing to a `Vec` cannot fail.
    let _ = serde_json::to_writer(out, value);
}

/// Serializes with every digit, which serde's own number types cannot keep.
pub(super) struct Exact<'a>(pub &'a Value);

impl Serialize for Exact<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        RawValue::from_string(self.0.to_json()).map_err(S::Error::custom)?.serialize(serializer)
    }
}

/// Serializes as a record's `time` does.
pub(super) struct Time(pub Timestamp);

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut text = Vec::new();
        write_time(&mut text, self.0);
        serializer.serialize_str(&String::from_utf8_lossy(&text))
    }
}

/// To the microsecond, so that it prints briefly.
pub(super) fn seconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e6
}
