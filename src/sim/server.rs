//! One simulated bus: where it is served, and the config that polls it.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::pty::Pty;
use super::units::{DeviceSpec, Units};
use super::{mbap, serial_line};
use crate::link::framer::Mode;
use crate::link::{Endpoint, Framing, Transport};

const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) enum ServeOn {
    /// With a symbolic link to it, if a path is given.
    Pty(Option<PathBuf>),
    Tcp(std::net::SocketAddr),
    Udp(std::net::SocketAddr),
}

impl DeviceSpec {
    pub fn config(&self) -> String {
        let (name, source, unit) = (quoted(&self.name), quoted(&self.source), self.unit);
        format!("[[bus.device]]\nname = {name}\nprofile = {source}\nunit = {unit}\n")
    }
}

enum Port {
    Pty(Pty),
    Listener(TcpListener),
    Udp(UdpSocket),
}

pub(crate) struct Server {
    port: Port,
    /// As a client sees it.
    pub endpoint: Endpoint,
    units: Arc<Units>,
}

impl Server {
    pub async fn open(
        serve_on: &ServeOn,
        framing: Framing,
        specs: &[DeviceSpec],
    ) -> anyhow::Result<Self> {
        let cannot_listen = |address| format!("cannot listen on {address}");
        let (transport, port) = match serve_on {
            ServeOn::Pty(link) => {
                let mut pty = Pty::open().context("cannot open a pseudo-terminal")?;
                if let Some(link) = link {
                    let failed = || format!("cannot make the link {}", link.display());
                    pty.link_from(link).with_context(failed)?;
                }
                (Transport::Serial { path: pty.path().into(), rs485: None }, Port::Pty(pty))
            }
            ServeOn::Tcp(address) => {
                let listener =
                    TcpListener::bind(address).await.with_context(|| cannot_listen(address))?;
                (Transport::tcp(listener.local_addr()?.to_string()), Port::Listener(listener))
            }
            ServeOn::Udp(address) => {
                let socket =
                    UdpSocket::bind(address).await.with_context(|| cannot_listen(address))?;
                (Transport::Udp { address: socket.local_addr()?.to_string() }, Port::Udp(socket))
            }
        };
        Ok(Self {
            port,
            endpoint: Endpoint { transport, framing },
            units: Arc::new(Units::new(specs)),
        })
    }

    /// The `[[bus]]` section that reaches this server, without its devices.
    pub fn config(&self, name: &str) -> String {
        format!("[[bus]]\nname = {}\n{}", quoted(name), self.endpoint.config_lines())
    }

    /// Serves until it is dropped, or its pseudo-terminal or socket fails.
    pub async fn run(self) -> anyhow::Result<()> {
        let framing = self.endpoint.framing;
        match self.port {
            Port::Pty(mut pty) => serve(&mut pty.stream, framing, &self.units)
                .await
                .context("the pseudo-terminal has failed"),
            Port::Listener(listener) => serve_clients(listener, framing, self.units).await,
            Port::Udp(socket) => {
                serve_datagrams(socket, framing, &self.units).await.context("the socket has failed")
            }
        }
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    framing: Framing,
    units: &Units,
) -> io::Result<()> {
    match framing {
        Framing::Rtu(line) => serial_line::serve(stream, Mode::Rtu, line, units).await,
        Framing::Ascii(line) => serial_line::serve(stream, Mode::Ascii, line, units).await,
        Framing::Mbap(_) => mbap::serve(stream, units).await,
    }
}

async fn serve_clients(listener: TcpListener, framing: Framing, units: Arc<Units>) -> ! {
    let mut clients = JoinSet::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        while clients.try_join_next().is_some() {}
        let units = Arc::clone(&units);
        clients.spawn(async move { serve(stream, framing, &units).await });
    }
}

/// Each datagram is served as a short stream of its own, and its reply leaves in one piece.
async fn serve_datagrams(socket: UdpSocket, framing: Framing, units: &Units) -> io::Result<()> {
    let mut datagram = vec![0; 2048];
    loop {
        let (len, client) = socket.recv_from(&mut datagram).await?;
        let mut reply = Vec::new();
        // The datagram's end is an error to a stream, and so is one that is not Modbus.
        let _ = serve(tokio::io::join(&datagram[..len], &mut reply), framing, units).await;
        if !reply.is_empty() {
            let _ = socket.send_to(&reply, client).await;
        }
    }
}

/// JSON's escapes are TOML's too.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
