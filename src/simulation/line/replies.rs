//! A reply's way back: whom it reaches, when, and in what state.

use super::{Kind, Line};
use crate::simulation::frame::{Frame, Framing, Piece, Reply};
use crate::simulation::timeline::{Happening, Millis, Timeline};

/// The gateway expects a reply for ten timeouts. One is left for the reply to arrive in.
const LATEST_IN_TIMEOUTS: u64 = 9;
/// An adapter hands bytes on in pieces of this size at most.
const PIECE_LEN: usize = 32;
const GATEWAY_TARGET_FAILED: u8 = 0x0B;

impl Line {
    /// How much longer than usual a unit takes over this reply.
    pub fn lateness(&self, time: &mut Timeline) -> Millis {
        if !time.fault(self.fault_rate, "a reply is late") {
            return 0;
        }
        let timeouts = time.dice.choice([1, 2, 2, LATEST_IN_TIMEOUTS]).unwrap();
        time.dice.u64(..timeouts * self.timeout)
    }

    /// Replies take turns on the line, and wait out an outage of the network.
    pub fn queue_reply(&mut self, reply: Reply, time: &mut Timeline) {
        let held_until = if self.kind.is_serial() { 0 } else { self.held_until };
        let begins = (time.now + self.latency).max(self.last_reply_ends).max(held_until);
        self.last_reply_ends = begins + self.wire_time(reply.pdu.len() + 3);
        time.schedule(begins, Happening::ReplyBegins(reply));
    }

    pub fn begin_reply(&mut self, reply: Reply, time: &mut Timeline) {
        if !self.is_detectable(&reply, time.now) {
            return time.note(format_args!("a reply is left out, as too late"));
        }
        if time.fault(self.fault_rate, "a reply is lost") {
            return;
        }
        let Reply { request, pdu, sample } = reply;
        let (mut frame, mut connection) = (Frame { pdu, ..request.frame }, None);
        match self.kind {
            Kind::ModbusTcp => {
                connection = Some(request.connection);
                if time.fault(self.fault_rate, "a gateway misses its unit's reply") {
                    frame.pdu = vec![frame.pdu[0] | 0x80, GATEWAY_TARGET_FAILED];
                }
            }
            Kind::NewestIdGateway => frame.transaction = self.newest_transaction,
            Kind::Serial | Kind::EchoingSerial | Kind::RtuOverTcp => {}
        }
        let mut bytes = self.kind.framing().encode(&frame);
        if self.kind.framing() == Framing::Rtu && time.fault(self.fault_rate, "a reply is damaged")
        {
            damage(&mut bytes, time);
        }
        let mut sent = 0;
        for bytes in bytes.chunks(PIECE_LEN) {
            sent += bytes.len();
            let piece =
                Piece { line: self.index, connection, bytes: bytes.into(), sample: Some(sample) };
            time.schedule(time.now + self.wire_time(sent), Happening::PieceArrives(piece));
        }
    }

    /// Whether the reply is within the limits that docs/polling.md gives for late ones.
    fn is_detectable(&self, reply: &Reply, now: Millis) -> bool {
        if self.kind == Kind::ModbusTcp {
            return true;
        }
        let asker = self.connections[reply.request.connection].process;
        let is_in_window = now < reply.request.sent_at + LATEST_IN_TIMEOUTS * self.timeout;
        let listener = self.connections.last().unwrap().process;
        if listener == asker {
            return is_in_window;
        }
        // A new process knows of no request, and can only listen for one timeout.
        let taken_over = self.connections.iter().find(|first| first.process == listener).unwrap();
        self.kind.framing() == Framing::Rtu
            && now + self.wire_time(PIECE_LEN) < taken_over.opened_at + self.timeout
    }

    pub fn receive(&mut self, piece: Piece) {
        let Some(index) = piece.connection.or(self.open_connection()) else { return };
        let connection = &mut self.connections[index];
        if connection.is_open && !connection.is_broken {
            connection.received.push_back(piece);
        }
    }
}

/// Only in ways that a checksum is sure to show.
fn damage(bytes: &mut Vec<u8>, time: &mut Timeline) {
    let at = time.dice.usize(..bytes.len());
    match time.dice.u8(..5) {
        0 => bytes.truncate(at),
        1 => drop(bytes.remove(0)),
        2 => bytes.insert(0, time.dice.u8(..)),
        _ => bytes[at] ^= 1 << time.dice.u8(..8),
    }
}
