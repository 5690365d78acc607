//! What a device has to tell the bus task.

use std::time::Duration;

use super::polling::fresh_for;
use super::{Done, Mode, Outcome, Setup};
use crate::model::{Body, PointId, Value, Values};

/// How long an on-demand reading counts as current.
const ON_DEMAND_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Outbox {
    setup: Setup,
    mode: Mode,
    outcomes: Vec<Outcome>,
}

impl Outbox {
    pub fn new(setup: Setup, mode: Mode) -> Self {
        Self { setup, mode, outcomes: Vec::new() }
    }

    pub fn push(&mut self, outcome: Outcome) {
        self.outcomes.push(outcome);
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Outcome> {
        self.outcomes.drain(..)
    }

    pub fn has_collected(&self) -> bool {
        self.outcomes
            .iter()
            .any(|outcome| matches!(outcome, Outcome::Finished(_, Ok(Done::Collected))))
    }

    pub fn count_poll(&self) {
        self.setup.device.health.lock().polls += 1;
    }

    pub fn publish_status(&mut self, status: Body) {
        let mut health = self.setup.device.health.lock();
        (health.online, health.offline_reason) = (Some(status == Body::Online), None);
        self.outcomes.push(Outcome::Publish(status));
    }

    pub fn publish_values(&mut self, values: Values) {
        if !values.readings.is_empty() || !values.gone.is_empty() {
            self.push(Outcome::Publish(Body::Values(values)));
        }
    }

    /// Passes on what the outputs would otherwise learn late or never: a changed setting, a waveform.
    pub fn publish_on_demand(&mut self, values: &Values) {
        let Setup { poll_list, profile, .. } = &self.setup;
        let interval = |id: PointId| poll_list.intervals[profile.point(id).row.group.0];
        let is_live = |interval| {
            poll_list.poll_groups.iter().any(|group| group.live && group.interval == interval)
        };
        let readings = values.readings.iter().filter(|(id, reading)| match interval(*id) {
            _ if poll_list.chosen.binary_search(id).is_err() => false,
            Some(interval) => self.mode == Mode::OnDemand || !is_live(interval),
            None => matches!(reading, Ok(Value::List(_))),
        });
        let readings: Vec<_> = readings.cloned().collect();
        let slowest =
            readings.iter().map(|(id, _)| interval(*id).unwrap_or(ON_DEMAND_INTERVAL)).max();
        self.publish_values(Values {
            readings,
            raw: values.raw.clone(),
            gone: values.gone.clone(),
            fresh_for: fresh_for(slowest.unwrap_or_default()),
        });
    }
}
