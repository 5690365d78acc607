//! A modem that dials in, and the strangers who call the same port.

use std::net::{IpAddr, SocketAddr};

use fastrand::Rng;

use super::{Connection, Line};
use crate::simulation::frame::{Frame, Piece};
use crate::simulation::timeline::{Millis, Timeline};

const SHARED_PORT: u16 = 5020;
const STRANGER: [u8; 4] = [192, 0, 2, 66];

#[derive(Debug)]
pub struct Modem {
    /// Where it calls.
    pub dials: SocketAddr,
    pub heartbeat: Vec<u8>,
    pub is_heartbeat_configured: bool,
    /// The one connection that it uses.
    pub connection: Option<usize>,
    address: IpAddr,
    /// Empty if it has none.
    greeting: Vec<u8>,
    is_address_configured: bool,
    heartbeat_interval: Millis,
    next_heartbeat: Millis,
}

/// A connection that the gateway has yet to accept.
pub struct Call {
    pub connection: usize,
    pub caller: IpAddr,
}

impl Modem {
    pub fn new(line: usize, dice: &mut Rng) -> Self {
        // One name begins with the other.
        let name = ["DTU-1", "DTU-12"][line].as_bytes();
        let greeting = dice.choice([name, name, &[0xAA, 0x55, line as u8], &[]]).unwrap().to_vec();
        let heartbeat = dice.choice([&b"Q"[..], &[0], &[0xFE], b"www.example.com", &greeting]);
        let heartbeat = heartbeat.unwrap().to_vec();
        let port = if greeting.is_empty() { SHARED_PORT + 1 + line as u16 } else { SHARED_PORT };
        Self {
            dials: ([127, 0, 0, 1], port).into(),
            is_heartbeat_configured: !heartbeat.is_empty() && dice.bool(),
            heartbeat,
            connection: None,
            address: [192, 0, 2, line as u8 + 1].into(),
            is_address_configured: greeting.is_empty() || dice.bool(),
            greeting,
            heartbeat_interval: dice.choice([1000, 5000, 30_000]).unwrap(),
            next_heartbeat: 0,
        }
    }

    pub fn config_lines(&self) -> String {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02X}")).collect::<String>();
        let mut lines = String::new();
        if !self.greeting.is_empty() {
            lines += &format!("greeting_hex = '{}'\n", hex(&self.greeting));
        }
        if self.is_heartbeat_configured {
            lines += &format!("heartbeat_hex = '{}'\n", hex(&self.heartbeat));
        }
        if self.is_address_configured {
            lines += &format!("allow_from = ['{}']\n", self.address);
        }
        lines
    }
}

impl Line {
    /// `listener` is the process that has the modem's port open, if any has.
    pub fn step_modem(&mut self, listener: Option<u64>, time: &mut Timeline) {
        let Some(process) = listener else { return };
        if time.fault(self.fault_rate, "a stranger calls") {
            self.call_as_stranger(process, time);
        }
        if time.now < self.held_until.max(self.gone_until) {
            return;
        }
        let is_connected = self.open_connection().is_some();
        let modem = self.modem.as_mut().unwrap();
        if !is_connected || time.fault(self.fault_rate, "the modem forgets its call") {
            let (caller, greeting) = (modem.address, modem.greeting.clone());
            modem.connection = Some(self.connections.len());
            self.call(process, caller, greeting, time);
        } else if time.now >= modem.next_heartbeat && time.now > self.last_reply_ends {
            modem.next_heartbeat = time.now + modem.heartbeat_interval;
            let bytes = modem.heartbeat.clone();
            self.receive(Piece { line: self.index, connection: None, bytes, sample: None });
        }
    }

    /// It says nothing, gives another name, or has the right one and the wrong address. Then it
    /// offers a value that no device has.
    fn call_as_stranger(&mut self, process: u64, time: &mut Timeline) {
        let modem = self.modem.as_ref().unwrap();
        let mut greetings = vec![Vec::new(), b"GET / HTTP/1.1\r\n".to_vec(), b"DTU-123".to_vec()];
        greetings.extend(modem.is_address_configured.then(|| modem.greeting.clone()));
        let mut bytes = time.dice.choice(greetings).unwrap();
        if time.dice.bool() {
            let forged = Frame { transaction: 0, unit: 1, pdu: vec![3, 2, 0x66, 0x66] };
            bytes.extend(self.kind.framing.encode(&forged));
        }
        self.call(process, STRANGER.into(), bytes, time).is_strangers = true;
    }

    fn call(
        &mut self,
        process: u64,
        caller: IpAddr,
        bytes: Vec<u8>,
        time: &mut Timeline,
    ) -> &mut Connection {
        let connection = self.add_connection(process, time.now);
        time.note(format_args!("line {}.{connection} is a call from {caller}", self.index));
        self.calls.push(Call { connection, caller });
        self.receive(Piece { line: self.index, connection: Some(connection), bytes, sample: None });
        &mut self.connections[connection]
    }
}
