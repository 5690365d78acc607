//! The publishes that await their acknowledgement.

use std::collections::VecDeque;

/// Wide enough to drain 5 MB a second over a link with a round trip of 100 ms.
const MOST_BYTES: usize = 512 << 10;
const MOST_PACKETS: usize = 1024;
/// The parts of one record may overfill the window, but must leave no packet id in use twice.
pub(super) const MOST_PARTS: usize = 60_000;

#[derive(Default)]
pub(super) struct Window {
    packets: VecDeque<InFlight>,
    bytes: usize,
    last_id: u16,
}

pub(super) struct InFlight {
    id: u16,
    pub size: usize,
    /// It is a queued record, or the last part of one.
    pub ends_record: bool,
    acknowledged: bool,
}

impl Window {
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.bytes < MOST_BYTES && self.packets.len() < MOST_PACKETS
    }

    pub fn oldest_size(&self) -> usize {
        self.packets.front().map_or(0, |packet| packet.size)
    }

    pub fn largest_size(&self) -> usize {
        self.packets.iter().map(|packet| packet.size).max().unwrap_or(0)
    }

    /// Returns the packet's id.
    pub fn add(&mut self, size: usize, ends_record: bool) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.bytes += size;
        let id = self.last_id;
        self.packets.push_back(InFlight { id, size, ends_record, acknowledged: false });
        id
    }

    pub fn acknowledge(&mut self, id: u16) {
        if let Some(packet) = self.packets.iter_mut().find(|packet| packet.id == id) {
            packet.acknowledged = true;
        }
    }

    /// In the order sent, though a clustered broker may acknowledge in another.
    pub fn pop_acknowledged(&mut self) -> Option<InFlight> {
        let packet = self.packets.pop_front_if(|packet| packet.acknowledged)?;
        self.bytes -= packet.size;
        Some(packet)
    }
}
