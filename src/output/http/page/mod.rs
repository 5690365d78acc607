//! The status page: its files, and the two routes that it asks each second for what is on screen.
//!
//! Everything under `/page/` serves the page alone, and may change with it.

mod card;
mod charts;
mod events;
mod row;
mod search;
mod tree;
mod view;

use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

use super::state::ServerState;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";

/// Path, type and content.
const FILES: [(&str, &str, &str); 20] = [
    ("/", "text/html; charset=utf-8", include_str!("static/index.html")),
    ("/page/icon.svg", "image/svg+xml", include_str!("static/icon.svg")),
    ("/page/theme.css", STYLE, include_str!("static/theme.css")),
    ("/page/overview.css", STYLE, include_str!("static/overview.css")),
    ("/page/readings.css", STYLE, include_str!("static/readings.css")),
    ("/page/device.css", STYLE, include_str!("static/device.css")),
    ("/page/history.css", STYLE, include_str!("static/history.css")),
    ("/page/main.js", SCRIPT, include_str!("static/main.js")),
    ("/page/daemon.js", SCRIPT, include_str!("static/daemon.js")),
    ("/page/choice.js", SCRIPT, include_str!("static/choice.js")),
    ("/page/dom.js", SCRIPT, include_str!("static/dom.js")),
    ("/page/words.js", SCRIPT, include_str!("static/words.js")),
    ("/page/overview.js", SCRIPT, include_str!("static/overview.js")),
    ("/page/attention.js", SCRIPT, include_str!("static/attention.js")),
    ("/page/device.js", SCRIPT, include_str!("static/device.js")),
    ("/page/history.js", SCRIPT, include_str!("static/history.js")),
    ("/page/plot.js", SCRIPT, include_str!("static/plot.js")),
    ("/page/values.js", SCRIPT, include_str!("static/values.js")),
    ("/page/charts.js", SCRIPT, include_str!("static/charts.js")),
    ("/page/events.js", SCRIPT, include_str!("static/events.js")),
];

pub(super) fn router() -> Router<Arc<ServerState>> {
    let data = Router::new()
        .route("/page/view", get(view::current))
        .route("/page/events", get(events::recent));
    FILES.into_iter().fold(data, |router, (path, content_type, content)| {
        router.route(path, get(([(CONTENT_TYPE, content_type)], content)))
    })
}
