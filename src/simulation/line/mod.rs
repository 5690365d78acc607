//! A bus between the gateway and its units: the kernel's buffers, the network and the wire.

mod datagrams;
mod header;
mod kind;
mod modem;
mod replies;

use std::collections::VecDeque;
use std::io;

pub use kind::{Kind, Transport};
pub use modem::{Call, Modem};

use super::frame::{Framing, Piece, Request};
use super::timeline::{Happening, Millis, Timeline};

pub struct Line {
    pub index: usize,
    pub kind: Kind,
    pub baud: u64,
    /// The config's.
    pub timeout: Millis,
    /// Of each kind of fault, in each exchange.
    pub fault_rate: f64,
    pub has_outages: bool,
    pub connections: Vec<Connection>,
    pub modem: Option<Modem>,
    pub calls: Vec<Call>,
    /// A read takes all that has come, and not one piece only.
    pub joins_pieces: bool,
    /// A reply is handed on in pieces of this size at most, and a server may pause between them.
    piece_len: usize,
    piece_pause: Millis,
    /// One way.
    latency: Millis,
    /// The network is down, or the adapter's transmitter is stuck. What is sent meanwhile is held.
    held_until: Millis,
    /// The server is restarting, or the adapter is unplugged.
    gone_until: Millis,
    last_request_arrives: Millis,
    last_reply_ends: Millis,
    last_piece_arrives: Millis,
    newest_transaction: u16,
}

/// An open port or socket, or what is left of one.
#[derive(Default)]
pub struct Connection {
    pub resets_on_close: bool,
    pub unsent: Vec<Request>,
    pub received: VecDeque<Piece>,
    pub is_broken: bool,
    pub is_strangers: bool,
    is_open: bool,
    process: u64,
    opened_at: Millis,
}

impl Line {
    pub fn new(index: usize, time: &mut Timeline) -> Self {
        let dice = &mut time.dice;
        let kind = Kind::new(dice);
        let (piece_len, piece_pause) = match (kind.transport, kind.framing) {
            (Transport::Udp, _) => (usize::MAX, 0),
            (Transport::Tcp, Framing::ModbusTcp) => {
                dice.choice([(6, 1), (11, 3), (32, 0), (300, 0)]).unwrap()
            }
            _ => (32, 0),
        };
        let fault_rate = dice.choice([0.0, 0.002, 0.01, 0.05]).unwrap();
        Self {
            index,
            kind,
            baud: dice.choice([9600, 19_200, 115_200]).unwrap(),
            timeout: dice.choice([200, 500]).unwrap(),
            fault_rate,
            has_outages: fault_rate > 0.0 && dice.bool(),
            connections: Vec::new(),
            modem: (kind.transport == Transport::Accepted).then(|| Modem::new(index, dice)),
            calls: Vec::new(),
            joins_pieces: kind.transport != Transport::Udp && dice.bool(),
            piece_len,
            piece_pause,
            last_piece_arrives: 0,
            latency: if kind.is_serial() { 0 } else { dice.u64(1..10) },
            held_until: 0,
            gone_until: 0,
            last_request_arrives: 0,
            last_reply_ends: 0,
            newest_transaction: 0,
        }
    }

    pub fn address(&self) -> String {
        match &self.modem {
            Some(modem) => modem.dials.to_string(),
            None if self.kind.is_serial() => format!("/simulated/tty{}", self.index),
            None => format!("line{}.invalid:502", self.index),
        }
    }

    pub fn config_lines(&self) -> String {
        let of_modem = self.modem.as_ref().map(Modem::config_lines).unwrap_or_default();
        let of_kind = self.kind.config_lines(&self.address(), self.baud);
        format!("{of_kind}{of_modem}timeout = '{}ms'\n", self.timeout)
    }

    /// `None` while the network is down.
    pub fn open(&mut self, process: u64, now: Millis) -> Option<Result<usize, String>> {
        if now < self.held_until && self.kind.transport == Transport::Tcp {
            return None;
        }
        if now < self.gone_until {
            return Some(Err("it is not there".into()));
        }
        if self.kind.is_serial() && self.open_connection().is_some() {
            return Some(Err("it is in use".into()));
        }
        Some(Ok(self.add_connection(process, now)))
    }

