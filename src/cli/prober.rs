//! The reads of `scan`, `probe` and `import sunspec`, on a link of its own or on a bus of the gateway.

use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::cli::client::Client;
use crate::cli::signals::interrupted;
use crate::control::{Call, Probe, Probed, Trouble};
use crate::link::Link;
use crate::model::{Block, Exception, Span, Table, Unit};
use crate::protocol::{Failure, Identity, Peer, Request, Transaction};

/// Nearly every device has registers here, and one that has not says so. A device that is silent on
/// errors must have them to be found. The lowest two are left alone, since passwords are kept there.
const FIRST_READ: Span = Span::new(Table::Holding, 2, 1);
const LONGER_FIRST_READ: Span = Span::new(Table::Holding, 2, 2);

const TRIES: usize = 3;
const BLOCKED_CHECK: Duration = Duration::from_millis(100);
/// Beyond the usual window for late replies, since a configured device may have a longer one.
const BLOCKED_PATIENCE: Duration = Duration::from_secs(60);
const FENCES_KEPT: usize = 4;
/// A learned timeout is this many times the slowest reply, and no less than the shortest.
const TIMEOUT_MARGIN: u32 = 5;
const SHORTEST_LEARNED_TIMEOUT: Duration = Duration::from_millis(150);

pub(super) enum Route<'a> {
    Link(&'a mut Link),
    Bus(&'a Client, &'a str),
}

pub(super) enum Presence {
    Absent,
    Garbled(String),
    Answers,
}

pub(super) struct Prober<'a> {
    route: Route<'a>,
    timeout: Duration,
    /// Once it is cancelled, nothing more is sent.
    interrupted: CancellationToken,
    /// The last read got no answer, which may yet come.
    reply_outstanding: bool,
    /// Reads of different lengths that `ask` has had answered. A unit answers in order, so a new
    /// answer to one of them shows that no earlier reply is still to come.
    fences: Vec<Request>,
    slowest_reply: Option<Duration>,
    /// Datagrams in a row that the other end's system has refused.
    refusals: usize,
    /// On a link of its own, it waits only a few times as long as the unit has ever taken.
    pub learns_timeout: bool,
}

impl<'a> Prober<'a> {
    pub fn new(route: Route<'a>, timeout: Duration, interrupted: CancellationToken) -> Self {
        Self {
            route,
            timeout,
            interrupted,
            reply_outstanding: false,
            fences: Vec::new(),
            slowest_reply: None,
            refusals: 0,
            learns_timeout: false,
        }
    }

    pub async fn look_for(&mut self, unit: Unit) -> Result<Presence, Trouble> {
        self.reply_outstanding = false;
        let mut probed = self.send_when_safe(unit, FIRST_READ).await?;
        if let Probed::Garbled(_) = probed {
            probed = self.send_when_safe(unit, FIRST_READ).await?;
        }
        self.reply_outstanding = self.owes_reply(unit);
        Ok(match probed {
            Probed::Words(_) | Probed::Refused(_) | Probed::Withheld => Presence::Answers,
            Probed::Garbled(cause) => Presence::Garbled(cause),
            Probed::Silence | Probed::NotYet => Presence::Absent,
        })
    }

    /// Waits less than the timeout. The reply is expected for as long as ever.
    pub async fn look_briefly(&mut self, unit: Unit, wait: Duration) -> Result<Probed, Trouble> {
        let peer = Peer { timeout: wait, ..Peer::new(unit, self.timeout) };
        self.send_to(peer, &Request::Read(FIRST_READ)).await
    }

    /// Known only on a link of its own.
    pub fn owes_reply(&self, unit: Unit) -> bool {
        let Route::Link(link) = &self.route else { return false };
        link.guard().owes_until(unit, Instant::now()).is_some()
    }

