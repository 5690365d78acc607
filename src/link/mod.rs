//! One request, one checked reply, over a serial port or a network. Knows no profile.

pub(crate) mod accept;
mod connect;
mod echo;
mod endpoint;
pub(crate) mod framer;
mod heartbeat;
mod latency;
mod line;
mod listener;
mod liveness;
mod mbap;
mod port;
pub(crate) mod receiver;
mod rs485;
mod second_master;
mod serial;
mod serial_line;
mod sys;
mod timer;
mod udp;

use std::net::IpAddr;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};

pub(crate) use endpoint::{Endpoint, Framing, FramingKind, Transport};
pub(crate) use line::{Line, Parity};
pub(crate) use rs485::Rs485;

pub(crate) use crate::protocol::Quirks;

use crate::model::{ErrorKind, Unit};
use crate::network::Found;
use crate::protocol::{Exchange, Failure, LateReplyGuard, Peer, Reply, Request, Transaction};
use heartbeat::Heartbeats;
use listener::DialIn;
use liveness::Liveness;
use mbap::Mbap;
use port::Port;
use receiver::LineState;
use serial_line::SerialLine;

const OPEN_TIMEOUT: Duration = Duration::from_secs(3);
/// A read that had a rival is sent this often in all. The unit has answered, so it is not at fault.
pub(crate) const TRIES_WITH_A_RIVAL: u32 = 4;

/// Says why a write must no longer be sent.
pub(crate) type Permit = Box<dyn Fn() -> Result<(), String> + Send>;

pub(crate) struct Link {
    endpoint: Endpoint,
    session: Option<Session>,
    /// If the other end dials in.
    dial_in: Option<DialIn>,
    /// A port's driver can take long to close it, and it cannot be opened again until then.
    closing: Option<JoinHandle<()>>,
    state: LineState,
    /// No other process can have used the line since this one last did.
    is_ours: bool,
    /// When the line last became ours.
    taken_over: Option<Instant>,
    /// How often it has been closed without a reply.
    silent_opens: usize,
    frames: Frames,
}

/// The bytes of the last exchange.
#[derive(Default)]
pub(crate) struct Frames {
    pub sent: Vec<u8>,
    pub received: Vec<u8>,
}

struct Session {
    port: Port,
    /// Where the host was taken to be.
    found: Found,
    master: Master,
    liveness: Liveness,
    /// A write has been handed to the kernel, and has not been answered.
    has_write_out: bool,
}

/// Carries out exchanges in the endpoint's framing.
enum Master {
    SerialLine(SerialLine),
    Mbap(Mbap),
}

impl Link {
    pub fn new(endpoint: Endpoint) -> Self {
        let mut link = Self {
            endpoint,
            session: None,
            dial_in: None,
            closing: None,
            state: LineState::default(),
            is_ours: false,
            taken_over: None,
            silent_opens: 0,
            frames: Frames::default(),
        };
        link.listen_if_accepted();
        link
    }

    /// The old place is given up last, so that a port which stays is never closed.
    fn listen_if_accepted(&mut self) {
        (self.dial_in, self.state.heartbeats) = match &self.endpoint.transport {
            Transport::Accept(settings) => {
                let heartbeats = Heartbeats::new(settings.heartbeats(), self.endpoint.quirks());
                (Some(DialIn::new(settings)), heartbeats)
            }
            _ => (None, Heartbeats::default()),
        };
    }