    pub fn add_connection(&mut self, process: u64, now: Millis) -> usize {
        let opened = Connection { is_open: true, process, opened_at: now, ..Connection::default() };
        self.connections.push(opened);
        self.connections.len() - 1
    }

    /// Unless it is reset, a closed socket goes on sending what it holds.
    pub fn close(&mut self, connection: usize) {
        let connection = &mut self.connections[connection];
        connection.is_open = false;
        if connection.resets_on_close || self.kind.is_serial() {
            connection.unsent.clear();
        }
    }

    fn open_connection(&self) -> Option<usize> {
        let Some(modem) = &self.modem else {
            return self.connections.last()?.is_open.then(|| self.connections.len() - 1);
        };
        let works = |connection: &Connection| connection.is_open && !connection.is_broken;
        modem.connection.filter(|&index| works(&self.connections[index]))
    }

    pub fn begin_outage(&mut self, time: &mut Timeline) {
        if time.fault(0.6, "the line holds what is sent") {
            self.hold(time);
        } else if time.fault(1.0, "the server or adapter goes away") {
            self.gone_until = time.now + time.dice.u64(0..5000);
            for connection in &mut self.connections {
                connection.is_broken = true;
                connection.unsent.clear();
            }
        }
    }

    fn hold(&mut self, time: &mut Timeline) {
        let longest = time.dice.choice([1000, 4000, 20_000]).unwrap();
        self.held_until = self.held_until.max(time.now + time.dice.u64(100..longest));
        time.note(format_args!("line {} holds until {}", self.index, self.held_until));
    }

    pub fn send(&mut self, request: Request, time: &mut Timeline) -> io::Result<()> {
        let connection = request.connection;
        if self.connections[connection].is_broken {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        if self.has_outages && request.order.is_some() && time.fault(0.15, "a write is held") {
            self.hold(time);
        }
        self.connections[connection].unsent.push(request);
        if self.connections[connection].unsent.len() == 1 {
            self.transmit_unsent(connection, time);
        }
        Ok(())
    }

    pub fn transmit_unsent(&mut self, connection: usize, time: &mut Timeline) {
        if self.modem.as_ref().is_some_and(|modem| modem.connection != Some(connection)) {
            return;
        }
        if time.now < self.held_until && self.kind.transport != Transport::Udp {
            // TCP backs off, so an old connection's bytes can come after a new one's.
            let back_off = if self.kind.is_serial() { 0 } else { time.dice.u64(0..3000) };
            let retransmission = Happening::Retransmission { line: self.index, connection };
            return time.schedule(self.held_until + back_off, retransmission);
        }
        for request in std::mem::take(&mut self.connections[connection].unsent) {
            let mut bytes = self.kind.framing.encode(&request.frame);
            let begins = self.last_request_arrives.max(time.now + self.latency);
            self.last_request_arrives = begins + self.wire_time(bytes.len());
            if self.kind.transport == Transport::EchoingSerial {
                if time.fault(self.fault_rate, "an echo loses its first byte") {
                    bytes.remove(0);
                }
                let echo = Piece { line: self.index, connection: None, bytes, sample: None };
                time.schedule(self.last_request_arrives, Happening::PieceArrives(echo));
            }
            for delay in self.delays(request.order.is_some(), time) {
                let arrival = Happening::RequestArrives(request.clone());
                time.schedule(self.last_request_arrives + delay, arrival);
            }
        }
    }

    /// Whether its unit hears it.
    pub fn carries(&mut self, request: &Request, time: &mut Timeline) -> bool {
        self.newest_transaction = request.frame.transaction;
        !time.fault(self.fault_rate, "a request is lost")
    }

    fn wire_time(&self, bytes: usize) -> Millis {
        match self.kind.framing {
            Framing::Rtu | Framing::Ascii => (bytes as u64 * 10_000).div_ceil(self.baud),
            Framing::ModbusTcp => 0,
        }
    }
}
