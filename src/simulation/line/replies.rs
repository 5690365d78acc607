//! A reply's way back: whom it reaches, when, and in what state.

use super::{Line, Transport};
use crate::simulation::frame::{Frame, Framing, Piece, Reply};
use crate::simulation::timeline::{Happening, Millis, Timeline};

/// The gateway expects a reply for ten timeouts. One is left for the reply to arrive in.
const LATEST_IN_TIMEOUTS: u64 = 9;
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
        let is_stream = matches!(self.kind.transport, Transport::Tcp | Transport::Accepted);
        let held_until = if is_stream { self.held_until } else { 0 };
        let begins = (time.now + self.latency).max(self.last_reply_ends).max(held_until);
        let frame = Frame { pdu: reply.pdu.clone(), ..reply.request.frame };
        self.last_reply_ends = begins + self.wire_time(self.kind.framing.encode(&frame).len());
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
        let mut frame = Frame { pdu, ..request.frame };
        if self.kind.follows_newest {
            frame.transaction = self.newest_transaction;
        } else if self.kind.has_ids()
            && time.fault(self.fault_rate, "a gateway misses its unit's reply")
        {
            frame.pdu = vec![frame.pdu[0] | 0x80, GATEWAY_TARGET_FAILED];
        }
        let mut bytes = match self.kind.framing {
            Framing::ModbusTcp => {
                self.kind.header.encode(&frame, request.frame.pdu.len(), &mut time.dice)
            }
            framing => framing.encode(&frame),
        };
        self.disturb(&mut bytes, time);
        let connection = self.kind.marks_replies().then_some(request.connection);
        for delay in self.delays(false, time) {
            let mut sent = 0;
            for bytes in bytes.chunks(self.piece_len) {
                sent += bytes.len();
                let earliest = self.last_piece_arrives + self.piece_pause;
                self.last_piece_arrives = earliest.max(time.now + self.wire_time(sent));
                let (line, bytes, sample) = (self.index, bytes.into(), Some(sample));
                let arrival = Happening::PieceArrives(Piece { line, connection, bytes, sample });
                time.schedule(self.last_piece_arrives + delay, arrival);
            }
        }
    }

    fn disturb(&self, bytes: &mut Vec<u8>, time: &mut Timeline) {
        let has_checksum = self.kind.framing != Framing::ModbusTcp;
        if has_checksum && time.fault(self.fault_rate, "a reply is damaged") {
            damage(bytes, time);
        } else if let Some(modem) = &self.modem
            && time.fault(self.fault_rate, "a heartbeat comes with a reply")
        {
            let at = match has_checksum || modem.is_heartbeat_configured {
                true => time.dice.usize(..=bytes.len()),
                false => time.dice.choice([0, bytes.len()]).unwrap(),
            };
            bytes.splice(at..at, modem.heartbeat.clone());
        }
    }

    /// Whether the reply is within the limits that docs/polling.md gives for late ones.
    fn is_detectable(&self, reply: &Reply, now: Millis) -> bool {
        if self.kind.marks_replies() {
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
        !self.kind.has_ids() && now + self.wire_time(32) < taken_over.opened_at + self.timeout
    }

    pub fn receive(&mut self, piece: Piece) {
        let Some(index) = piece.connection.or(self.open_connection()) else { return };
        let connection = &mut self.connections[index];
        if connection.is_open && !connection.is_broken && !piece.bytes.is_empty() {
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
