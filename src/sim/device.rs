//! One simulated device: a request and its age in, a reply out. It reads no clock.

use std::sync::Arc;
use std::time::Duration;

use jiff::civil::DateTime;

use super::commands::Commands;
use super::event_list::EventList;
use super::initial::set_initial_values;
use super::memory::Memory;
use super::motion::MovingPoints;
use super::pdu;
use super::writes::WritablePoints;
use crate::model::{Block, Exception, Span, Table, Unit};
use crate::profile::{AddressMap, Limits, Profile};
use crate::protocol::Request;

pub(super) const EXCEPTION_FLAG: u8 = 0x80;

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
        let (&function, data) = request.split_first()?;
        match self.serve(function, data, age) {
            Ok(data) => Some([&[function], &data[..]].concat()),
            Err(_) if self.limits().silent_on_error => None,
            Err(Exception(code)) => Some(vec![function | EXCEPTION_FLAG, code]),
        }
    }

    fn serve(&mut self, function: u8, data: &[u8], age: Duration) -> Result<Vec<u8>, Exception> {
        self.event_lists.iter_mut().for_each(|list| list.catch_up(&mut self.memory, age));
        let block = match pdu::parse(function, data, self.limits())? {
            Request::Read(span) => {
                let bytes = self.read(span, age)?;
                return Ok([&[bytes.len() as u8], &bytes[..]].concat());
            }
            Request::Scatter { spans, .. } => {
                let runs: Result<Vec<_>, _> =
                    spans.iter().map(|&span| self.read(span, age)).collect();
                return Ok(runs?.concat());
            }
            Request::WriteOne { table, address, word } => {
                Block { span: Span::new(table, address, 1), words: vec![word] }
            }
            Request::WriteMany(block) => block,
        };
        self.write(&block, age)?;
        Ok(data.iter().copied().take(4).collect())
    }

    fn read(&mut self, mut span: Span, age: Duration) -> Result<Vec<u8>, Exception> {
        // With function 04 and no input registers, 03 and 04 read one table.
        if span.table == Table::Input
            && self.readable.runs().iter().all(|run| run.table != span.table)
        {
            span.table = Table::Holding;
        }
        let is_tolerated = self.lenient && !self.memory.profile.forbidden.touches(span);
        if !self.readable.covers(span) && !is_tolerated {
            return Err(Exception::ILLEGAL_ADDRESS);
        }
        self.moving.refresh(&mut self.memory, span, age);
        Ok(pdu::pack(span.table, &self.memory.read(span)))
    }

    fn write(&mut self, block: &Block, age: Duration) -> Result<(), Exception> {
        self.moving.refresh(&mut self.memory, block.span, age);
        let written = self.writable.apply(&mut self.memory, block)?;
        for span in self.commands.follow(&mut self.memory, &written).into_iter().chain([block.span])
        {
            self.moving.adopt(&self.memory, span, age);
        }
        Ok(())
    }
}
