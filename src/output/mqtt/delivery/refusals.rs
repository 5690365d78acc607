//! The log's account of what the broker turns away: a line for each topic, but no flood.

use std::collections::HashMap;
use std::fmt;

use tracing::{error, info, warn};

use super::window::{Label, Role};
use crate::throttle::Throttle;

/// A wrong prefix has thousands of topics refused. Those beyond this many share their lines.
const MOST_NAMED: usize = 50;

pub(super) struct Refusals<'a> {
    prefix: &'a str,
    named: HashMap<String, Throttle>,
    others: Throttle,
    throttles: Throttle,
}

impl<'a> Refusals<'a> {
    pub fn new(prefix: &'a str) -> Self {
        let (others, throttles) = Default::default();
        Self { prefix, named: HashMap::new(), others, throttles }
    }

    pub fn refused(&mut self, label: &Label, cause: fmt::Arguments) {
        let throttle = if self.named.len() < MOST_NAMED || self.named.contains_key(&label.topic) {
            self.named.entry(label.topic.clone()).or_default()
        } else {
            &mut self.others
        };
        if throttle.admit().is_some() {
            let fate = match label.role {
                Role::GatewayStatus => "The gateway goes on without its status",
                Role::Part | Role::Record => "Such records are set aside and tried again",
            };
            error!("a message on the MQTT topic {}/{} {cause}. {fate}", self.prefix, label.topic);
        }
    }

    pub fn taken_again(&mut self, topic: &str) {
        if self.named.remove(topic).is_some() {
            info!("the MQTT broker takes the topic {}/{topic} again", self.prefix);
        }
    }

    pub fn throttled(&mut self, rate: f64) {
        if self.throttles.admit().is_some() {
            warn!(
                "the MQTT broker throttles, so what it left out is sent again, at {rate:.0} messages a second; `max_rate` would spare it the repeats"
            );
        }
    }
}
