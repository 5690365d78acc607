//! Connects on the best terms that the broker accepts.

use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::failure::Failure;
use super::identity::Identity;
use super::packet::{Answer, Hello};
use super::reason::Reason;
use super::terms::{Offer, Terms};
use super::wire::{Stream, Wire};
use crate::output::credentials::{Connector, TlsSettings};
use crate::output::mqtt::settings::{Broker, Settings, Version};

const LEAST_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Connection {
    pub wire: Wire,
    pub offer: Offer,
    pub terms: Terms,
}

pub(super) struct Dialler<'a> {
    settings: &'a Settings,
    hello: Hello<'a>,
    tls: Option<Connector>,
}

impl<'a> Dialler<'a> {
    /// Reads the password and the certificates as they are now.
    pub fn new(settings: &'a Settings, identity: &'a Identity) -> Result<Self, Failure> {
        let password = settings.load_password().map_err(Failure::Credentials)?;
        let tls = settings
            .tls
            .as_ref()
            .map(TlsSettings::load)
            .transpose()
            .map_err(Failure::Credentials)?;
        Ok(Self { settings, hello: identity.hello(settings, password), tls })
    }

    pub async fn negotiate(&self) -> Result<Connection, Failure> {
        let mut first = self.bargain(false).await?;
        if first.offer == Offer::best(self.settings) {
            return Ok(first);
        }
        // The earlier failures may have been the end of an outage. Now the broker is surely there.
        first.wire.disconnect().await;
        self.bargain(true).await
    }

    async fn bargain(&self, is_there: bool) -> Result<Connection, Failure> {
        let mut offer = Offer::best(self.settings);
        loop {
            match self.connect(offer).await {
                Ok(connection) => return Ok(connection),
                Err(failure) => {
                    offer = offer.after(&failure, self.settings, is_there).ok_or(failure)?;
                }
            }
        }
    }

    pub async fn connect(&self, offer: Offer) -> Result<Connection, Failure> {
        let connecting = async {
            let mut wire = Wire::new(self.open().await?);
            self.hello.write(offer, wire.outgoing())?;
            match wire.receive().await? {
                Answer::ConnAck { version: Version::V311, reason: Reason::SUCCESS, .. }
                    if offer.version == Version::V5 =>
                {
                    wire.disconnect().await;
                    Err(Failure::Refused(Reason::BAD_VERSION))
                }
                Answer::ConnAck { reason: Reason::SUCCESS, stated, .. } => {
                    Ok(Connection { wire, offer, terms: Terms::new(self.settings, offer, stated) })
                }
                Answer::ConnAck { reason, .. } | Answer::Disconnect(reason) => {
                    Err(Failure::Refused(reason))
                }
                _ => Err(Failure::Garbled),
            }
        };
        let patience = self.settings.keep_alive.max(LEAST_PATIENCE);
        timeout(patience, connecting).await.unwrap_or(Err(Failure::Silent(patience)))
    }

    async fn open(&self) -> std::io::Result<Box<dyn Stream>> {
        let Broker { host, port, .. } = &self.settings.broker;
        #[cfg(test)]
        if let Some(machine) = crate::seams::machine() {
            return Ok(Box::new(machine.connect(format!("{host}:{port}")).await?));
        }
        let tcp = TcpStream::connect((host.as_str(), *port)).await?;
        tcp.set_nodelay(true)?;
        Ok(match &self.tls {
            Some(tls) => Box::new(tls.connect(tcp).await?),
            None => Box::new(tcp),
        })
    }
}
