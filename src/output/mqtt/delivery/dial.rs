//! Connects on the best terms that the broker accepts.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::failure::Failure;
use super::identity::Identity;
use super::packet::{Answer, Hello};
use super::reason::Reason;
use super::terms::{Offer, Terms};
use super::wire::{Stream, Wire};
use crate::network;
use crate::output::credentials::{Connector, TlsSettings};
use crate::output::mqtt::settings::{Broker, Settings, Version};
use crate::output::queue::Stop;

const LEAST_PATIENCE: Duration = Duration::from_secs(5);
/// Some brokers of 3.1.1 meet version 5 with silence. A single run must get past that in its time.
const FIRST_WAIT_FOR_5: Duration = Duration::from_secs(2);
const SLACK: Duration = Duration::from_secs(1);
/// Between connections to a broker that may take only one a second, and hang up on the others.
const SPACING: Duration = Duration::from_millis(1100);

pub(super) struct Connection {
    pub wire: Wire,
    pub offer: Offer,
    pub terms: Terms,
}

pub(super) struct Dialler<'a> {
    settings: &'a Settings,
    hello: Hello<'a>,
    tls: Option<Connector>,
    addresses: Vec<SocketAddr>,
    is_spaced: bool,
    spaced_for: Duration,
    /// A feature has been left out of an offer because of a hang-up, which may have any cause.
    pub has_guessed: bool,
}

impl<'a> Dialler<'a> {
    /// Reads the password and the certificates as they are now, and looks the broker up.
    pub async fn new(
        settings: &'a Settings,
        identity: &'a Identity,
        is_spaced: bool,
    ) -> Result<Self, Failure> {
        let password = settings.load_password().map_err(Failure::Credentials)?;
        let tls = settings
            .tls
            .as_ref()
            .map(TlsSettings::load)
            .transpose()
            .map_err(Failure::Credentials)?;
        let addresses = look_up(&settings.broker).await.map_err(Failure::Unresolved)?;
        Ok(Self {
            settings,
            hello: identity.hello(settings, password),
            tls,
            addresses,
            is_spaced,
            spaced_for: Duration::ZERO,
            has_guessed: false,
        })
    }

    pub async fn negotiate(&mut self, stop: &Stop) -> Result<Connection, Failure> {
        let began = Instant::now();
        let first = self.bargain(false, FIRST_WAIT_FOR_5).await;
        let took = began.elapsed().saturating_sub(self.spaced_for);
        match first {
            Ok(first) if first.offer == Offer::best(self.settings) => Ok(first),
            Ok(first) => {
                let second = self.improve_on(first, took.max(FIRST_WAIT_FOR_5) + SLACK).await?;
                self.insist_on_qos(second, stop).await
            }
            Err(failure @ (Failure::Silent(_) | Failure::Ignored(_))) => Err(failure),
            // It may be slow, and speak nothing but version 5.
            Err(_) if self.settings.version.is_none() && took >= FIRST_WAIT_FOR_5 => {
                self.bargain(false, self.patience()).await
            }
            Err(failure) => Err(failure),
        }
    }

    /// The earlier failures may have been slowness, or the end of an outage. Now the broker is
    /// surely there, and it is known how long it may take.
    async fn improve_on(
        &mut self,
        mut first: Connection,
        wait_for_5: Duration,
    ) -> Result<Connection, Failure> {
        first.wire.disconnect().await;
        self.keep_spacing().await;
        match self.bargain(true, wait_for_5).await {
            Ok(mut second) if second.offer.is_less_than(first.offer) => {
                second.wire.disconnect().await;
            }
            Err(Failure::Closed | Failure::Refused(_)) => {}
            second => return second,
        }
        self.return_to(first.offer).await
    }

    /// At QoS 0 a broker can discard unseen, so a single hang-up is too little to settle for that.
    async fn insist_on_qos(
        &self,
        mut connection: Connection,
        stop: &Stop,
    ) -> Result<Connection, Failure> {
        let (accepted, better) =
            (connection.offer, Offer { qos: self.settings.qos, ..connection.offer });
        // A stop, such as that of a single run, has no time for this.
        if !self.has_guessed || better == accepted || stop.begun.is_cancelled() {
            return Ok(connection);
        }
        connection.wire.disconnect().await;
        let has_time = stop.begun.run_until_cancelled(sleep(SPACING)).await.is_some();
        for offer in has_time.then_some(better).into_iter().chain([accepted]) {
            match self.connect(offer).await {
                Err(Failure::Closed | Failure::Refused(_)) => {}
                again => return again,
            }
        }
        self.return_to(accepted).await
    }

    /// The broker has just accepted this offer, so if it fails, it minds how often it is called.
    async fn return_to(&self, offer: Offer) -> Result<Connection, Failure> {
        for pause in [SPACING, 2 * SPACING, 4 * SPACING] {
            sleep(pause).await;
            match self.connect(offer).await {
                Err(Failure::Closed | Failure::Refused(_)) => {}
                again => return again,
            }
        }
        Err(Failure::Closed)
    }

    async fn keep_spacing(&mut self) {
        if self.is_spaced {
            sleep(SPACING).await;
            self.spaced_for += SPACING;
        }
    }

    async fn bargain(
        &mut self,
        is_there: bool,
        wait_for_5: Duration,
    ) -> Result<Connection, Failure> {
        let mut offer = Offer::best(self.settings);
        loop {
            let wait =
                if offer.can_fall_back(self.settings) { wait_for_5 } else { self.patience() };
            match self.offer(offer, wait).await {
                Ok(connection) => return Ok(connection),
                Err(failure) => {
                    let is_hang_up = matches!(failure, Failure::Closed);
                    offer = offer.after(&failure, self.settings, is_there).ok_or(failure)?;
                    self.has_guessed |= is_hang_up && offer.lacks_a_feature(self.settings);
                    self.keep_spacing().await;
                }
            }
        }
    }

    pub async fn connect(&self, offer: Offer) -> Result<Connection, Failure> {
        self.offer(offer, self.patience()).await
    }

    async fn offer(&self, offer: Offer, wait: Duration) -> Result<Connection, Failure> {
        let opened = timeout(self.patience(), self.open()).await;
        let mut wire = Wire::new(opened.map_err(|_| Failure::Silent(self.patience()))??);
        self.hello.write(offer, wire.outgoing())?;
        match timeout(wait, wire.receive()).await.map_err(|_| Failure::Ignored(wait))?? {
            // It has misread the CONNECT, so what it says of the id or the login means nothing.
            Answer::ConnAck { version: Version::V311, .. } if offer.version == Version::V5 => {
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
    }

    fn patience(&self) -> Duration {
        self.settings.keep_alive.max(LEAST_PATIENCE)
    }

    async fn open(&self) -> std::io::Result<Box<dyn Stream>> {
        #[cfg(test)]
        if let Some(machine) = crate::seams::machine() {
            let Broker { host, port, .. } = &self.settings.broker;
            return Ok(Box::new(machine.connect(format!("{host}:{port}")).await?));
        }
        let tcp = network::connect(&self.addresses).await?;
        Ok(match &self.tls {
            Some(tls) => Box::new(tls.connect(tcp).await?),
            None => Box::new(tcp),
        })
    }
}

async fn look_up(Broker { host, port, .. }: &Broker) -> Result<Vec<SocketAddr>, String> {
    #[cfg(test)]
    if crate::seams::machine().is_some() {
        return Ok(Vec::new());
    }
    Ok(network::lookup(&format!("{host}:{port}")).await?.addresses)
}
