//! One simulated device: a request and its age in, a reply out. It reads no clock.

use std::sync::Arc;
use std::time::Duration;

use jiff::civil::DateTime;
use tokio_modbus::ExceptionCode;

use super::commands::Commands;
use super::event_list::EventList;
use super::initial::set_initial_values;
use super::memory::Memory;
use super::motion::MovingPoints;
use super::writes::WritablePoints;
use crate::model::{Block, Span, Table, Unit};
use crate::output::modbus::pdu;
use crate::profile::{AddressMap, Limits, Profile};
use crate::protocol::Request;

pub(super) struct Device {
    memory: Memory,
    /// Passwords too: a real device gives them to anyone who asks.
    readable: AddressMap,
    /// Unlisted addresses read as 0.
    pub lenient: bool,
    moving: MovingPoints,
    writable: WritablePoints,
    commands: Commands,
    event_lists: Vec<EventList>,
}

impl Device {
    pub fn new(profile: &Arc<Profile>, unit: Unit, now: DateTime) -> Self {
        let mut memory = Memory::new(Arc::clone(profile));
        let moving = set_initial_values(&mut memory, unit, now);
        let lists = profile.events.iter().filter_map(|log| EventList::new(log, &mut memory, now));
        Self {
            event_lists: lists.collect(),
            readable: AddressMap::new([profile.readable.runs(), profile.secrets.runs()].concat()),
            lenient: false,
            writable: WritablePoints::new(profile),
            commands: Commands::new(profile),
            moving,
            memory,
        }
    }

    pub fn limits(&self) -> &Limits {
        &self.memory.profile.limits
    }

    /// Request and reply begin with the function code. `None` is silence.
    pub fn answer(&mut self, request: &[u8], age: Duration) -> Option<Vec<u8>> {
        let profile = Arc::clone(&self.memory.profile);
        self.event_lists.iter_mut().for_each(|list| list.catch_up(&mut self.memory, age));
        match pdu::answer(request, &profile.limits, |request| self.serve(request, age)) {
            Ok(reply) => Some(reply),
            Err(_) if profile.limits.silent_on_error => None,
            Err(code) => Some(pdu::exception_reply(request, code)),
        }
    }

    /// Returns what was read.
    fn serve(&mut self, request: &Request, age: Duration) -> Result<Vec<u16>, ExceptionCode> {
        let mut words = Vec::new();
        match request {
            Request::Read(_) | Request::Scatter { .. } => {
                for &span in request.spans() {
                    words.extend(self.read(span, age)?);
                }
            }
            &Request::WriteOne { table, address, word } => {
                self.write(&Block { span: Span::new(table, address, 1), words: vec![word] }, age)?;
            }
            Request::WriteMany(block) => self.write(block, age)?,
            Request::Identity(_) => return Err(ExceptionCode::IllegalFunction),
        }
        Ok(words)
    }

    fn read(&mut self, mut span: Span, age: Duration) -> Result<Vec<u16>, ExceptionCode> {
        // With function 04 and no input registers, 03 and 04 read one table.
        if span.table == Table::Input
            && self.readable.runs().iter().all(|run| run.table != span.table)
        {
            span.table = Table::Holding;
        }
        let is_tolerated = self.lenient && !self.memory.profile.forbidden.touches(span);
        let limits = self.limits();
        if limits.aligned(span) != span || !span.count.is_multiple_of(limits.read_step(span.table))
        {
            return Err(ExceptionCode::IllegalDataAddress);
        }
        let alone = &self.memory.profile.alone;
        let is_crowded = |&alone: &Span| {
            alone.overlaps(span) && self.memory.profile.request_for(alone) != Some(span)
        };
        if alone.iter().any(is_crowded) || (!self.is_listed(span) && !is_tolerated) {
            return Err(ExceptionCode::IllegalDataAddress);
        }
        self.moving.refresh(&mut self.memory, span, age);
        Ok(self.memory.read(span))
    }

    /// One unlisted register at either end may make a read even.
    fn is_listed(&self, span: Span) -> bool {
        let shorter = |start| self.readable.covers(Span::new(span.table, start, span.count - 1));
        let may_be_padded = self.limits().even_reads && !span.table.holds_bits();
        self.readable.covers(span)
            || (may_be_padded && (shorter(span.start) || shorter(span.start + 1)))
    }

    fn write(&mut self, block: &Block, age: Duration) -> Result<(), ExceptionCode> {
        self.moving.refresh(&mut self.memory, block.span, age);
        let written = self.writable.apply(&mut self.memory, block)?;
        for span in self.commands.follow(&mut self.memory, &written).into_iter().chain([block.span])
        {
            self.moving.adopt(&self.memory, span, age);
        }
        Ok(())
    }
}
