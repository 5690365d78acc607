//! The `[[bus.device]]` sections.

use std::sync::Arc;
use std::time::Duration;

use super::library::Library;
use super::unique::InUse;
use super::units::{self, Member};
use super::{alarm, link, poll_list};
use crate::bus::DeviceConfig;
use crate::document::{Digest, Node, Parsed, Section};
use crate::link::Endpoint;
use crate::model::{PointId, Unit};
use crate::profile::{Correction, Kind, Limits, Override, Permissions, Profile, read_scale};
use crate::protocol::{CrcOrder, Peer};

const OWN_KEYS: &[&str] = &["name", "unit", "units", "timeout", "writable"];
/// The keys that a bus may give for all its devices.
pub(super) const DEFAULT_KEYS: &[&str] = &[
    "profile",
    "interval",
    "silence",
    "swap_crc",
    "try_gaps",
    "points",
    "groups",
    "exclude",
    "pace",
    "repeats",
    "override",
    "confirm_within",
    "alarm",
    "log_changes",
];
const OVERRIDE_KEYS: &[&str] = &["scale", "unit", "range", "allow", "confirm_within"];
/// The keys of an override that change the profile.
const CORRECTION_KEYS: [&str; 3] = ["scale", "unit", "confirm_within"];

/// What a bus's section says about all its devices.
pub(super) struct BusSettings<'a> {
    pub endpoint: &'a Endpoint,
    pub defaults: Section<'a>,
    pub timeout: Option<Duration>,
    pub late_reply_timeouts: u32,
}

/// A device for each of the section's units.
pub(super) fn read(
    node: &Node,
    bus: &BusSettings,
    library: &mut Library,
    names: &mut InUse,
    units: &mut InUse,
) -> Parsed<Vec<DeviceConfig>> {
    let own = node.section(&[OWN_KEYS, DEFAULT_KEYS].concat())?;
    let members = units::read(&own, names, units, &mut library.hints)?;
    let first = read_first(&own, &members[0], bus, library)?;
    let like_first = |Member { name, unit }| DeviceConfig {
        name,
        peer: Peer { unit, ..first.peer },
        ..first.clone()
    };
    Ok(members.into_iter().map(like_first).collect())
}

fn read_first(
    own: &Section,
    member: &Member,
    bus: &BusSettings,
    library: &mut Library,
) -> Parsed<DeviceConfig> {
    let (node, section) = (own.node, with_defaults(own, &bus.defaults));
    let loaded = library.profile(section.require("profile")?)?;
    let plain = &loaded.plain;
    let mut overrides = Vec::new();
    let own_overrides = own.entries("override")?;
    let inherited =
        if opts_out(own, "override") { &[] } else { bus.defaults.entries("override")? };
    for (pattern, settings) in inherited.iter().chain(own_overrides) {
        read_override(plain, pattern.name()?, pattern, settings, &mut overrides)?;
    }
    let confirm_within = Limits::read_confirm_within(&section)?;
    let corrects = |Override { settings, .. }: &Override| {
        CORRECTION_KEYS.iter().any(|key| settings.get(key).is_some())
    };
    let profile = if confirm_within.is_some() || overrides.iter().any(corrects) {
        let key = Digest::of((plain.digest, confirm_within, inherited, own_overrides));
        library.variant(node, &loaded, key, || corrected(plain, confirm_within, &overrides))?
    } else {
        Arc::clone(&loaded.converted)
    };
    let choice = Digest::of((plain.digest, poll_list::KEYS.map(|key| section.get(key))));
    let peer = read_peer(&section, member.unit, bus, &profile.limits)?;
    let response_time = profile.limits.response_time;
    let poll_list = library.poll_list(node, choice, || poll_list::read(&section, plain))?;
    let mut watched =
        alarm::Reader { profile: &profile, polled: &poll_list.polled, hints: &mut library.hints };
    let (alarms, log_changes) =
        (watched.rules(&alarms(own, &bus.defaults))?.into(), watched.marked(&section)?);
    Ok(DeviceConfig {
        name: member.name.clone(),
        poll_list,
        permissions: Arc::new(Permissions::read(
            section.list("writable"),
            &overrides,
            &profile,
            &mut library.hints,
        )?),
        cost: link::cost(bus.endpoint, &peer, response_time),
        profile,
        peer,
        alarms,
        log_changes,
    })
}