    /// Closes the port if the endpoint differs. What units owe is remembered either way.
    pub fn move_to(&mut self, endpoint: Endpoint) {
        if endpoint != self.endpoint {
            self.begin_closing();
            self.endpoint = endpoint;
            self.is_ours = false;
            self.listen_if_accepted();
        }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn guard(&self) -> &LateReplyGuard {
        &self.state.guard
    }

    pub fn frames(&self) -> &Frames {
        &self.frames
    }

    pub fn is_open(&self) -> bool {
        self.session.is_some()
    }

    /// A modem has dialled in, and `open` would take its call in place of any that is open.
    pub fn has_call(&self) -> bool {
        self.dial_in.as_ref().is_some_and(|dial_in| dial_in.has_call(self.is_open()))
    }

    pub fn is_listening(&self) -> bool {
        self.dial_in.as_ref().is_some_and(DialIn::is_listening)
    }

    /// The address of the modem whose call is open.
    pub fn caller(&self) -> Option<IpAddr> {
        self.dial_in.as_ref().filter(|_| self.is_open())?.caller()
    }

    /// A unit that has sent a reply which answers no request of ours, since this was last asked.
    pub fn take_unasked_reply(&mut self) -> Option<Unit> {
        self.state.second_master.unreported.take()
    }

    /// The error says what is wrong and what to try.
    pub async fn open(&mut self) -> Result<(), String> {
        self.begin_closing();
        // A modem may have kept old replies for its next call, for any length of time.
        let was_ours = std::mem::take(&mut self.is_ours)
            && !self.endpoint.is_serial()
            && !self.endpoint.is_accepted();
        let found = connect::look_up(&self.endpoint.transport).await?;
        let opening = async {
            if let Some(closing) = &mut self.closing {
                let _ = closing.await;
                self.closing = None;
            }
            match &mut self.dial_in {
                Some(dial_in) => dial_in.take_call(),
                None => Port::open(&self.endpoint, &found.addresses, self.silent_opens).await,
            }
        };
        let mut port = timeout(OPEN_TIMEOUT, opening).await.map_err(|_| {
            let advice = if self.endpoint.is_serial() { "adapter" } else { "network" };
            format!("{} does not answer; check the {advice}", self.endpoint.address())
        })??;
        // A request that outlived its connection would be carried out, and answered on the next one.
        port.reset_on_close();
        let master = match self.endpoint.framing {
            Framing::Rtu(line) | Framing::Ascii(line) => Master::SerialLine(
                SerialLine::new(line).map_err(|error| format!("cannot make a timer: {error}"))?,
            ),
            Framing::Mbap(quirks) => Master::Mbap(Mbap::new(quirks, port.is_datagram())),
        };
        if let Some(pause) = self.endpoint.connect_pause().filter(|pause| !pause.is_zero()) {
            sleep(pause).await;
        }
        let quirks = self.endpoint.quirks();
        self.state.guard.units_are_unnamed = quirks.unit_id;
        if !was_ours && (self.endpoint.line().is_some() || quirks.transaction_id) {
            self.taken_over = Some(Instant::now());
            self.state.echo.note_new_port();
        }
        self.state.mode = self.endpoint.framing.mode().unwrap_or_default();
        self.is_ours = true;
        self.session =
            Some(Session { port, found, master, liveness: Liveness::new(), has_write_out: false });
        Ok(())
    }

    /// If the line has just become ours, these units may yet answer the process that had it before.
    pub fn inherit_replies<'a>(&mut self, peers: impl Iterator<Item = &'a Peer>) {
        if let Some(taken_over) = self.taken_over.take() {
            peers.for_each(|peer| self.state.guard.inherit(peer, taken_over));
        }
    }

    /// A request outside any schedule, which is not sent while its reply could be an old one.
    pub async fn call(&mut self, peer: &Peer, request: &Request) -> Exchange {
        if let Some(taken_over) = self.taken_over.take() {
            let _ = timeout_at(taken_over + peer.timeout, self.lost_while_idle()).await;
            self.state.second_master = Default::default();
        }
        if self.guard().confusable_until(peer.unit, request, Instant::now()).is_some() {
            return Failure::Owed.into();
        }
        self.exchange(&Transaction { peer, request, is_probe: false }, None).await
    }

    /// Dropping the future leaves the reply owed, as a timeout does. Call `withdraw_write` then.
    pub async fn exchange(
        &mut self,
        transaction: &Transaction<'_>,
        permit: Option<Permit>,
    ) -> Exchange {
        let mut exchange = self.exchange_once(transaction, permit).await;
        for _ in 1..TRIES_WITH_A_RIVAL {
            if transaction.request.is_write() || !matches!(exchange.result, Err(Failure::Rival)) {
                break;
            }
            exchange = self.exchange_once(transaction, None).await;
        }
        exchange
    }

    async fn exchange_once(
        &mut self,
        transaction: &Transaction<'_>,
        permit: Option<Permit>,
    ) -> Exchange {
        let Self { session: Some(session), state, frames, .. } = self else {
            return Failure::Lost("the link is closed".into()).into();
        };
        frames.sent.clear();
        frames.received.clear();
        let mut exchange =
            match session.prepare(self.endpoint.framing, state, transaction, permit).await {
                Ok(()) => session.exchange(state, frames, transaction).await,
                Err(Failure::Lost(cause)) => {
                    self.begin_closing();
                    // Nothing has left, which matters to a write's verdict.
                    let is_write = transaction.request.is_write();
                    return if is_write { Failure::Withheld(cause) } else { Failure::Lost(cause) }
                        .into();
                }
                Err(failure) => return failure.into(),
            };
        let is_garbled =
            exchange.result.as_ref().is_err_and(|failure| failure.kind() != ErrorKind::Link);
        if is_garbled && state.heartbeats.make_up(&frames.received) {
            exchange = Failure::Timeout(transaction.peer.timeout).into();
        }
        let is_silent = session.liveness.seem_dead(transaction.peer.unit, &exchange);
        let half_open = match &mut self.dial_in {
            Some(dial_in) => dial_in.should_hang_up(&session.port, is_silent),
            None => is_silent && !self.endpoint.is_serial(),
        };
        let out_of_step = matches!(&session.master, Master::Mbap(mbap) if !mbap.is_in_step());
        self.withdraw_write();
        if half_open || out_of_step || matches!(exchange.result, Err(Failure::Lost(_))) {
            self.begin_closing();
        }
        exchange
    }

    /// Makes sure that an unanswered write, if the kernel still holds it, never leaves.
    pub fn withdraw_write(&mut self) {
        let Some(session) = self.session.as_mut().filter(|session| session.has_write_out) else {
            return;
        };
        if self.endpoint.is_serial() {
            session.port.discard_unsent();
            session.has_write_out = false;
        } else if self.dial_in.is_some() && !session.port.has_unacknowledged() {
            // The modem has it, so hanging up would take nothing back.
            session.has_write_out = false;
        } else {
            self.begin_closing();
        }
    }

