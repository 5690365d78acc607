//! Takes a write by the profile's rules: only writable bits change, and only to what they may hold.

use tokio_modbus::ExceptionCode;

use super::commands::writes_of;
use super::memory::Memory;
use crate::model::{Block, PointId, Span, Value};
use crate::profile::{Kind, Profile};

/// The points that a client may write, directly or as a command's step.
pub(super) struct WritablePoints(Vec<PointId>);

impl WritablePoints {
    pub fn new(profile: &Profile) -> Self {
        let writable = profile.ids().filter(|&id| profile.point(id).row.write.writable);
        let ordered = profile.commands.iter().flat_map(|command| writes_of(&command.steps));
        let mut ids: Vec<_> = writable.chain(ordered.map(|write| write.point)).collect();
        ids.sort_unstable();
        ids.dedup();
        Self(ids)
    }

    /// Returns the points that were written. A write that is refused changes nothing.
    pub fn apply(&self, memory: &mut Memory, block: &Block) -> Result<Vec<PointId>, ExceptionCode> {
        let spans = |id| {
            memory.profile.point(id).span.into_iter().chain(memory.profile.point(id).write_coil())
        };
        let reached = |&id: &PointId| spans(id).any(|span| span.overlaps(block.span));
        let written: Vec<_> = self.0.iter().copied().filter(reached).collect();
        let is_target = |address| {
            let one = Span::new(block.span.table, address, 1);
            written.iter().flat_map(|&id| spans(id)).any(|span| span.contains(one))
        };
        if !block.span.addresses().all(is_target) {
            return Err(ExceptionCode::IllegalDataAddress);
        }
        let changes = written.iter().map(|&id| {
            let words = new_words(memory, id, block).ok_or(ExceptionCode::IllegalDataValue)?;
            is_allowed(memory, id, &words)
                .then_some((id, words))
                .ok_or(ExceptionCode::IllegalDataValue)
        });
        for (id, words) in changes.collect::<Result<Vec<_>, _>>()? {
            memory.set_words(id, words);
            repeat_bit(memory, id);
        }
        Ok(written)
    }
}

/// The point's registers once the block is written.
fn new_words(memory: &Memory, id: PointId, block: &Block) -> Option<Vec<u16>> {
    if let Some(&[on]) = memory.profile.point(id).write_coil().and_then(|coil| block.slice(coil)) {
        return Some(memory.codec(id).mask().iter().map(|mask| mask * on).collect());
    }
    let span = memory.profile.point(id).span?;
    let words = span.addresses().zip(memory.read(span)).map(|(address, old)| {
        block.slice(Span::new(span.table, address, 1)).map_or(old, |new| new[0])
    });
    Some(words.collect())
}

fn is_allowed(memory: &Memory, id: PointId, words: &[u16]) -> bool {
    let point = memory.profile.point(id);
    let (codec, ranges) = (&point.row.codec, &point.row.write.ranges);
    let value = codec.decode(words);
    // A neighbour in the same register is written back as it was.
    if value == memory.own(id) && !point.row.write_only {
        return true;
    }
    let requires = point.links.as_ref().and_then(|links| links.requires.as_ref());
    let in_range = |code| ranges.is_empty() || ranges.iter().any(|range| range.contains(&code));
    let can_hold = match value {
        _ if !matches!(codec.kind, Kind::Integer(_)) => true,
        Ok(value) => codec.is_named(&value) || codec.integer(words).is_some_and(in_range),
        Err(_) => false,
    };
    can_hold && requires.is_none_or(|condition| memory.holds(condition))
}

/// `relay_bit.2` follows `relay.2`.
fn repeat_bit(memory: &mut Memory, id: PointId) {
    let Ok(on @ Value::Bool(_)) = memory.own(id) else { return };
    let Some((name, number)) = memory.profile.name_of(id).rsplit_once('.') else { return };
    if let Some(copy) = memory.profile.catalog.find(&format!("{name}_bit.{number}")) {
        memory.set(copy, &on);
    }
}
