//! Which of a profile's points a device is polled for, and how often.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::document::{Node, Parsed, Section};
use crate::model::PointId;
use crate::poll::{PollGroup, PollList};
use crate::profile::{Group, Pace, Pattern, Profile};

/// The device's keys that are read here.
pub(super) const KEYS: [&str; 7] =
    ["interval", "points", "groups", "exclude", "pace", "repeats", "try_gaps"];

const USUAL_INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn read(device: &Section, profile: &Profile) -> Parsed<PollList> {
    let interval = device.optional("interval", Node::duration)?.unwrap_or(USUAL_INTERVAL);
    let intervals = read_intervals(device, profile, interval)?;
    let is_chosen = read_choice(device, profile)?;
    let chosen: Vec<_> = profile
        .ids()
        .filter(|&id| {
            is_chosen[id.index()]
                && profile.point(id).is_readable()
                && !profile.point(id).row.hidden
        })
        .collect();
    if chosen.is_empty() {
        return Err(device
            .node
            .mistake("no point is left to read")
            .help("check `points`, `groups` and `exclude`"));
    }
    let mut poll_groups: BTreeMap<Duration, Vec<PointId>> = BTreeMap::new();
    let mut polled = Vec::new();
    for &id in &chosen {
        if let Some(interval) = intervals[profile.point(id).row.group.0] {
            poll_groups.entry(interval).or_default().push(id);
            polled.push(id);
        }
    }
    let try_gaps = device.optional("try_gaps", Node::flag)?.unwrap_or(profile.limits.try_gaps);
    if try_gaps && !profile.limits.try_gaps {
        device.forbid(&["try_gaps"], "can only switch off what the profile allows")?;
    }
    let poll_group = |(own, points): (Duration, Vec<_>)| PollGroup {
        interval: own,
        live: own <= interval,
        points: points.into(),
    };
    Ok(PollList {
        poll_groups: poll_groups.into_iter().map(poll_group).collect(),
        intervals,
        try_gaps,
        polled: polled.into(),
        chosen: chosen.into(),
    })
}

fn read_intervals(
    device: &Section,
    profile: &Profile,
    interval: Duration,
) -> Parsed<Vec<Option<Duration>>> {
    let resolve = |pace, at_least: Duration| match pace {
        Pace::Live => Some(interval),
        Pace::Every(own) => Some(at_least.max(own)),
        Pace::OnDemand => None,
    };
    // A profile's slow groups are never quicker than the device's live ones.
    let mut intervals: Vec<_> =
        profile.groups.iter().map(|group| resolve(group.pace, interval)).collect();
    for (pattern, pace) in device.entries("pace")? {
        for group in groups(pattern, profile)? {
            intervals[group] = resolve(Pace::read(pace)?, Duration::ZERO);
        }
    }
    Ok(intervals)
}

/// The indices of the groups that a pattern names, of which there must be some.
fn groups(node: &Node, profile: &Profile) -> Parsed<Vec<usize>> {
    let (written, names) = (node.name()?, profile.groups.iter().map(|group| group.name.as_str()));
    let pattern = Pattern::new(&written.to_lowercase());
    let found: Vec<_> = names
        .clone()
        .enumerate()
        .filter(|(_, name)| Group::aliases(name).any(|name| pattern.is(&name.to_lowercase())))
        .map(|(index, _)| index)
        .collect();
    if found.is_empty() {
        return Err(node
            .mistake(format!("profile {} has no group `{written}`", profile.name))
            .suggest(written, names));
    }
    Ok(found)
}

/// For each point, whether the config leaves it in.
fn read_choice(device: &Section, profile: &Profile) -> Parsed<Vec<bool>> {
    let of_groups = |node| {
        let groups = groups(node, profile)?;
        Parsed::Ok(
            profile
                .ids()
                .filter(|&id| groups.contains(&profile.point(id).row.group.0))
                .collect::<Vec<_>>(),
        )
    };
    let points =
        |node: &Node| profile.matching(node.name()?).map_err(|mistake| mistake.at(&node.place));
    let all = device.get("points").is_none() && device.get("groups").is_none();
    let mut is_chosen = vec![all; profile.points.len()];
    let mut mark =
        |ids: Vec<PointId>, chosen| ids.into_iter().for_each(|id| is_chosen[id.index()] = chosen);
    for node in device.list("points") {
        mark(points(node)?, true);
    }
    for node in device.list("groups") {
        mark(of_groups(node)?, true);
    }
    for node in device.list("exclude") {
        mark(points(node).or_else(|mistake| of_groups(node).map_err(|_| mistake))?, false);
    }
    for (name, kept) in device.entries("repeats")? {
        mark(left_out(name.name()?, name, kept, profile)?, false);
    }
    Ok(is_chosen)
}

/// The points of a repeat that are beyond a count, or not among listed numbers.
fn left_out(name: &str, key: &Node, kept: &Node, profile: &Profile) -> Parsed<Vec<PointId>> {
    // A dotted name without quotes arrives as nested tables.
    if kept.is_table() {
        let inner = |(part, kept): &(Node, Node)| {
            left_out(&format!("{name}.{}", part.name()?), part, kept, profile)
        };
        return Ok(kept.entries()?.iter().map(inner).collect::<Parsed<Vec<_>>>()?.concat());
    }
    let numbers = kept.each(|number| number.integer(0..=u32::MAX))?;
    let is_kept =
        |number: u32| if kept.is_list() { numbers.contains(&number) } else { number <= numbers[0] };
    let pattern = Pattern::new(name);
    let number_of = |point: &str| {
        let mut dots = point.match_indices('.').map(|(at, _)| at);
        dots.find_map(|dot| {
            point[dot + 1..].split('.').next()?.parse().ok().filter(|_| pattern.is(&point[..dot]))
        })
    };
    let numbered: Vec<(PointId, u32)> =
        profile.ids().filter_map(|id| Some((id, number_of(profile.name_of(id))?))).collect();
    if numbered.is_empty() {
        let mistake =
            key.mistake(format!("profile {} has no numbered repeat `{name}`", profile.name));
        return Err(mistake
            .help("name what stands before the number, as in \"distribution.*.branch\" = 24"));
    }
    Ok(numbered.into_iter().filter(|&(_, number)| !is_kept(number)).map(|(id, _)| id).collect())
}