fn with_defaults<'a>(own: &Section<'a>, defaults: &Section<'a>) -> Section<'a> {
    // These two keys make one choice between them.
    const CHOICE: [&str; 2] = ["points", "groups"];
    let mut keys = DEFAULT_KEYS.to_vec();
    if CHOICE.iter().any(|key| own.get(key).is_some()) {
        keys.retain(|key| !CHOICE.contains(key));
    }
    own.clone().inherit(Some(&defaults.only(&keys)))
}

/// A device's overrides and alarms add to those of its bus, unless it gives an empty set.
fn opts_out(own: &Section, key: &str) -> bool {
    own.get(key)
        .is_some_and(|node| node.list().is_empty() || node.entries().is_ok_and(<[_]>::is_empty))
}

/// A device's alarm takes the place of its bus's with the same name and point.
fn alarms<'a>(own: &Section<'a>, defaults: &Section<'a>) -> Vec<&'a Node> {
    let identity = |alarm: &'a Node| {
        let text = |key| alarm.find(key)?.name().ok();
        Some((text("name")?, text("point")))
    };
    let replaced: Vec<_> = own.list("alarm").iter().filter_map(identity).collect();
    let is_kept = |alarm: &&'a Node| {
        !opts_out(own, "alarm") && identity(alarm).is_none_or(|alarm| !replaced.contains(&alarm))
    };
    defaults.list("alarm").iter().filter(is_kept).chain(own.list("alarm")).collect()
}

fn read_peer(section: &Section, unit: Unit, bus: &BusSettings, limits: &Limits) -> Parsed<Peer> {
    link::check_device(section, bus.endpoint)?;
    let timeout = section
        .optional("timeout", Limits::read_timeout)?
        .or(bus.timeout)
        .or(limits.timeout)
        .unwrap_or(Peer::USUAL_TIMEOUT);
    let crc = section.optional("swap_crc", |node| match node.flag() {
        Ok(swapped) => Ok(if swapped { CrcOrder::Swapped } else { CrcOrder::Standard }),
        Err(_) => node
            .keyword(&[("replies", CrcOrder::SwappedInReplies)])
            .map_err(|_| node.mistake("expected true, false or \"replies\"")),
    })?;
    Ok(Peer {
        unit,
        timeout,
        late_reply_window: timeout * bus.late_reply_timeouts,
        silence: section
            .optional("silence", |node| node.duration_up_to(5))?
            .unwrap_or(Duration::ZERO),
        crc: crc.unwrap_or_default(),
    })
}

/// A dotted name without quotes arrives as nested tables, and means the same.
fn read_override<'a>(
    profile: &Profile,
    pattern: &str,
    key: &Node,
    node: &'a Node,
    into: &mut Vec<Override<'a>>,
) -> Parsed<()> {
    let entries = node.entries()?;
    if !entries.is_empty() && entries.iter().all(|(_, inner)| inner.is_table()) {
        return entries.iter().try_for_each(|(part, inner)| {
            read_override(profile, &format!("{pattern}.{}", part.name()?), part, inner, into)
        });
    }
    into.push(Override {
        points: profile.matching(pattern).map_err(|mistake| mistake.at(&key.place))?,
        settings: node.section(OVERRIDE_KEYS)?,
    });
    Ok(())
}

fn corrected(
    plain: &Profile,
    confirm_within: Option<Duration>,
    overrides: &[Override],
) -> Parsed<Profile> {
    let mut profile = plain.clone();
    if let Some(time) = confirm_within {
        profile.confirm_all_within(time);
    }
    for Override { points: ids, settings } in overrides {
        let scale = settings.optional("scale", read_scale)?;
        let has_scale = |&id: &PointId| {
            let point = plain.point(id);
            point.span.is_some()
                && matches!(point.row.codec.kind, Kind::Integer(_) | Kind::Float)
                && !point.row.codec.is_enumeration
        };
        let numbers: Vec<_> =
            ids.iter().copied().filter(|id| scale.is_none() || has_scale(id)).collect();
        if numbers.is_empty() {
            settings.forbid(&["scale"], "applies only to numbers that have a register")?;
        }
        let unit = settings.optional("unit", Node::text)?;
        if scale.is_some() || unit.is_some() {
            profile.correct(&numbers, Correction { scale, unit, confirm_within: None });
        }
        let confirm_within = Limits::read_confirm_within(settings)?;
        if confirm_within.is_some() {
            profile.correct(ids, Correction { confirm_within, ..Correction::default() });
        }
    }
    Ok(profile)
}
