//! The listener, and the limit on connections.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio::net::TcpListener;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;
use tracing::{error, info, warn};

use super::connection::{self, Activity};
use crate::model::{OutputHealth, Shared};
use crate::throttle::Throttle;

pub(super) const MOST_CONNECTIONS: usize = 128;
const BIND_PAUSE: Duration = Duration::from_secs(1);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Tries until the address can be had.
pub(super) async fn bind(address: SocketAddr, health: &OutputHealth) -> TcpListener {
    let mut complaints = Throttle::default();
    loop {
        match TcpListener::bind(address).await {
            Ok(listener) => {
                info!("status page at http://{}/", listener.local_addr().unwrap_or(address));
                health.set_stopped();
                return listener;
            }
            Err(error) => {
                let fault = format!("cannot listen for HTTP on {address}: {}", advice(&error));
                if complaints.admit().is_some() {
                    error!("{fault}; trying again");
                }
                health.set_fault(fault);
            }
        }
        sleep(BIND_PAUSE).await;
    }
}

fn advice(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::AddrInUse => "the port is in use, so stop its program or change `listen`".into(),
        ErrorKind::AddrNotAvailable => "this machine does not have that address".into(),
        ErrorKind::PermissionDenied => "a port below 1024 needs CAP_NET_BIND_SERVICE".into(),
        _ => error.to_string(),
    }
}

struct Client {
    address: IpAddr,
    activity: Arc<Shared<Activity>>,
    task: AbortHandle,
}

/// Never ends. Dropping it closes every connection.
pub(super) async fn accept(listener: TcpListener, routes: Router) {
    let (mut tasks, mut clients) = (JoinSet::new(), Vec::<Client>::new());
    let (mut failures, mut crowding) = (Throttle::default(), Throttle::default());
    loop {
        let (socket, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                if failures.admit().is_some() {
                    warn!("cannot accept an HTTP connection: {error}");
                }
                sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        while tasks.try_join_next().is_some() {}
        clients.retain(|client| !client.task.is_finished());
        if clients.len() >= MOST_CONNECTIONS {
            let closed = clients.swap_remove(least_deserving(&clients));
            closed.task.abort();
            if crowding.admit().is_some() {
                let from = closed.address;
                warn!(
                    "{MOST_CONNECTIONS} HTTP connections are open; closing idle ones from {from}"
                );
            }
        }
        // Small events must not wait for a full packet. If this fails they merely come later.
        let _ = socket.set_nodelay(true);
        let activity = Arc::new(Shared::new(Activity::new()));
        let task = tasks.spawn(connection::serve(socket, routes.clone(), Arc::clone(&activity)));
        clients.push(Client { address: peer.ip(), activity, task });
        // A flood of connections must not keep those already accepted from being answered.
        tokio::task::yield_now().await;
    }
}

/// Turning newcomers away would let stuck clients lock everyone out. So the host with the most
/// connections gives up the one that has been quiet longest. Streams have a limit of their own.
fn least_deserving(clients: &[Client]) -> usize {
    let mut held = HashMap::<IpAddr, usize>::new();
    clients.iter().for_each(|client| *held.entry(client.address).or_default() += 1);
    let claims = clients.iter().enumerate().map(|(index, client)| {
        let Activity { streaming, last_sent } = *client.activity.lock();
        (streaming, std::cmp::Reverse(held.get(&client.address)), last_sent, index)
    });
    claims.min().map_or(0, |(.., index)| index)
}