    /// Takes late replies off the line. Ctrl-C does not cut it short, so that none is left there.
    pub async fn listen_until(&mut self, end: Instant) {
        if let Route::Link(link) = &mut self.route {
            let _ = timeout_at(end, link.lost_while_idle()).await;
        }
        sleep_until(end).await;
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// `None` if the unit refuses or ignores it.
    pub async fn read(&mut self, unit: Unit, span: Span) -> Result<Option<Block>, Trouble> {
        // An answer of another length shows that the ignored read will stay unanswered.
        for known in [LONGER_FIRST_READ, FIRST_READ] {
            self.reply_outstanding = self.reply_outstanding
                && !matches!(
                    self.send(unit, &Request::Read(known)).await?,
                    Probed::Words(_) | Probed::Refused(_) | Probed::Withheld
                );
        }
        let probed = self.send_when_safe(unit, span).await?;
        self.reply_outstanding = matches!(probed, Probed::Silence | Probed::Garbled(_));
        Ok(if let Probed::Words(words) = probed { Some(Block { span, words }) } else { None })
    }

    /// Waits, for as long as a late reply may take, until none could pass for this one's.
    async fn send_when_safe(&mut self, unit: Unit, span: Span) -> Result<Probed, Trouble> {
        // The window for a late reply begins after the request's own timeout.
        for _ in 0..=Peer::USUAL_LATE_TIMEOUTS + 1 {
            match self.send(unit, &Request::Read(span)).await? {
                Probed::NotYet => sleep(self.timeout).await,
                probed => return Ok(probed),
            }
        }
        Ok(Probed::NotYet)
    }

    pub async fn ask_for(&mut self, unit: Unit, span: Span) -> Result<Probed, Trouble> {
        let request = Request::Read(span);
        let probed = self.ask(unit, &request).await?;
        if let Probed::Words(_) = probed {
            self.fences.retain(|fence| !fence.resembles(&request));
            self.fences.insert(0, request);
            self.fences.truncate(FENCES_KEPT);
        }
        Ok(probed)
    }

    /// The words are the reply's bytes, after its function code.
    pub async fn ask_identity(
        &mut self,
        unit: Unit,
        identity: Identity,
    ) -> Result<Probed, Trouble> {
        self.ask(unit, &Request::Identity(identity)).await
    }

    /// Tries again after a garbled reply, or while the unit is busy. Never gives `NotYet`.
    async fn ask(&mut self, unit: Unit, request: &Request) -> Result<Probed, Trouble> {
        for _ in 1..TRIES {
            match self.ask_once(unit, request).await? {
                Probed::Garbled(_) => {}
                Probed::Refused(code) if Exception(code).is_busy() => {
                    self.pause(self.timeout).await?
                }
                probed => return Ok(probed),
            }
        }
        self.ask_once(unit, request).await
    }

    async fn ask_once(&mut self, unit: Unit, request: &Request) -> Result<Probed, Trouble> {
        if self.reply_outstanding {
            self.send_fence(unit).await?;
        }
        let mut probed = self.send(unit, request).await?;
        if probed == Probed::NotYet && self.is_ignored(unit, request).await {
            probed = Probed::Silence;
        }
        let deadline = Instant::now() + self.timeout * Peer::USUAL_LATE_TIMEOUTS + BLOCKED_PATIENCE;
        let mut is_fenced = false;
        while probed == Probed::NotYet {
            if Instant::now() > deadline {
                return Err(Trouble::Failed(format!(
                    "unit {unit} does not catch up with the replies that it owes"
                )));
            }
            is_fenced = is_fenced || self.send_fence(unit).await?;
            probed = self.send(unit, request).await?;
            if probed == Probed::NotYet {
                self.pause(BLOCKED_CHECK).await?;
            }
        }
        self.reply_outstanding = matches!(probed, Probed::Silence | Probed::Garbled(_));
        Ok(probed)
    }

    /// Returns whether one could be sent.
    async fn send_fence(&mut self, unit: Unit) -> Result<bool, Trouble> {
        for fence in self.fences.clone() {
            if self.send(unit, &fence).await? != Probed::NotYet {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Sends a read whose reply could be an old one. Such a reply is thrown away, but silence is as
    /// good as ever, so a run of ignored addresses costs no wait for late replies.
    async fn is_ignored(&mut self, unit: Unit, request: &Request) -> bool {
        let peer = self.peer(unit);
        let Route::Link(link) = &mut self.route else { return false };
        let transaction = Transaction { peer: &peer, request, is_probe: true };
        Probed::from(link.exchange(&transaction, None).await.result) == Probed::Silence
    }

    /// Ends early, with an error, on Ctrl-C.
    pub async fn pause(&self, time: Duration) -> Result<(), Trouble> {
        self.interrupted.run_until_cancelled(sleep(time)).await.ok_or_else(interrupted)
    }

    fn peer(&self, unit: Unit) -> Peer {
        let mut peer = Peer::new(unit, self.timeout);
        if let Some(slowest) = self.slowest_reply.filter(|_| self.learns_timeout) {
            peer.timeout =
                (slowest * TIMEOUT_MARGIN).max(SHORTEST_LEARNED_TIMEOUT).min(self.timeout);
        }
        peer
    }

    async fn send(&mut self, unit: Unit, request: &Request) -> Result<Probed, Trouble> {
        self.send_to(self.peer(unit), request).await
    }

    async fn send_to(&mut self, peer: Peer, request: &Request) -> Result<Probed, Trouble> {
        if self.interrupted.is_cancelled() {
            return Err(interrupted());
        }
        let (unit, timeout_ms) = (peer.unit, self.timeout.as_millis() as u64);
        match (&mut self.route, request) {
            (Route::Link(link), _) => {
                if !link.is_open() {
                    link.open().await.map_err(Trouble::Failed)?;
                }
                let exchange = link.call(&peer, request).await;
                self.slowest_reply = self.slowest_reply.max(exchange.response_time);
                // UDP has no connection that could be refused. The tries let a name's other
                // addresses have their turn.
                match &exchange.result {
                    Err(Failure::Lost(cause)) if link.endpoint().is_udp() => {
                        self.refusals += 1;
                        if self.refusals >= TRIES {
                            return Err(Trouble::Failed(cause.clone()));
                        }
                    }
                    _ => self.refusals = 0,
                }
                Ok(exchange.result.into())
            }
            (Route::Bus(client, bus), &Request::Read(Span { table, start, count })) => {
                let probe = Probe { unit, table, start, count, timeout_ms };
                client.ask(Call::Probe { bus: (*bus).into(), probe }).await
            }
            (Route::Bus(client, bus), &Request::Identity(identity)) => {
                client
                    .ask(Call::ProbeIdentity { bus: (*bus).into(), unit, identity, timeout_ms })
                    .await
            }
            (Route::Bus(..), _) => Err(Trouble::Failed(format!("a probe cannot {request}"))),
        }
    }
}
