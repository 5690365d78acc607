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
use tokio::sync::Notify;
use tracing::warn;

pub(crate) use settings::Settings;

use super::{Context, Output, Reach, Site};
use crate::document::{Node, Parsed};
use crate::model::OutputKind;
use state::ServerState;
use token::Token;

impl Output for Settings {
    const KIND: OutputKind = OutputKind::live("http");
    const REACH: Reach = Reach::Server;
    const SHOWS_GATEWAY: bool = true;

    fn read(section: &Node, site: &Site) -> Parsed<Self> {
        Self::read(section, site.folder)
    }

    async fn run(self, context: Context, _: Arc<Notify>) {
        run(self, context).await;
    }

    fn warning(&self) -> Option<String> {
        self.warning()
    }

    fn check_credentials(&self) -> Parsed<()> {
        self.token.iter().try_for_each(|token| token.load().map(drop))
    }
}

/// Serves until the feed ends. It waits for its token and its address, and until then the port
/// stays closed.
async fn run(settings: Settings, context: Context) {
    if let Some(warning) = settings.warning() {
        warn!("{warning}");
    }
    let outputs = Arc::clone(&context.outputs);
    let health = outputs.of(Settings::KIND);
    let opening = async {
        let token = match &settings.token {
            Some(secret) => Some(Token::wait_for(secret, health).await),
            None => None,
        };
        (server::bind(settings.listen, health).await, token)
    };
    serve(opening, context).await;
    health.set_stopped();
}

async fn serve(opening: impl Future<Output = (TcpListener, Option<Token>)>, context: Context) {
    let state = Arc::new(ServerState::new(&context));
    let accept = async {
        let (listener, token) = opening.await;
        server::accept(listener, routes::router(Arc::clone(&state), token)).await;
    };
    tokio::select! {
        () = state.follow(context) => {}
        () = accept => {}
    }
}

#[cfg(test)]
mod tests;
