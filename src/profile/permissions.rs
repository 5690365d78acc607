//! What the config allows to be written to a device.

use std::ops::RangeInclusive;

use rust_decimal::Decimal;

use super::{Pattern, Profile};
use crate::document::{Mistake, Node, Parsed, Section};
use crate::model::{PointId, Value};

/// One entry of a device's `override`.
pub(crate) struct Override<'a> {
    /// Those that its key matches.
    pub points: Vec<PointId>,
    pub settings: Section<'a>,
}

#[derive(Debug, Default)]
pub(crate) struct Permissions {
    writable: Vec<Pattern>,
    limits: Vec<ValueLimit>,
}

/// The user's own limits on some points.
#[derive(Debug)]
struct ValueLimit {
    /// Sorted.
    points: Vec<PointId>,
    range: Option<RangeInclusive<Decimal>>,
    /// Single values, such as `off`, in lower case.
    allowed: Vec<String>,
}

impl Permissions {
    pub fn read(
        writable: &[Node],
        overrides: &[Override],
        profile: &Profile,
        hints: &mut Vec<Mistake>,
    ) -> Parsed<Self> {
        let mut permissions = Self::default();
        for node in writable {
            let pattern = Pattern::new(node.name()?);
            hints.extend(
                check_reach(&pattern, profile)
                    .map_err(|mistake| mistake.at(&node.place))?
                    .map(|hint| hint.at(&node.place)),
            );
            permissions.writable.push(pattern);
        }
        for Override { points, settings } in
            overrides.iter().filter(|Override { settings, .. }| {
                settings.get("range").or(settings.get("allow")).is_some()
            })
        {
            let allowed = |node: &Node| {
                Ok(node
                    .string()
                    .or_else(|_| node.flag().map(|flag| flag.to_string()))?
                    .to_lowercase())
            };
            permissions.limits.push(ValueLimit {
                points: points.clone(),
                range: settings.optional("range", read_range)?,
                allowed: settings.list("allow").iter().map(allowed).collect::<Parsed<_>>()?,
            });
        }
        Ok(permissions)
    }

    /// Whether `writable` reaches a point or command, or why not.
    pub fn check_name(&self, name: &str, guarded: bool) -> Result<(), String> {
        if self.writable.iter().any(|pattern| pattern.as_str() == name) {
            return Ok(());
        }
        match self.writable.iter().any(|pattern| pattern.matches(name)) {
            true if guarded => Err(format!(
                "{name} must be named exactly in the device's `writable` list; a pattern does not reach it"
            )),
            true => Ok(()),
            false => Err(format!("{name} is not in the device's `writable` list")),
        }
    }

    /// Whether the user's own limits allow the value, or why not.
    pub fn check_value(&self, profile: &Profile, id: PointId, value: &Value) -> Result<(), String> {
        let mut limits =
            self.limits.iter().filter(|limit| limit.points.binary_search(&id).is_ok()).peekable();
        if limits.peek().is_none() && profile.lacks_range(id) {
            let name = profile.name_of(id);
            return Err(format!(
                "the manual gives no range for {name}, so the config must: override.\"{name}\" = {{ range = [least, most] }}"
            ));
        }
        let number = if let Value::Number(_) = value { value.as_decimal() } else { None };
        let allows = |limit: &&ValueLimit| {
            limit.range.as_ref().zip(number).is_some_and(|(range, number)| range.contains(&number))
                || limit.allowed.contains(&value.to_string().to_lowercase())
        };
        let Some(ValueLimit { range, allowed, .. }) = limits.find(|limit| !allows(limit)) else {
            return Ok(());
        };
        let range = range.iter().map(|range| format!("{} to {}", range.start(), range.end()));
        Err(format!(
            "it is out of the config's range, which allows {}",
            range.chain(allowed.iter().cloned()).collect::<Vec<_>>().join(", ")
        ))
    }
}

fn read_range(node: &Node) -> Parsed<RangeInclusive<Decimal>> {
    let (least, most) = node.pair()?;
    Some(least.decimal()?..=most.decimal()?)
        .filter(|range| !range.is_empty())
        .ok_or_else(|| node.mistake("the least value comes first"))
}

/// A pattern that names nothing is a mistake. One that opens nothing gets a hint.
fn check_reach(pattern: &Pattern, profile: &Profile) -> Parsed<Option<Mistake>> {
    let points = profile.matching(pattern.as_str()).unwrap_or_default();
    let points = points.iter().map(|&id| (profile.name_of(id), &profile.point(id).row.write));
    let commands = profile.commands.iter().filter(|command| pattern.is(&command.name));
    let reached: Vec<_> = points
        .map(|(name, rules)| (name, rules.writable, rules.guarded))
        .chain(commands.map(|command| (command.name.as_str(), true, command.guarded)))
        .collect();
    let written = pattern.as_str();
    if reached.is_empty() {
        let names = profile
            .commands
            .iter()
            .map(|command| command.name.as_str())
            .chain(profile.ids().map(|id| profile.name_of(id)));
        return Err(Mistake::new(format!(
            "profile {} has no point or command `{written}`",
            profile.name
        ))
        .suggest(written, names));
    }
    let opens_something =
        reached.iter().any(|&(name, writable, guarded)| writable && (!guarded || name == written));
    Ok((!opens_something).then(|| {
        Mistake::new(format!("`{written}` makes nothing writable"))
            .help("what it matches is read-only, or must be named exactly")
    }))
}