    /// Listens between requests. Returns only when the port has gone and been closed, or `has_call`.
    pub async fn lost_while_idle(&mut self) {
        let (is_open, dial_in) = (self.is_open(), &self.dial_in);
        let called = async {
            let Some(dial_in) = dial_in else { return std::future::pending().await };
            dial_in.await_call(is_open).await;
        };
        let Some(session) = &mut self.session else { return called.await };
        self.state.guard.end_exchange();
        tokio::select! {
            biased;
            () = called => {}
            () = session.listen(&mut self.state) => self.begin_closing(),
        }
    }

    fn begin_closing(&mut self) {
        if let Some(session) = self.session.take() {
            self.silent_opens += usize::from(!session.liveness.has_had_answer());
            self.closing = session.port.close();
        }
    }

    /// Waits until another process could open the port.
    pub async fn close(mut self) {
        self.begin_closing();
        if let Some(closing) = self.closing.take() {
            let _ = closing.await;
        }
    }

    /// The frame that `call` would send, but for the transaction id of Modbus TCP.
    pub fn preview(endpoint: &Endpoint, peer: &Peer, request: &Request) -> String {
        let mut frame = Vec::new();
        match endpoint.framing.mode() {
            Some(mode) => mode.encode(peer, request, &mut frame),
            None => mbap::encode(0, peer.unit, request, &mut frame),
        }
        endpoint.framing.show(&frame)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.begin_closing();
    }
}

impl Session {
    /// Accounts for late replies until the port is lost.
    async fn listen(&mut self, state: &mut LineState) {
        match &mut self.master {
            Master::SerialLine(line) => line.listen(&mut self.port, state).await,
            Master::Mbap(mbap) => mbap.listen(&mut self.port, state).await,
        }
    }

    /// All that comes before a request's first byte.
    async fn prepare(
        &mut self,
        framing: Framing,
        state: &mut LineState,
        transaction: &Transaction<'_>,
        permit: Option<Permit>,
    ) -> Result<(), Failure> {
        state.guard.end_exchange();
        match &mut self.master {
            Master::SerialLine(line) => {
                line.await_silence(&mut self.port, state, transaction.peer).await?
            }
            Master::Mbap(mbap) => {
                mbap.await_silence(&mut self.port, state, transaction.peer).await?
            }
        }
        // Nothing else would tell a duplicate of the last reply from the next one.
        if !framing.has_transaction_ids() {
            self.port.change_source_port()?;
        }
        if self.found.is_outdated() {
            return Err(Failure::Lost("its name now has another address".into()));
        }
        if let Some(permit) = permit {
            permit().map_err(Failure::Withheld)?;
        }
        self.has_write_out |= transaction.request.is_write();
        Ok(())
    }

    async fn exchange(
        &mut self,
        state: &mut LineState,
        frames: &mut Frames,
        transaction: &Transaction<'_>,
    ) -> Exchange {
        let port = &mut self.port;
        let exchange = match &mut self.master {
            Master::SerialLine(line) => line.exchange(port, state, frames, transaction).await,
            Master::Mbap(mbap) => mbap.exchange(port, state, frames, transaction).await,
        };
        if exchange.result.is_ok() {
            self.has_write_out = false;
        }
        // The network may have copied the write, and the unit have taken the other copy.
        let is_busy =
            matches!(exchange.result, Ok(Reply::Refused(exception)) if exception.is_busy());
        if is_busy && transaction.request.is_write() && self.port.is_datagram() {
            return Failure::Mismatch(
                "the exception busy, which over UDP may be for a copy of the write",
            )
            .into();
        }
        exchange
    }
}

#[cfg(test)]
mod tests {
    use std::io::{ErrorKind, Read};

    use super::*;

    #[tokio::test]
    async fn a_connection_ends_with_a_reset_so_that_no_read_outlives_it() {
        let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = server.local_addr().unwrap().to_string();
        let mut link = Link::new(Endpoint {
            transport: Transport::tcp(address),
            framing: Framing::Mbap(Quirks::default()),
        });
        link.open().await.unwrap();
        let (mut connection, _) = server.accept().unwrap();
        link.close().await;
        assert_eq!(connection.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    }

    #[tokio::test]
    async fn another_serial_server_may_owe_replies_but_a_reconnect_brings_none() {
        let servers = [(); 2].map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap());
        let endpoint = |server: usize| Endpoint {
            transport: Transport::tcp(servers[server].local_addr().unwrap().to_string()),
            framing: Framing::Rtu(Line::default()),
        };
        let mut link = Link::new(endpoint(0));
        for (unit, server, is_new) in [(1, 0, true), (2, 0, false), (3, 1, true)] {
            let (peer, began) = (Peer::new(Unit(unit), Peer::USUAL_TIMEOUT), Instant::now());
            link.move_to(endpoint(server));
            link.open().await.unwrap();
            link.inherit_replies([peer].iter());
            assert_eq!(link.guard().has_inherited(peer.unit, began), is_new, "{unit}");
        }
    }
}
