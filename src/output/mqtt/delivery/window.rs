//! The publishes that await their answer, in the order sent.

use std::collections::VecDeque;

/// Wide enough to drain 5 MB a second over a link with a round trip of 100 ms.
const MOST_BYTES: usize = 512 << 10;
/// Far fewer than there are packet ids, so that a late answer is not taken for another's.
const MOST_PACKETS: usize = 16_384;

/// What a publish is to the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    GatewayStatus,
    /// Of a split record, with more to follow.
    Part,
    /// A whole one, or its last part.
    Record,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Taken,
    Refused,
    /// Turned away for now. It stays in the window, and is sent again with all that follow it.
    Deferred,
}

/// What is remembered of a publish.
#[derive(Clone, Debug)]
pub(super) struct Label {
    pub topic: String,
    pub size: usize,
    pub role: Role,
    /// It was queued as retained, but leaves without the flag.
    pub is_outdated: bool,
    /// Of a part that is too large, and cannot be split further.
    pub oversize: Option<Box<Oversize>>,
}

/// If it is refused it is set aside by itself, so that the other parts need not go again.
#[derive(Clone, Debug)]
pub(super) struct Oversize {
    pub topic: String,
    pub payload: String,
    pub retain: bool,
}

struct InFlight {
    id: u16,
    label: Label,
    outcome: Option<Outcome>,
}

impl InFlight {
    fn is_settled(&self) -> bool {
        matches!(self.outcome, Some(Outcome::Taken | Outcome::Refused))
    }
}

#[derive(Default)]
pub(super) struct Window {
    packets: VecDeque<InFlight>,
    bytes: usize,
    unanswered: usize,
    has_deferred: bool,
    has_refused_part: bool,
    refused_oversize: Vec<Oversize>,
    last_id: u16,
}

impl Window {
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    pub fn len(&self) -> usize {
        self.packets.len()
    }

    pub fn unanswered(&self) -> usize {
        self.unanswered
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_room(&self, width: usize) -> bool {
        let is_full = self.bytes >= MOST_BYTES || self.packets.len() >= MOST_PACKETS;
        self.unanswered < width && !is_full && !self.has_deferred
    }

    /// Only sending again can empty it.
    pub fn is_stuck(&self) -> bool {
        self.has_deferred && self.unanswered == 0
    }

    pub fn oldest(&self) -> Option<&Label> {
        self.packets.front().map(|packet| &packet.label)
    }

    /// The oldest, and all others that the broker has left out though it took a later one.
    pub fn passed_over(&self) -> impl Iterator<Item = &Label> {
        let last_taken = self.packets.iter().rposition(|p| p.outcome == Some(Outcome::Taken));
        let earlier = self.packets.iter().take(last_taken.unwrap_or(0).max(1));
        earlier.filter(|packet| !packet.is_settled()).map(|packet| &packet.label)
    }

    pub fn taken(&self) -> impl Iterator<Item = &Label> {
        let taken = self.packets.iter().filter(|packet| packet.outcome == Some(Outcome::Taken));
        taken.map(|packet| &packet.label)
    }

    pub fn ids(&self) -> Vec<u16> {
        self.packets.iter().map(|packet| packet.id).collect()
    }

    pub fn labels(&self) -> impl Iterator<Item = &Label> {
        self.packets.iter().map(|packet| &packet.label)
    }

    pub fn next_id(&self) -> u16 {
        self.last_id.checked_add(1).unwrap_or(1)
    }

    /// Returns the packet's id.
    pub fn add(&mut self, label: Label) -> u16 {
        self.last_id = self.next_id();
        self.bytes += label.size;
        self.unanswered += 1;
        self.packets.push_back(InFlight { id: self.last_id, label, outcome: None });
        self.last_id
    }

    /// `None` if no such packet awaits an answer.
    pub fn answer(&mut self, id: u16, outcome: Outcome) -> Option<&Label> {
        // Ids count up, and skip 0.
        let oldest = self.packets.front()?.id;
        let index = usize::from(id.wrapping_sub(oldest)) - usize::from(id < oldest);
        let packet = self.packets.get_mut(index).filter(|p| p.id == id && p.outcome.is_none())?;
        packet.outcome = Some(outcome);
        self.unanswered -= 1;
        self.has_deferred |= outcome == Outcome::Deferred;
        Some(&packet.label)
    }

    /// In the order sent, though a clustered broker may answer in another. A record counts as
    /// refused if any of its parts was, but for oversize ones.
    pub fn pop_settled(&mut self) -> Option<(Label, Outcome)> {
        let InFlight { mut label, outcome, .. } = self.packets.pop_front_if(|p| p.is_settled())?;
        self.bytes -= label.size;
        let mut is_refused = self.has_refused_part;
        if outcome == Some(Outcome::Refused) {
            match label.oversize.take() {
                Some(part) => self.refused_oversize.push(*part),
                None => is_refused = true,
            }
        }
        self.has_refused_part = is_refused && label.role == Role::Part;
        Some((label, if is_refused { Outcome::Refused } else { Outcome::Taken }))
    }

    /// Those of the record that has just been settled.
    pub fn take_refused_oversize(&mut self) -> Vec<Oversize> {
        std::mem::take(&mut self.refused_oversize)
    }

    pub fn clear(&mut self) {
        *self = Self { last_id: self.last_id, ..Self::default() };
    }
}
