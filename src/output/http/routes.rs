//! Which path leads where, and what every request and reply passes through.

use std::sync::Arc;

use axum::Router;
use axum::body::HttpBody;
use axum::extract::{Request, State};
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state, map_response};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::get;

use super::reply::Refusal;
use super::state::ServerState;
use super::token::Token;
use super::{api, metrics, page, stream};

const HEALTH_PATH: &str = "/healthz";

/// Only the page's own files run, and no script can turn text into markup.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

const COMMON_HEADERS: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
];

pub(super) fn router(state: Arc<ServerState>, token: Option<Token>) -> Router {
    Router::new()
        .route(HEALTH_PATH, get("ok\n"))
        .route("/metrics", get(metrics::scrape))
        .route("/api/devices", get(api::devices))
        .route("/api/devices/{*device}", get(api::device))
        .route("/api/alarms", get(api::alarms))
        .route("/api/events", get(api::events))
        .route("/api/history", get(api::history::history))
        .route("/api/stream", get(stream::open))
        .merge(page::router())
        .fallback(not_found)
        .layer(from_fn_with_state(Arc::new(token), guard))
        .layer(map_response(add_common_headers))
        .with_state(state)
}

async fn guard(State(token): State<Arc<Option<Token>>>, request: Request, next: Next) -> Response {
    if let Some(token) = &*token
        && request.uri().path() != HEALTH_PATH
    {
        let offered = request.headers().get(header::AUTHORIZATION);
        if !offered.is_some_and(|offered| token.admits(offered.as_bytes())) {
            return ask_for_token();
        }
    }
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        let refusal =
            Refusal(StatusCode::METHOD_NOT_ALLOWED, "everything here is read-only".into());
        return ([(header::ALLOW, "GET, HEAD")], refusal).into_response();
    }
    if !request.body().is_end_stream() {
        let cause = "a request can have no body";
        return Refusal(StatusCode::PAYLOAD_TOO_LARGE, cause.into()).into_response();
    }
    next.run(request).await
}

fn ask_for_token() -> Response {
    let challenges = [r#"Basic realm="pollgate", charset="UTF-8""#, r#"Bearer realm="pollgate""#];
    let challenges = AppendHeaders(challenges.map(|text| (header::WWW_AUTHENTICATE, text)));
    let cause = "send `Authorization: Bearer <token>`, or give the token as any user's password";
    (challenges, Refusal(StatusCode::UNAUTHORIZED, cause.into())).into_response()
}

async fn not_found() -> Refusal {
    let paths = "/, /metrics, /healthz, /api/devices, /api/alarms, /api/events, /api/history \
        or /api/stream";
    Refusal(StatusCode::NOT_FOUND, format!("there is no such path; try {paths}"))
}

async fn add_common_headers(mut response: Response) -> Response {
    for (name, value) in COMMON_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
