//! One simulated bus: where it is served, and the config that polls it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::pty::Pty;
use super::units::{DeviceSpec, Units};
use super::{mbap, rtu};
use crate::link::{Endpoint, Framing, Line, Quirks, Transport};

const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) enum ServeOn {
    /// With a symbolic link to it, if a path is given.
    Pty(Option<PathBuf>),
    Tcp(std::net::SocketAddr),
    RtuOverTcp(std::net::SocketAddr),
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
        line: Line,
        specs: &[DeviceSpec],
    ) -> anyhow::Result<Self> {
        let (port, endpoint) = match serve_on {
            ServeOn::Pty(link) => {
                let mut pty = Pty::open().context("cannot open a pseudo-terminal")?;
                if let Some(link) = link {
                    let failed = || format!("cannot make the link {}", link.display());
                    pty.link_from(link).with_context(failed)?;
                }
                let transport = Transport::Serial { path: pty.path().into(), rs485: None };
                (Port::Pty(pty), Endpoint { transport, framing: Framing::Rtu(line) })
            }
            ServeOn::Tcp(address) | ServeOn::RtuOverTcp(address) => {
                let listener = TcpListener::bind(address).await;
                let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
                let transport = Transport::tcp(listener.local_addr()?.to_string());
                let framing = match serve_on {
                    ServeOn::Tcp(_) => Framing::Mbap(Quirks::default()),
                    _ => Framing::Rtu(line),
                };
                (Port::Listener(listener), Endpoint { transport, framing })
            }
        };
        Ok(Self { port, endpoint, units: Arc::new(Units::new(specs)) })
    }

    /// The `[[bus]]` section that reaches this server, without its devices.
    pub fn config(&self, name: &str) -> String {
        format!("[[bus]]\nname = {}\n{}", quoted(name), self.endpoint.config_lines())
    }

    /// Serves until it is dropped, or its pseudo-terminal fails.
    pub async fn run(self) -> anyhow::Result<()> {
        let line = self.endpoint.line();
        let listener = match self.port {
            Port::Listener(listener) => listener,
            Port::Pty(mut pty) => {
                let ended = rtu::serve(&mut pty.stream, line.unwrap_or_default(), &self.units);
                return ended.await.context("the pseudo-terminal has failed");
            }
        };
        let mut clients = JoinSet::new();
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            while clients.try_join_next().is_some() {}
            let units = Arc::clone(&self.units);
            clients.spawn(async move {
                match line {
                    Some(line) => rtu::serve(stream, line, &units).await,
                    None => mbap::serve(stream, &units).await,
                }
            });
        }
    }
}

/// JSON's escapes are TOML's too.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
