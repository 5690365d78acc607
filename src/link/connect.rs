//! Makes a TCP connection, with its errors in an operator's words.

use std::io::ErrorKind;

use tokio::net::{TcpStream, lookup_host};

pub(super) async fn connect(address: &str) -> Result<TcpStream, String> {
    let found = lookup_host(address).await;
    let found: Vec<_> = found
        .map_err(|_| format!("the name in {address} does not resolve; check it, and DNS"))?
        .collect();
    let stream = TcpStream::connect(&found[..]).await.map_err(|error| match error.kind() {
        ErrorKind::ConnectionRefused => {
            format!(
                "connection refused by {address}; check the port, and that no other client holds it"
            )
        }
        _ => format!("cannot connect to {address}: {error}"),
    })?;
    // On loopback, a connection to a closed port can be given that very port, and meet itself.
    if stream.local_addr().ok() == stream.peer_addr().ok() {
        return Err(format!("connection refused by {address}"));
    }
    stream.set_nodelay(true).map_err(|error| format!("cannot connect to {address}: {error}"))?;
    Ok(stream)
}
