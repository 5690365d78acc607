//! One request, one checked reply, over a serial port or TCP. Knows no profile.

mod endpoint;
pub(crate) mod framer;
mod mbap;
mod port;
mod rtu;
mod sys;
mod timer;

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

pub(crate) use endpoint::{Endpoint, Line, Parity, Rs485};

use crate::model::Unit;
use crate::protocol::{Exchange, Failure, LateReplyGuard, Peer, Request};
use mbap::Mbap;
use port::Port;
use rtu::Rtu;

const OPEN_TIMEOUT: Duration = Duration::from_secs(3);
/// A connection that has been silent for this long is not kept for the sake of its other units.
const TRUSTED_SILENCE: Duration = Duration::from_secs(3);

pub(crate) struct Link {
    endpoint: Endpoint,
    session: Option<Session>,
    /// Outlives the port, because a late reply may arrive on the next one.
    guard: LateReplyGuard,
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
    framing: Framing,
    liveness: Liveness,
}

enum Framing {
    Rtu(Rtu),
    Mbap(Mbap),
}

impl Link {
    pub fn new(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            session: None,
            guard: LateReplyGuard::default(),
            frames: Frames::default(),
        }
    }

    /// Closes the port if the endpoint differs. What units owe is remembered either way.
    pub fn move_to(&mut self, endpoint: Endpoint) {
        if endpoint != self.endpoint {
            (self.endpoint, self.session) = (endpoint, None);
        }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn guard(&self) -> &LateReplyGuard {
        &self.guard
    }

    pub fn frames(&self) -> &Frames {
        &self.frames
    }

    pub fn is_open(&self) -> bool {
        self.session.is_some()
    }

    /// The error says what is wrong and what to try.
    pub async fn open(&mut self) -> Result<(), String> {
        self.session = None;
        let port = timeout(OPEN_TIMEOUT, Port::open(&self.endpoint)).await;
        let port = port.map_err(|_| {
            format!("{} does not answer; check the network", self.endpoint.address())
        })??;
        let framing = match self.endpoint.line() {
            Some(line) => Framing::Rtu(
                Rtu::new(line).map_err(|error| format!("cannot make a timer: {error}"))?,
            ),
            None => Framing::Mbap(Mbap::new()),
        };
        if let Some(pause) = self.endpoint.connect_pause().filter(|pause| !pause.is_zero()) {
            sleep(pause).await;
        }
        self.session = Some(Session { port, framing, liveness: Liveness::new() });
        Ok(())
    }

    /// Dropping the future leaves the reply owed, as a timeout does.
    pub async fn call(&mut self, peer: &Peer, request: &Request) -> Exchange {
        let Self { session: Some(session), guard, frames, .. } = self else {
            return Failure::Lost("the link is closed".into()).into();
        };
        frames.sent.clear();
        frames.received.clear();
        let (exchange, in_step) = match &mut session.framing {
            Framing::Rtu(rtu) => {
                (rtu.call(&mut session.port, guard, frames, peer, request).await, true)
            }
            Framing::Mbap(mbap) => {
                (mbap.call(&mut session.port, frames, peer, request).await, mbap.is_in_step())
            }
        };
        let half_open = session.liveness.seem_dead(peer.unit, &exchange)
            && self.endpoint.connect_pause().is_some();
        if half_open || !in_step || matches!(exchange.result, Err(Failure::Lost(_))) {
            self.session = None;
        }
        exchange
    }

    /// Listens between requests, and returns only when the port has gone and been closed.
    pub async fn lost_while_idle(&mut self) {
        let Some(session) = &mut self.session else { return std::future::pending().await };
        match &mut session.framing {
            Framing::Rtu(rtu) => rtu.listen(&mut session.port).await,
            Framing::Mbap(mbap) => mbap.listen(&mut session.port).await,
        }
        self.session = None;
    }

    /// The bytes that `call` would send, but for the transaction id of Modbus TCP.
    pub fn preview(endpoint: &Endpoint, peer: &Peer, request: &Request) -> Vec<u8> {
        let mut frame = Vec::new();
        match endpoint.line() {
            Some(_) => framer::encode(peer, request, &mut frame),
            None => mbap::encode(0, peer.unit, request, &mut frame),
        }
        frame
    }
}

/// Tells a half-open connection from a dead unit behind a gateway that works.
struct Liveness {
    answered: Vec<Unit>,
    last_answer: Instant,
    silences: u32,
    lost_a_live_unit: bool,
}

impl Liveness {
    fn new() -> Self {
        Self {
            answered: Vec::new(),
            last_answer: Instant::now(),
            silences: 0,
            lost_a_live_unit: false,
        }
    }

    fn seem_dead(&mut self, unit: Unit, exchange: &Exchange) -> bool {
        let known = self.answered.binary_search(&unit);
        if matches!(exchange.result, Err(Failure::Timeout(_))) {
            self.silences += 1;
            self.lost_a_live_unit |= known.map(|index| self.answered.remove(index)).is_ok();
            return self.silences >= 2
                && (self.lost_a_live_unit || self.last_answer.elapsed() > TRUSTED_SILENCE);
        }
        if let Err(index) = known {
            self.answered.insert(index, unit);
        }
        (self.last_answer, self.silences, self.lost_a_live_unit) = (Instant::now(), 0, false);
        false
    }
}
