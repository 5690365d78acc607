//! A device's card: its headline values, and what is wrong with it.

use std::collections::BTreeSet;

use serde::Serialize;

use super::row::{Headline, is_measurement};
use crate::model::{Severity, Value};
use crate::output::http::api::shapes::DeviceSummary;
use crate::output::latest::{Latest, Point, View};

const MOST_HEADLINES: usize = 4;
const MOST_ALARM_NAMES: usize = 2;

#[derive(Serialize)]
pub(super) struct Card {
    #[serde(flatten)]
    summary: DeviceSummary,
    /// Of its gravest alarm.
    severity: Option<Severity>,
    alarm_names: Vec<String>,
    lost: Vec<String>,
    headlines: Vec<Headline>,
}

impl Card {
    pub fn of(latest: &Latest) -> Self {
        let summary = DeviceSummary::of(latest);
        let view = latest.view();
        let mut alarms: Vec<_> = view.alarms().iter().collect();
        alarms.sort_by_key(|alarm| std::cmp::Reverse(alarm.severity));
        let names = alarms.iter().take(MOST_ALARM_NAMES).map(|alarm| match alarm.limit {
            Some(_) => format!("{} on {}", alarm.key.name, alarm.key.point),
            None => alarm.key.point.to_string(),
        });
        Self {
            summary,
            severity: alarms.first().map(|alarm| alarm.severity),
            alarm_names: names.collect(),
            lost: view.lost_blocks().into_iter().map(String::from).collect(),
            headlines: headlines(&view).iter().map(|point| Headline::of(&view, point)).collect(),
        }
    }
}

fn headlines<'a>(view: &'a View) -> Vec<Point<'a>> {
    let mut named: Vec<_> =
        view.points().filter(|point| point.info.about.headline.is_some()).collect();
    if named.is_empty() {
        return stand_ins(view);
    }
    named.sort_by_key(|point| point.info.about.headline);
    named.truncate(MOST_HEADLINES);
    named
}

/// For a profile that names none: the first measurement in each unit, so that a meter shows more
/// than its voltages; then other measurements; then whatever else fits on a line.
fn stand_ins<'a>(view: &'a View) -> Vec<Point<'a>> {
    let mut units = BTreeSet::from([""]);
    let (mut first, mut second, mut last) = (Vec::new(), Vec::new(), Vec::new());
    for point in view.points() {
        let about = &point.info.about;
        if about.alarm || matches!(point.reading, Ok(Value::List(_))) {
            continue;
        }
        let choice = if !is_measurement(&point) {
            &mut last
        } else if units.insert(&about.unit) {
            &mut first
        } else {
            &mut second
        };
        if choice.len() < MOST_HEADLINES {
            choice.push(point);
        }
    }
    first.into_iter().chain(second).chain(last).take(MOST_HEADLINES).collect()
}
