//! Makes publishes of messages, and lets each leave when the window, the pace and the bans allow.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::bans::Passage;
use super::lessons::Lessons;
use super::packet::{FRAMING, Publish};
use super::split::split;
use super::terms::Terms;
use super::vigil::Vigil;
use super::window::{Label, Outcome, Oversize, Role, Window};
use super::wire::Wire;
use crate::output::mqtt::settings::Qos;
use crate::output::queue::{Lane, Message, Outgoing};
use crate::output::size::Size;

pub(super) struct Outlet<'a, 'b> {
    pub wire: Wire,
    pub window: Window,
    pub vigil: Vigil,
    pub terms: Terms,
    pub lessons: &'a mut Lessons<'b>,
    /// When the pace, which held it back at the last release, allows more.
    pub paced_until: Option<Instant>,
    prefix: &'a str,
    /// Handed over, but not yet allowed to leave.
    held: VecDeque<Held>,
    /// Nothing may join what is in flight.
    pub is_alone: bool,
}

struct Held {
    label: Label,
    payload: Vec<u8>,
    retain: bool,
}

impl<'a, 'b> Outlet<'a, 'b> {
    pub fn new(
        wire: Wire,
        terms: Terms,
        vigil: Vigil,
        lessons: &'a mut Lessons<'b>,
        prefix: &'a str,
    ) -> Self {
        let (window, held) = Default::default();
        Self {
            wire,
            window,
            vigil,
            terms,
            lessons,
            paced_until: None,
            prefix,
            held,
            is_alone: false,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.window.is_empty() && self.held.is_empty()
    }

    /// Sends what is held, as far as it may. Returns whether another message could follow now.
    pub fn release(&mut self, now: Instant) -> bool {
        while self.has_room(now) {
            let Some(held) = self.held.pop_front() else { return true };
            if self.must_wait(&held.label, now) {
                self.held.push_front(held);
                break;
            }
            self.publish(held.label, &held.payload, held.retain, now);
        }
        self.paced_until = self.lessons.pace.wait_until(now);
        false
    }

    /// Sends the gateway's status. It leaves with [`Self::release`].
    pub fn announce(&mut self, topic: &str, payload: String) {
        let label = self.label(topic, payload.len(), Role::GatewayStatus);
        self.held.push_back(Held { label, payload: payload.into(), retain: true });
    }

    /// Only once [`Self::release`] has allowed it.
    pub fn send(&mut self, outgoing: Outgoing, now: Instant) {
        let Outgoing { lane, message, is_retry } = outgoing;
        let mut label = self.label(message.topic, message.payload.len(), Role::Record);
        label.is_outdated = message.retain && self.lessons.newest.is_outdated(message, is_retry);
        let retain = message.retain && !label.is_outdated;
        if label.size > self.terms.split_above
            && lane != Lane::Entries
            && let Some(parts) = self.parts(message, &label, retain)
        {
            // It would be set aside again as a whole, and its other parts sent at every try.
            let is_barred = |Held { label, .. }: &Held| {
                label.oversize.is_none() && self.passage(label, now) == Passage::Barred
            };
            if is_retry && parts.iter().any(is_barred) {
                self.refuse(label);
            } else {
                self.held.extend(parts);
            }
        } else if self.must_wait(&label, now) {
            self.held.push_back(Held { label, payload: message.payload.into(), retain });
        } else {
            self.publish(label, message.payload, retain, now);
        }
    }

    /// Forgets all that is in flight or held. Returns whether the gateway's status was among it.
    pub fn clear(&mut self) -> bool {
        let mut labels = self.window.labels().chain(self.held.iter().map(|held| &held.label));
        let had_status = labels.any(|label| label.role == Role::GatewayStatus);
        drop(labels);
        self.window.clear();
        self.held.clear();
        self.vigil.note_progress();
        had_status
    }

    fn has_room(&self, now: Instant) -> bool {
        self.window.has_room(self.terms.in_flight.min(self.lessons.search.width()))
            && (!self.is_alone || self.window.unanswered() == 0)
            && !self.vigil.suspects_discarding()
            && self.lessons.pace.wait_until(now).is_none()
    }

    fn must_wait(&self, label: &Label, now: Instant) -> bool {
        self.window.unanswered() > 0 && self.passage(label, now) == Passage::Alone
    }

    fn passage(&self, label: &Label, now: Instant) -> Passage {
        if label.size > self.terms.largest_packet {
            return Passage::Barred;
        }
        match self.lessons.bans.passage(&label.topic, label.size, now) {
            Passage::Free if label.role == Role::GatewayStatus => Passage::Alone,
            passage => passage,
        }
    }

    fn parts(&self, message: Message, whole: &Label, retain: bool) -> Option<Vec<Held>> {
        let room = self.terms.split_above.saturating_sub(whole.size - message.payload.len());
        let payloads = split(message.payload, room)?;
        let count = payloads.len();
        let mut parts = Vec::new();
        for (number, payload) in (1..).zip(payloads) {
            // On one topic, each retained part would replace the one before.
            let own_topic = format!("{}/{number}", message.topic);
            let topic = if message.retain && number > 1 { &own_topic } else { message.topic };
            let role = if number == count { Role::Record } else { Role::Part };
            let mut label = self.label(topic, payload.len(), role);
            label.is_outdated = whole.is_outdated;
            if label.size > self.terms.split_above {
                let (topic, payload) = (topic.into(), payload.clone());
                label.oversize =
                    Some(Box::new(Oversize { topic, payload, retain: message.retain }));
            }
            parts.push(Held { label, payload: payload.into(), retain });
        }
        Some(parts)
    }

    fn publish(&mut self, label: Label, payload: &[u8], retain: bool, now: Instant) {
        let passage = self.passage(&label, now);
        if passage == Passage::Barred {
            if label.size > self.terms.largest_packet {
                let (size, limit) =
                    (Size(label.size as u64), Size(self.terms.largest_packet as u64));
                let cause =
                    format_args!("({size}) cannot be split to the broker's limit of {limit}");
                self.lessons.log.refused(&label, cause);
            }
            return self.refuse(label);
        }
        let publish = Publish {
            prefix: self.prefix,
            topic: &label.topic,
            payload,
            retain: retain && self.terms.retain,
            id: (self.terms.qos == Qos::One).then(|| self.window.next_id()),
        };
        publish.write(self.terms.version, self.wire.outgoing());
        self.window.add(label);
        self.is_alone = passage == Passage::Alone;
        self.lessons.pace.note_sent(now);
        self.vigil.note_publish(now);
    }

    /// It takes its turn in the window, since the queue is answered in order.
    fn refuse(&mut self, label: Label) {
        let id = self.window.add(Label { size: 0, ..label });
        self.window.answer(id, Outcome::Refused);
    }

    fn label(&self, topic: &str, payload_size: usize, role: Role) -> Label {
        let size = FRAMING + self.prefix.len() + "/".len() + topic.len() + payload_size;
        Label { topic: topic.into(), size, role, is_outdated: false, oversize: None }
    }
}
