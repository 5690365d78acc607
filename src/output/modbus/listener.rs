//! Accepts clients, and keeps their number within the limit.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, Id, JoinError, JoinSet};
use tokio::time::{Instant, sleep};
use tracing::{error, info, warn};

use super::Settings;
use super::answer::answer;
use super::connection::serve;
use super::mirror::Mirror;
use crate::model::{OutputHealth, Shared};
use crate::throttle::Throttle;

const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub(super) async fn listen(
    settings: &Settings,
    mirror: &Arc<Shared<Mirror>>,
    health: &OutputHealth,
) -> Infallible {
    let listener = bind(settings.listen, health).await;
    let mut clients = Clients::default();
    let mut failures = Throttle::default();
    loop {
        tokio::select! {
            biased;
            Some(ended) = clients.tasks.join_next_with_id() => clients.part(ended),
            accepted = listener.accept() => match accepted {
                Ok((stream, peer)) => clients.admit(stream, peer, settings, Arc::clone(mirror)),
                Err(error) => {
                    if failures.admit().is_some() {
                        warn!("the Modbus server cannot accept a client: {error}");
                    }
                    sleep(RETRY_PAUSE).await;
                }
            },
        }
    }
}

async fn bind(address: SocketAddr, health: &OutputHealth) -> TcpListener {
    let mut failures = Throttle::default();
    loop {
        match TcpListener::bind(address).await {
            Ok(listener) => {
                info!("serving Modbus TCP on {}", listener.local_addr().unwrap_or(address));
                health.set_stopped();
                return listener;
            }
            Err(error) if failures.admit().is_some() => {
                let hint = match error.kind() {
                    io::ErrorKind::PermissionDenied => {
                        "; a port below 1024 needs CAP_NET_BIND_SERVICE"
                    }
                    _ => "",
                };
                let fault = format!("cannot serve Modbus TCP on {address}: {error}{hint}");
                error!("{fault}; trying again");
                health.set_fault(fault);
            }
            Err(_) => {}
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// Each has a task of its own, so that not even a panic reaches another.
#[derive(Default)]
struct Clients {
    tasks: JoinSet<io::Result<()>>,
    open: HashMap<Id, Client>,
    crowding: Throttle,
    misbehaviour: Throttle,
}

struct Client {
    peer: SocketAddr,
    task: AbortHandle,
    connected: Instant,
    last_request: Arc<Shared<Option<Instant>>>,
}

impl Clients {
    fn admit(
        &mut self,
        stream: TcpStream,
        peer: SocketAddr,
        settings: &Settings,
        mirror: Arc<Shared<Mirror>>,
    ) {
        if self.open.len() >= settings.max_connections {
            self.drop_the_quietest();
        }
        let _ = stream.set_nodelay(true);
        let last_request = Arc::new(Shared::new(None));
        let noted = Arc::clone(&last_request);
        let task = self.tasks.spawn(serve(stream, settings.idle_timeout, move |unit, request| {
            *noted.lock() = Some(Instant::now());
            answer(&mirror.lock(), unit, request)
        }));
        self.open.insert(task.id(), Client { peer, task, connected: Instant::now(), last_request });
    }

    /// Refusing the newcomer would let dead connections lock out a master that has restarted.
    /// Those that never asked anything go first.
    fn drop_the_quietest(&mut self) {
        let activity = |client: &&Client| (*client.last_request.lock(), client.connected);
        let quietest = self.open.values().min_by_key(activity).map(|client| client.task.id());
        let Some(client) = quietest.and_then(|id| self.open.remove(&id)) else { return };
        client.task.abort();
        if self.crowding.admit().is_some() {
            warn!(
                "the Modbus server is at `max_connections`, and dropped its quietest client, {}",
                client.peer
            );
        }
    }

    fn part(&mut self, ended: Result<(Id, io::Result<()>), JoinError>) {
        let (id, outcome) = ended.unwrap_or_else(|error| (error.id(), Err(error.into())));
        if let (Some(client), Err(error)) = (self.open.remove(&id), outcome)
            && let Some(held_back) = self.misbehaviour.admit()
        {
            let others = match held_back {
                0 => String::new(),
                count => format!(" ({count} more since the last report)"),
            };
            warn!("the Modbus server dropped the client {}: {error}{others}", client.peer);
        }
    }
}
