//! One device's messages, and what must be remembered of it to compose them.

use std::sync::Arc;

use super::description::Description;
use super::draft::Draft;
use crate::model::{Body, Device, Update, Values};
use crate::output::changes::Published;
use crate::output::mqtt::Settings;
use crate::output::queue::{Lane, Number};

pub(super) struct Tracked {
    device: Arc<Device>,
    published: Published,
    description: Description,
    description_is_due: bool,
    /// The retained messages, as last queued.
    described: Option<Number>,
    status: Option<(Update, Number)>,
    /// The device's health contradicted `status` at the last review.
    doubted: bool,
}

impl Tracked {
    pub fn new(device: &Arc<Device>) -> Self {
        Self {
            device: Arc::clone(device),
            published: Published::default(),
            description: Description::default(),
            description_is_due: false,
            described: None,
            status: None,
            doubted: false,
        }
    }

    pub fn take(&mut self, update: &Update, settings: &Settings, draft: &mut Draft) {
        // A reload has put another device under this name, perhaps with other points.
        if !Arc::ptr_eq(&self.device, &update.device) {
            *self = Self { status: self.status.take(), ..Self::new(&update.device) };
        }
        match &update.body {
            Body::Values(values) => self.take_values(update, values, settings, draft),
            Body::Online | Body::Offline { .. } => self.take_status(update, draft),
            Body::Alarm(_) | Body::Change(_) | Body::Entry(_) => _ = draft.record(update),
        }
    }

    pub fn needs_review(&self) -> bool {
        self.description_is_due || self.doubted
    }

    /// Queues what was put off, and a status that the feed has not brought: one from before this
    /// output began, or one that it missed.
    pub fn review(&mut self, device: &Arc<Device>, draft: &mut Draft) {
        self.describe_if_due(draft);
        let known = self.status.as_ref().and_then(|(status, _)| status.online());
        let health = device.health.lock().clone();
        let differs = health.online.is_some() && health.online != known;
        // The first time, its update may merely be on its way.
        if std::mem::replace(&mut self.doubted, differs) && differs {
            let body = match health.online {
                Some(true) => Body::Online,
                _ => Body::Offline { reason: health.offline_reason.unwrap_or_default() },
            };
            self.take_status(&Update::now(device, body), draft);
        }
    }

    /// Queues the retained messages again, unless they are still waiting.
    pub fn repeat_retained(&mut self, draft: &mut Draft) {
        if let Some((status, number)) = &mut self.status
            && !draft.queue.holds(Lane::States, *number)
        {
            *number = draft.record(status);
        }
        self.description_is_due |=
            self.described.is_some_and(|number| !draft.queue.holds(Lane::States, number));
        self.describe_if_due(draft);
    }

    fn take_status(&mut self, update: &Update, draft: &mut Draft) {
        self.status = Some((update.clone(), draft.record(update)));
        self.doubted = false;
        self.published = Published::default();
    }

    fn take_values(
        &mut self,
        update: &Update,
        values: &Values,
        settings: &Settings,
        draft: &mut Draft,
    ) {
        self.description_is_due |= self.description.note(&self.device, values, update.time);
        // Later changes wait for the review, since sub-devices are found many in a row.
        if self.described.is_none() {
            self.describe_if_due(draft);
        }
        let mut publish = |update: &Update| {
            draft.record(update);
            if settings.topic_per_point {
                draft.points(update);
            }
        };
        let Some(rules) = &settings.changes else { return publish(update) };
        let readings = self.published.news(values, &self.device.catalog, rules);
        if !readings.is_empty() {
            let body = Body::Values(Values { readings, ..Values::default() });
            publish(&Update { time: update.time, device: Arc::clone(&self.device), body });
        }
    }

    fn describe_if_due(&mut self, draft: &mut Draft) {
        if std::mem::take(&mut self.description_is_due) {
            let json = self.description.to_json(&self.device);
            self.described = Some(draft.description(&self.device.name, &json));
        }
    }
}
