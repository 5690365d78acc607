//! What the config allows to be written to a device.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rust_decimal::Decimal;

use super::{Pattern, Profile};
use crate::document::{Mistake, Node, Parsed, Section, closest};
use crate::model::{PointId, Value, some_names};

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
    /// Patterns that reach more than may be meant, for `check`.
    pub wide_patterns: Vec<Mistake>,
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
            permissions
                .wide_patterns
                .extend(check_width(&pattern, profile).map(|hint| hint.at(&node.place)));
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
            if let Some(range) = settings.get("range")
                && !points.iter().any(|&id| profile.point(id).row.write.writable)
            {
                hints.push(
                    range
                        .mistake("this `range` does nothing: it limits writes, and the point cannot be written")
                        .help("for an alarm, add a [[bus.device.alarm]] with `above` or `below`; see docs/alarms.md"),
                );
            }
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
        let mistake = format!("profile {} has no point or command `{written}`", profile.name);
        return Err(profile.suggest_target(Mistake::new(mistake), written));
    }
    let opens_something =
        reached.iter().any(|&(name, writable, guarded)| writable && (!guarded || name == written));
    Ok((!opens_something).then(|| {
        Mistake::new(format!("`{written}` makes nothing writable"))
            .help("what it matches is read-only, or must be named exactly")
    }))
}

/// A hint if a pattern reaches a sensitive point that it does not name exactly.
fn check_width(pattern: &Pattern, profile: &Profile) -> Option<Mistake> {
    let written = pattern.as_str();
    let mut reached: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for id in profile.matching(written).ok()? {
        let (name, rules) = (profile.name_of(id), &profile.point(id).row.write);
        if let Some(kind) = &rules.sensitive
            && rules.writable
            && !rules.guarded
            && name != written
        {
            reached.entry(kind).or_default().push(name);
        }
    }
    let worded = reached
        .into_iter()
        .map(|(kind, names)| format!("{kind} ({})", some_names(names.into_iter())));
    let worded: Vec<_> = worded.collect();
    (!worded.is_empty()).then(|| {
        Mistake::new(format!("`{written}` reaches {}", worded.join(" and ")))
            .help("list the points that are to be writable by their full names")
    })
}

impl Profile {
    /// Suggests what a misspelt point or command was meant to be, unless that one is guarded.
    pub fn suggest_target(&self, mistake: Mistake, written: &str) -> Mistake {
        let commands = self.commands.iter().map(|command| command.name.as_str());
        let names = commands.chain(self.ids().map(|id| self.name_of(id)));
        let is_guarded = |name: &str| match self.catalog.find(name) {
            Some(id) => self.point(id).row.write.guarded,
            None => self.commands.iter().any(|command| command.name == name && command.guarded),
        };
        match closest(written, names) {
            Some(name) if !is_guarded(name) => mistake.help(format!("did you mean `{name}`?")),
            _ => mistake.help("`pollgate profiles NAME` lists a profile's points and commands"),
        }
    }
}
