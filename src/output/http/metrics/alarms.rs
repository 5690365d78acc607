//! `pollgate_alarm`: 1 while an alarm stands, even if its device is offline, and 0 while it does
//! not and its point is good.

use std::borrow::Cow;
use std::ops::Range;

use super::exposition::{Exposition, Metric};
use super::labels;
use crate::model::{PointId, PointInfo, Value};
use crate::output::latest::{Latest, Point, Quality};

pub(super) const ALARM: Metric = Metric("alarm", "Whether an alarm stands.");

pub(super) fn write(out: &mut Exposition, latest: &Latest, part: Range<u32>) {
    let (device, view) = (&latest.device, latest.view());
    let mut sample = |id: PointId, name: &str, own_labels: &[(&str, &str)]| {
        let point = &device.catalog[id].name;
        let stands = view.alarms_on(point).iter().any(|alarm| *alarm.key.name == *name);
        if !stands && view.point(id).is_none_or(|point| point.quality != Quality::Good) {
            return;
        }
        let (stem, mut repeats) = labels::split(point);
        for (label, _) in &mut repeats {
            if own_labels.iter().any(|(taken, _)| taken == label) {
                *label = Cow::from(format!("index_{label}"));
            }
        }
        let mut labels = vec![("device", &*device.name), ("point", &stem)];
        labels.extend(repeats.iter().map(|(label, number)| (&**label, *number)));
        labels.extend(own_labels);
        out.sample(ALARM, &labels, u8::from(stands));
    };
    let points = device.catalog.iter().skip(part.start as usize).take(part.len());
    for (id, PointInfo { name, about, .. }) in points.filter(|(_, info)| info.about.alarm) {
        // A formula that gives a number or a text is exported as it reads.
        if view.point(id).is_none_or(|point| is_bit_or_not_good(&point)) {
            sample(id, name, &[("unit", &about.unit)]);
        }
    }
    for limit in device.limits.iter().filter(|limit| part.contains(&limit.point.0)) {
        let labels = [("name", &*limit.name), ("severity", limit.severity.name())];
        sample(limit.point, &limit.name, &labels);
    }
}

fn is_bit_or_not_good(point: &Point) -> bool {
    point.quality != Quality::Good || matches!(point.reading, Ok(Value::Bool(_)))
}
