//! The listening socket, or the simulation's in its place.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use tokio::net::TcpListener;

use crate::link::port::Port;

pub(super) enum Socket {
    Tcp(TcpListener),
    #[cfg(test)]
    Simulated(crate::seams::Calls),
}

/// A connection that has come in.
pub(in crate::link) struct Call {
    pub port: Port,
    pub caller: IpAddr,
}

impl Socket {
    /// The error says what is wrong and what to try.
    pub async fn bind(address: SocketAddr) -> Result<Self, String> {
        #[cfg(test)]
        if let Some(machine) = crate::seams::machine() {
            let calls = machine.listen(address);
            return calls.map(Self::Simulated).map_err(|error| explain(address, &error));
        }
        TcpListener::bind(address).await.map(Self::Tcp).map_err(|error| explain(address, &error))
    }

    pub async fn accept(&mut self) -> io::Result<Call> {
        let (mut port, caller) = match self {
            Self::Tcp(listener) => {
                let (stream, caller) = listener.accept().await?;
                // It fails only on a connection that has ended, which the first read shows.
                let _ = stream.set_nodelay(true);
                (Port::Tcp(stream), caller)
            }
            #[cfg(test)]
            Self::Simulated(calls) => {
                let (port, caller) = calls.recv().await.ok_or(ErrorKind::NotConnected)?;
                (Port::Simulated(port), caller)
            }
        };
        // The kernel then keeps nothing of a caller that is turned away.
        port.reset_on_close();
        Ok(Call { port, caller: caller.ip().to_canonical() })
    }
}

fn explain(address: SocketAddr, error: &io::Error) -> String {
    let cause = match error.kind() {
        ErrorKind::AddrInUse => "another program has the port".into(),
        ErrorKind::PermissionDenied => "a port below 1024 needs CAP_NET_BIND_SERVICE".into(),
        ErrorKind::AddrNotAvailable => {
            "that is no address of this machine; 0.0.0.0 stands for all of them".into()
        }
        _ => error.to_string(),
    };
    format!("cannot listen on {address}: {cause}")
}
