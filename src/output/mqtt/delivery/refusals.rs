//! The log's account of what the broker turns away: a line for each topic, but no flood.

use std::fmt;

use tracing::{error, info, warn};

use super::window::{Label, Role};
use crate::throttle::{Throttle, Throttles};

/// A wrong prefix has thousands of topics refused. Those beyond this many share their lines.
const MOST_NAMED: usize = 50;

pub(super) struct Refusals<'a> {
    prefix: &'a str,
    topics: Throttles<MOST_NAMED>,
    slowdowns: Throttle,
}

impl<'a> Refusals<'a> {
    pub fn new(prefix: &'a str) -> Self {
        Self { prefix, topics: Throttles::default(), slowdowns: Throttle::default() }
    }

    pub fn refused(&mut self, label: &Label, cause: fmt::Arguments) {
        if self.topics.admit(&label.topic).is_some() {
            let fate = match label.role {
                Role::GatewayStatus => "The gateway goes on without its status",
                Role::Part | Role::Record => "Such records are set aside and tried again",
            };
            error!("a message on the MQTT topic {}/{} {cause}. {fate}", self.prefix, label.topic);
        }
    }

    pub fn taken_again(&mut self, topic: &str) {
        if self.topics.forget(topic) {
            info!("the MQTT broker takes the topic {}/{topic} again", self.prefix);
        }
    }

    pub fn throttled(&mut self, rate: f64) {
        if self.slowdowns.admit().is_some() {
            warn!(
                "the MQTT broker throttles, so what it left out is sent again, at {rate:.0} messages a second; `max_rate` would spare it the repeats"
            );
        }
    }
}
