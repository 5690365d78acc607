//! What a device has to tell the bus task.

use std::time::Duration;

use super::polling::fresh_for;
use super::{Done, Mode, Outcome, Setup};
use crate::model::{Block, Body, Fault, PointId, Reading, Span, Values};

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

    pub fn publish_values(&mut self, mut values: Values) {
        if !values.readings.is_empty() || !values.gone.is_empty() {
            let unread = values.readings.iter().filter(|(_, reading)| is_unread(reading));
            let unread = unread.map(|(id, _)| id).chain(&values.gone);
            values.unread = unread.filter_map(|&id| self.setup.profile.point(id).span).collect();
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
        let readings = values.readings.iter().filter(|(id, _)| match interval(*id) {
            _ if poll_list.chosen.binary_search(id).is_err() => false,
            Some(interval) => self.mode == Mode::OnDemand || !is_live(interval),
            // A fault too, since it ends the life of the waveform before it.
            None => profile.point(*id).row.codec.array.is_some(),
        });
        let readings: Vec<_> = readings.cloned().collect();
        let slowest =
            readings.iter().map(|(id, _)| interval(*id).unwrap_or(ON_DEMAND_INTERVAL)).max();
        // Only their own registers, since a live group's must not stay current for that long.
        let spans = readings.iter().filter_map(|(id, _)| profile.point(*id).span);
        let mut raw = Vec::new();
        for span in spans {
            raw.extend(values.raw.iter().filter_map(|block| overlap(block, span)));
        }
        self.publish_values(Values {
            readings,
            raw,
            unread: Vec::new(),
            gone: values.gone.clone(),
            fresh_for: fresh_for(slowest.unwrap_or_default()),
        });
    }
}

/// Other faults come with the device's registers, and only say what those mean.
fn is_unread(reading: &Reading) -> bool {
    matches!(reading, Err(Fault::Refused(_) | Fault::Ignored | Fault::Invalid(_) | Fault::NotRead))
}

fn overlap(block: &Block, span: Span) -> Option<Block> {
    let start = span.start.max(block.span.start);
    let count = span.end().min(block.span.end()).checked_sub(start.into())?;
    let span = Span::new(span.table, start, count as u16);
    Some(Block { span, words: block.slice(span).filter(|words| !words.is_empty())?.into() })
}
