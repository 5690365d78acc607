//! The HTTP output of the real binary, as curl, Prometheus and a browser meet it.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod alarms;
mod browser;
mod client;
mod gateway;
mod page;
mod routes;
#[path = "../support/mod.rs"]
mod support;
