//! Describes the points that a device has shown. A catalog may hold a hundred times as many.

use jiff::Timestamp;

use crate::model::{About, Device, JsonObject, Values};
use crate::output::mqtt::dated::Dated;

#[derive(Default)]
pub(super) struct Description {
    changed: Option<Timestamp>,
}

impl Description {
    /// Whether these values change the description. The first always do.
    pub fn note(&mut self, device: &Device, values: &Values, time: Timestamp) -> bool {
        let mut seen = device.described.lock();
        seen.resize(device.catalog.len(), false);
        let read = values.readings.iter().map(|(id, _)| (id, true));
        let mut changed = self.changed.is_none();
        for (id, exists) in read.chain(values.gone.iter().map(|id| (id, false))) {
            if let Some(seen) = seen.get_mut(id.index()) {
                changed |= std::mem::replace(seen, exists) != exists;
            }
        }
        if changed {
            self.changed = Some(time);
        }
        changed
    }

    pub fn to_json(&self, device: &Device) -> String {
        let seen = device.described.lock();
        let seen = device.catalog.iter().zip(seen.iter()).filter(|(_, seen)| **seen);
        let points = seen.fold(JsonObject::default(), |points, ((_, point), _)| {
            points.with_json(&point.name, &describe(&point.about))
        });
        let dated = Dated::new(self.changed.unwrap_or_default());
        let record = JsonObject::default()
            .with("kind", "description")
            .with("time", &dated.text)
            .with("device", &device.name)
            .with("bus", &device.bus)
            .with("profile", &device.profile)
            .with("unit", device.unit)
            .with_json("points", &points.finish());
        dated.finish(record.finish())
    }
}

fn describe(about: &About) -> String {
    let texts = [
        ("unit", about.unit.as_str()),
        ("description", &about.description),
        ("group", &about.group),
        ("assumed", about.assumed.as_deref().unwrap_or_default()),
    ];
    let texts = texts.into_iter().filter(|(_, text)| !text.is_empty());
    let object = texts.fold(JsonObject::default(), |object, (key, text)| object.with(key, text));
    if about.alarm { object.with("alarm", true) } else { object }.finish()
}
