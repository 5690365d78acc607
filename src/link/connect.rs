//! Makes a TCP connection, with its errors in an operator's words.

use std::io::ErrorKind;
use std::net::SocketAddr;

use tokio::net::TcpStream;

use super::Transport;
use crate::network::{self, Found};

/// The addresses of the transport's host, or none if it has no host.
pub(super) async fn look_up(transport: &Transport) -> Result<Found, String> {
    #[cfg(test)]
    if crate::seams::machine().is_some() {
        return Ok(Found::default());
    }
    match transport {
        Transport::Tcp { address, .. } | Transport::Udp { address } => {
            network::lookup(address).await
        }
        Transport::Serial { .. } | Transport::Accept(_) => Ok(Found::default()),
    }
}

/// `found` is what `address` has resolved to.
pub(super) async fn connect(address: &str, found: &[SocketAddr]) -> Result<TcpStream, String> {
    network::connect(found).await.map_err(|error| match error.kind() {
        ErrorKind::ConnectionRefused => {
            format!(
                "connection refused by {address}; check the port, and that no other client holds it"
            )
        }
        _ => format!("cannot connect to {address}: {error}"),
    })
}
