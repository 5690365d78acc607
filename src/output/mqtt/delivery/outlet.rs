//! Makes publishes of messages, and keeps track of them until they are acknowledged.

use rumqttc::{Packet, Publish, QoS};
use tokio::time::Instant;

use super::packet_limit::PacketLimit;
use super::split::split;
use super::window::{MOST_PARTS, Window};
use super::wire::Wire;
use crate::output::queue::{Lane, Message};

/// The packet's type, its length, the topic's length and the packet id.
const FRAMING: usize = 9;

pub(super) struct Outlet<'a> {
    pub wire: Wire,
    pub window: Window,
    pub last_sent: Instant,
    prefix: &'a str,
}

impl<'a> Outlet<'a> {
    pub fn new(wire: Wire, prefix: &'a str) -> Self {
        Self { wire, window: Window::default(), last_sent: Instant::now(), prefix }
    }

    /// A retained message that does not come from the queue.
    pub fn announce(&mut self, topic: &str, payload: &str) {
        self.publish(Message { topic, payload: payload.as_bytes(), retain: true }, false);
    }

    /// Returns whether all of it is sent. An event or a write always is.
    pub fn send(&mut self, lane: Lane, message: Message, limit: &PacketLimit) -> bool {
        if lane == Lane::Entries || self.size(message) <= limit.bytes {
            self.publish(message, true);
            return true;
        }
        let room = limit.bytes.saturating_sub(self.size(Message { payload: &[], ..message }));
        let parts = split(message.payload, room).filter(|parts| parts.len() <= MOST_PARTS);
        let Some(parts) = parts else { return self.publish_unless_hopeless(message, true, limit) };
        let mut is_whole = true;
        for (number, part) in (1..).zip(&parts) {
            // On one topic, each retained part would replace the one before.
            let own_topic = format!("{}/{number}", message.topic);
            let topic = if message.retain && number > 1 { &own_topic } else { message.topic };
            let part = Message { topic, payload: part.as_bytes(), ..message };
            is_whole &= self.publish_unless_hopeless(part, number == parts.len(), limit);
        }
        is_whole
    }

    fn publish_unless_hopeless(
        &mut self,
        message: Message,
        ends_record: bool,
        limit: &PacketLimit,
    ) -> bool {
        let is_hopeless = limit.is_hopeless(self.size(message));
        if is_hopeless {
            let id = self.window.add(0, ends_record);
            self.window.acknowledge(id);
        } else {
            self.publish(message, ends_record);
        }
        !is_hopeless
    }

    fn publish(&mut self, message: Message, ends_record: bool) {
        let topic = [self.prefix, message.topic].join("/");
        let mut publish = Publish::new(topic, QoS::AtLeastOnce, message.payload);
        publish.retain = message.retain;
        publish.pkid = self.window.add(self.size(message), ends_record);
        self.wire.put(&Packet::Publish(publish));
        self.last_sent = Instant::now();
    }

    fn size(&self, message: Message) -> usize {
        FRAMING + self.prefix.len() + "/".len() + message.topic.len() + message.payload.len()
    }
}
