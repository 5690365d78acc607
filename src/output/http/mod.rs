//! The HTTP output: metrics, a JSON API, a live stream and the status page. All of it only reads.

mod api;
mod connection;
mod metrics;
mod page;
mod recent;
mod reply;
mod routes;
mod server;
mod settings;
mod state;
mod stream;
mod subscribers;
mod token;

use std::sync::Arc;

use tokio::net::TcpListener;
use tracing::warn;

pub(crate) use settings::Settings;

use super::Context;
use state::ServerState;
use token::Token;

/// Serves until the feed ends. An address that cannot be had is logged and tried again.
pub(crate) async fn run(settings: Settings, context: Context) {
    if let Some(warning) = settings.warning() {
        warn!("{warning}");
    }
    serve(server::bind(settings.listen), settings.token, context).await;
}

async fn serve(
    listener: impl Future<Output = TcpListener>,
    token: Option<Token>,
    context: Context,
) {
    let state = Arc::new(ServerState::new(&context));
    let routes = routes::router(Arc::clone(&state), token);
    tokio::select! {
        () = state.follow(context) => {}
        () = async { server::accept(listener.await, routes).await } => {}
    }
}

#[cfg(test)]
mod tests;
