//! The log's account of an outage: a line for each cause, one for its end, and a count if it flaps.

use tracing::{info, warn};

use crate::model::counted;
use crate::output::mqtt::settings::{Broker, Version};
use crate::throttle::Throttles;

const MOST_CAUSES: usize = 32;

pub(super) struct Report<'a> {
    broker: &'a Broker,
    causes: Throttles<MOST_CAUSES>,
    /// The log's last word is that the broker is there.
    said_connected: bool,
    said_backlog: bool,
    said_given_up: Vec<&'static str>,
}

impl<'a> Report<'a> {
    pub fn new(broker: &'a Broker) -> Self {
        Self {
            broker,
            causes: Throttles::default(),
            said_connected: false,
            said_backlog: false,
            said_given_up: Vec::new(),
        }
    }

    pub fn connected(&mut self, client_id: &str, version: Version, waiting: u64) {
        self.causes.note_recovery();
        if std::mem::replace(&mut self.said_connected, true) {
            return;
        }
        // Those of the first moments are no backlog.
        self.said_backlog = waiting > 0 && (!self.causes.is_empty() || waiting > 1000);
        let backlog = match self.said_backlog {
            true => format!("; sending {} from the queue", counted(waiting as usize, "record")),
            false => String::new(),
        };
        info!(
            "connected to the MQTT broker {} as {client_id}, with MQTT {version}{backlog}",
            self.broker
        );
    }

    /// Says each only once.
    pub fn given_up(&mut self, given_up: Vec<&'static str>) {
        if given_up.is_empty() && !std::mem::take(&mut self.said_given_up).is_empty() {
            info!("the MQTT broker {} now allows all that the gateway asks for", self.broker);
        }
        for what in given_up {
            if !self.said_given_up.contains(&what) {
                warn!("the MQTT broker {} {what}", self.broker);
                self.said_given_up.push(what);
            }
        }
    }

    /// Returns whether that is news.
    pub fn caught_up(&mut self) -> bool {
        if self.said_backlog {
            info!("the MQTT queue is empty again");
        }
        std::mem::take(&mut self.said_backlog)
    }

    /// `what` is `lost` or `cannot connect to`.
    pub fn failed(&mut self, what: &str, cause: &str) {
        let line = format!("{what} the MQTT broker {}: {cause}", self.broker);
        let Some(repeats) = self.causes.admit(&line) else { return };
        self.said_connected = false;
        match repeats {
            0 => warn!("{line}; records wait in the queue"),
            _ => warn!("{line} ({} since the last report)", counted(repeats as usize + 1, "time")),
        }
    }
}
