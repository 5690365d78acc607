//! Gives each kind of message its topic, payload and lane.

use crate::model::{Body, Update, write_json_text};
use crate::output::mqtt::dated::Dated;
use crate::output::mqtt::topic;
use crate::output::queue::{Lane, Message, Number, Queue};

/// Writes messages into the queue, reusing its buffers.
pub(super) struct Draft<'a> {
    pub queue: &'a mut Queue,
    topic: String,
    payload: Vec<u8>,
}

impl<'a> Draft<'a> {
    pub fn new(queue: &'a mut Queue) -> Self {
        Self { queue, topic: String::new(), payload: Vec::new() }
    }

    pub fn record(&mut self, update: &Update) -> Number {
        self.begin(&[update.device(), update.kind()]);
        update.write_json(&mut self.payload);
        match update.body {
            Body::Values(_) => self.push(Lane::Values, false),
            Body::Online | Body::Offline { .. } => self.push(Lane::States, true),
            Body::Alarm(_) | Body::Change(_) => self.push(Lane::States, false),
            Body::Entry(_) => self.push(Lane::Entries, false),
        }
    }

    /// Each bears its time, since it may leave hours late. None is retained, since a retained
    /// value would outlive its device.
    pub fn points(&mut self, update: &Update) {
        let Body::Values(values) = &update.body else { return };
        let dated = Dated::new(update.time);
        let opening = format!(r#"{{"time":"{}"#, dated.text);
        for (id, reading) in &values.readings {
            self.begin(&[update.device(), update.kind(), &update.device.catalog[*id].name]);
            self.payload.extend_from_slice(opening.as_bytes());
            match reading {
                Ok(value) => {
                    self.payload.extend_from_slice(b"\",\"value\":");
                    value.write_json(&mut self.payload);
                }
                Err(fault) => {
                    self.payload.extend_from_slice(b"\",\"bad\":");
                    write_json_text(&mut self.payload, &fault.to_string());
                }
            }
            self.payload.push(b'}');
            if let Some(mark) = dated.mark {
                self.payload = mark.mark(&String::from_utf8_lossy(&self.payload)).into();
            }
            self.push(Lane::Values, false);
        }
    }

    /// An empty one makes the broker forget the last.
    pub fn description(&mut self, device: &str, json: &str) -> Number {
        self.begin(&[device, "description"]);
        self.payload.extend_from_slice(json.as_bytes());
        self.push(Lane::States, true)
    }

    fn begin(&mut self, levels: &[&str]) {
        self.topic.clear();
        self.payload.clear();
        for name in levels {
            topic::push_level(&mut self.topic, name);
            self.topic.push('/');
        }
        self.topic.pop();
    }

    fn push(&mut self, lane: Lane, retain: bool) -> Number {
        self.queue.push(lane, Message { topic: &self.topic, payload: &self.payload, retain })
    }
}
