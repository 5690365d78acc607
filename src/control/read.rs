//! The answer to `read`: fresh from the device.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::value::RawValue;

use super::fleet::Target;
use super::messages::{PointReadout, Readout, Registers, Trouble};
use crate::document::Mistake;
use crate::model::{PointId, Reading, Values};
use crate::poll::{Done, Operation, Setup};
use crate::profile::{Group, Profile};

pub(super) async fn points(target: &Target, patterns: &[String]) -> Result<Readout, Trouble> {
    let setup = &target.bus.setups[target.index];
    let (name, profile) = (&setup.device.name, &setup.profile);
    let wanted = if patterns.is_empty() {
        Arc::clone(&setup.poll_list.chosen)
    } else {
        choose(setup, patterns)?
    };
    let values = match target.bus.run(target.index, Operation::Read(wanted)).await {
        Ok(Done::Read(values)) => values,
        Ok(_) => Values::default(),
        Err(cause) => return Err(Trouble::Failed(format!("cannot read {name}: {cause}"))),
    };
    if values.readings.is_empty() {
        return Err(Trouble::Failed(format!(
            "{name} has no such point now: its slot is empty, or not fitted"
        )));
    }
    // Describing a fully fitted host takes long enough to delay the buses on this thread.
    let profile = Arc::clone(profile);
    let time = Timestamp::now();
    let describe = move || {
        values
            .readings
            .iter()
            .map(|(id, reading)| describe(&profile, *id, reading, &values))
            .collect()
    };
    let points = tokio::task::spawn_blocking(describe)
        .await
        .map_err(|error| Trouble::Failed(error.to_string()))?;
    Ok(Readout { time, points })
}

/// A pattern names points, or else a group.
fn choose(setup: &Setup, patterns: &[String]) -> Result<Arc<[PointId]>, Mistake> {
    let profile = &setup.profile;
    let mut wanted = Vec::new();
    for pattern in patterns {
        let of_group = |mistake| {
            let group: Vec<_> = profile
                .catalog
                .iter()
                .filter(|(_, info)| Group::aliases(&info.about.group).any(|name| name == pattern))
                .map(|(id, _)| id)
                .collect();
            if group.is_empty() { Err(mistake) } else { Ok(group) }
        };
        let mut found = profile.matching(pattern).or_else(of_group)?;
        found.retain(|&id| profile.point(id).is_readable());
        if found.is_empty() {
            return Err(Mistake::new(format!(
                "`{pattern}` is secret or write-only, and is never read"
            )));
        }
        wanted.append(&mut found);
    }
    wanted.sort_unstable();
    wanted.dedup();
    Ok(wanted.into())
}

fn describe(profile: &Profile, id: PointId, reading: &Reading, values: &Values) -> PointReadout {
    let info = &profile.catalog[id];
    let inputs = profile.point(id).formula().into_iter().flat_map(|formula| formula.inputs());
    let mut spans: Vec<_> =
        [id].into_iter().chain(inputs).filter_map(|id| profile.point(id).span).collect();
    spans.dedup();
    let raw = spans.into_iter().filter_map(|span| {
        let words = values.raw.iter().find_map(|block| block.slice(span))?;
        Some(Registers { table: span.table, address: span.start, words: words.into() })
    });
    PointReadout {
        name: info.name.to_string(),
        value: match reading {
            Ok(value) => RawValue::from_string(value.to_json()).map_err(|error| error.to_string()),
            Err(fault) => Err(fault.to_string()),
        },
        unit: info.about.unit.clone(),
        description: info.about.description.clone(),
        alarm: info.about.alarm,
        assumed: info.about.assumed.is_some(),
        raw: raw.collect(),
    }
}
