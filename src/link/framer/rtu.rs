//! RTU frames: a message and its CRC.
//!
//! USB adapters and serial servers lose the pauses that mark a frame's ends, so a frame is known by
//! its contents: this unit, this function, the length that the request implies, a right checksum.

use crc::{CRC_16_MODBUS, Crc};

use crate::protocol::{CrcOrder, Peer, Request};

const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
/// The unit before a reply, and the checksum after it.
pub(super) const FRAMING_LEN: usize = 3;
const SHORTEST_REPLY: usize = Request::REFUSAL_LEN + FRAMING_LEN;
const LONGEST_FRAME: usize = 256;

pub(crate) fn checksum(message: &[u8], swapped: bool) -> [u8; 2] {
    let crc = CRC.checksum(message);
    if swapped { crc.to_be_bytes() } else { crc.to_le_bytes() }
}

pub(super) fn message_in(frame: &[u8]) -> &[u8] {
    &frame[..frame.len() - 2]
}

pub(super) fn is_sound(frame: &[u8], swapped: bool) -> bool {
    frame.split_last_chunk().is_some_and(|(message, crc)| checksum(message, swapped) == *crc)
}

pub(super) fn is_sound_either_way(frame: &[u8]) -> bool {
    is_sound(frame, false) || is_sound(frame, true)
}

fn is_sound_from(peer: &Peer, frame: &[u8]) -> bool {
    is_sound(frame, peer.crc != CrcOrder::Standard)
}

pub(super) fn is_sound_reply(frame: &[u8], peer: &Peer, request: &Request) -> bool {
    // A sound frame stays sound with zeros added, and a scattered reply states no length.
    let may_be_padded = matches!(request, Request::Scatter { .. }) && frame.ends_with(&[0, 0]);
    !may_be_padded && is_sound_from(peer, frame)
}

/// It would be sound if it began with `header`.
pub(super) fn is_sound_with(header: &[u8], frame: &[u8], peer: &Peer) -> bool {
    is_sound_from(peer, &[header, &frame[header.len()..]].concat())
}

/// Its checksum is right, but not in the order that is set for the unit.
pub(super) fn is_swapped(frame: &[u8], peer: &Peer) -> bool {
    is_sound_either_way(frame) && !is_sound_from(peer, frame)
}

/// A message of any length with a right checksum: all of `bytes`, or one that begins as the reply
/// does. Among so many lengths one may fit by chance, so this can only explain a failure.
pub(super) fn sound_message<'a>(
    bytes: &'a [u8],
    peer: &Peer,
    request: &Request,
) -> Option<&'a [u8]> {
    let header = [peer.unit.0, request.function()];
    let start = bytes.windows(2).position(|pair| pair == header).unwrap_or(bytes.len());
    let parts = (SHORTEST_REPLY..=LONGEST_FRAME).map_while(|len| bytes.get(start..start + len));
    let mut frames = parts.chain([bytes]);
    frames.find(|frame| frame.len() >= SHORTEST_REPLY && is_sound_from(peer, frame)).map(message_in)
}
