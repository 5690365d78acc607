//! All that is outside the gateway. It has no task of its own, and catches up when it is looked at.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use fastrand::Rng;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::TryRecvError;

use super::check::Checks;
use super::device::{BUSY, Device, Write, refusal};
use super::disk::Disk;
use super::frame::{Reply, Request, Sample};
use super::line::Line;
use super::report::Violation;
use super::timeline::{Happening, Millis, Timeline};
use crate::model::Update;

pub struct World {
    pub time: Timeline,
    pub lines: Vec<Line>,
    pub devices: Vec<Device>,
    pub checks: Checks,
    pub disk: Disk,
    pub subscription: Option<Subscription>,
    pub listeners: Vec<Listener>,
}

/// A port that is open for modems.
#[derive(Clone, Copy, PartialEq)]
pub struct Listener {
    pub address: SocketAddr,
    pub process: u64,
}

pub struct Subscription {
    pub updates: Receiver<Arc<Update>>,
    pub is_daemon: bool,
}

impl World {
    pub fn new(dice: Rng, is_traced: bool) -> Self {
        let mut time = Timeline::new(dice, is_traced);
        let (mut lines, mut devices) = (Vec::new(), Vec::new());
        for index in 0..time.dice.choice([1, 1, 1, 2]).unwrap() {
            let line = Line::new(index, &mut time);
            for unit in 1..=time.dice.u8(1..=3) {
                time.schedule(0, Happening::DeviceMoves { device: devices.len() });
                devices.push(Device::new(index, unit, line.timeout, &mut time));
            }
            if line.has_outages {
                time.schedule(5000, Happening::Outage { line: index });
            }
            if line.modem.is_some() {
                time.schedule(0, Happening::ModemActs { line: index });
            }
            lines.push(line);
        }
        let disk = Disk::new(&mut time);
        let checks = Checks::new(&devices);
        Self { time, lines, devices, checks, disk, subscription: None, listeners: Vec::new() }
    }

    pub fn run_until(&mut self, until: Millis) {
        while let Some(happening) = self.time.next_until(until) {
            self.carry_out(happening);
        }
        while let Some(Subscription { updates, is_daemon }) = &mut self.subscription {
            match updates.try_recv() {
                Ok(update) => self.checks.note_update(
                    &update,
                    *is_daemon,
                    &self.disk,
                    &mut self.devices,
                    &mut self.time,
                ),
                Err(TryRecvError::Lagged(missed)) => panic!("{missed} updates came at once"),
                Err(TryRecvError::Empty | TryRecvError::Closed) => break,
            }
        }
    }

    fn carry_out(&mut self, happening: Happening) {
        let time = &mut self.time;
        match happening {
            Happening::DeviceMoves { device } => {
                self.devices[device].step(self.checks.orders.is_under_orders(device), time);
                let next = time.now + time.dice.u64(50..1000);
                time.schedule(next, happening);
            }
            Happening::Outage { line } => {
                self.lines[line].begin_outage(time);
                let next = time.now + time.dice.u64(5000..60_000);
                time.schedule(next, happening);
            }
            Happening::ModemActs { line } => {
                let line = &mut self.lines[line];
                let dials = line.modem.as_ref().unwrap().dials;
                let listener = self.listeners.iter().find(|listener| listener.address == dials);
                line.step_modem(listener.map(|listener| listener.process), time);
                let next = time.now + time.dice.u64(20..1000);
                time.schedule(next, happening);
            }
            Happening::Retransmission { line, connection } => {
                self.lines[line].transmit_unsent(connection, time);
            }
            Happening::RequestArrives(request) => self.serve(request),
            Happening::ReplyIsReady(reply) => {
                self.lines[reply.request.line].queue_reply(reply, time)
            }
            Happening::ReplyBegins(reply) => {
                self.lines[reply.request.line].begin_reply(reply, time)
            }
            Happening::PieceArrives(piece) => self.lines[piece.line].receive(piece),
        }
    }

    fn device_at(&self, line: usize, unit: u8) -> usize {
        let found =
            self.devices.iter().position(|device| (device.line, device.unit) == (line, unit));
        found.expect("the gateway addressed a unit that is not in its config")
    }

    /// The gateway hands a frame to the kernel. Returns whether it is a write.
    pub fn send(&mut self, line: usize, connection: usize, bytes: &[u8]) -> io::Result<bool> {
        self.time.report.counts.exchanges += 1;
        self.time.note(format_args!("line {line}.{connection} > {bytes:02X?}"));
        if self.lines[line].connections[connection].is_strangers {
            self.time.violation(Violation::StrangerServed, format!("on line {line}.{connection}"));
            return Ok(false);
        }
        let frame = self.lines[line].kind.framing.decode(bytes);
        let index = self.device_at(line, frame.unit);
        let order = Write::parse(&frame.pdu).and_then(|write| {
            self.checks.orders.note_sent(index, &self.devices[index], &write, &mut self.time)
        });
        let request = Request { frame, line, connection, sent_at: self.time.now, order };
        self.lines[line].send(request, &mut self.time).map(|()| order.is_some())
    }

    /// The gateway takes what the kernel has received.
    pub fn read(&mut self, line: usize, connection: usize) -> io::Result<Vec<u8>> {
        let joins_pieces = self.lines[line].joins_pieces;
        let (port, mut bytes) = (&mut self.lines[line].connections[connection], Vec::new());
        while (bytes.is_empty() || (joins_pieces && bytes.len() < 200))
            && let Some(piece) = port.received.pop_front()
        {
            bytes.extend(piece.bytes);
            if let Some(sample) = piece.sample {
                self.checks.values.note_heard(sample);
            }
        }
        match (bytes.is_empty(), port.is_broken) {
            (true, true) => Err(io::ErrorKind::ConnectionReset.into()),
            (true, false) => Err(io::ErrorKind::WouldBlock.into()),
            (false, _) => {
                self.time.note(format_args!("line {line}.{connection} < {bytes:02X?}"));
                Ok(bytes)
            }
        }
    }

    /// A unit acts on a request as it arrives. Only its reply can be late, and never out of order.
    fn serve(&mut self, request: Request) {
        let index = self.device_at(request.line, request.frame.unit);
        let (line, device) = (&mut self.lines[request.line], &mut self.devices[index]);
        let (time, pdu) = (&mut self.time, &request.frame.pdu);
        if time.fault(line.fault_rate / 20.0, "a unit is switched off") {
            device.off_until = time.now + time.dice.u64(500..10_000);
        }
        let is_deaf = !device.queues_requests && time.now < device.busy_until;
        if !line.carries(&request, time) || is_deaf || time.now < device.off_until {
            return;
        }
        let answer = if time.fault(line.fault_rate / 4.0, "a unit is busy") {
            Some(refusal(pdu, BUSY))
        } else if let (Some(write), Some(order)) = (Write::parse(pdu), request.order) {
            time.note(format_args!("{} takes a write of order {order}", device.name));
            self.checks.orders.apply(order, device, &write, time);
            Some(pdu[..5].to_vec())
        } else {
            device.server.answer(pdu, &device.model.memory)
        };
        let Some(pdu) = answer else { return };
        let delay = device.response_time + time.dice.u64(..3) + line.lateness(time);
        device.busy_until = device.busy_until.max(time.now) + delay;
        let sample = Sample { device: index, version: device.version };
        time.schedule(device.busy_until, Happening::ReplyIsReady(Reply { request, pdu, sample }));
    }
}
