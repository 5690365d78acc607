//! Reads and checks a profile's file: first as written, then with every repeat expanded.

mod actions;
mod block;
mod check;
mod codec;
mod codes;
mod expand;
mod layers;
mod link;
mod numbering;
mod repeat;
mod row;

use std::sync::Arc;
use std::time::Duration;

use super::formula::{Lookup, Template};
use super::identity::IdentityRules;
use super::{AddressMap, Group, GroupId, Limits, Pace, Profile, RestsOn};
use crate::document::{Digest, Node, Parsed, Section};
use crate::model::Catalog;
use block::BlockPlan;
pub(crate) use codec::read_scale;
use expand::Expansion;
use layers::Layers;

/// A fully fitted monitoring host has about 30,000.
const MAX_POINTS: usize = 250_000;
const MAX_NESTING: usize = 8;
const MAX_HEADLINE: usize = 4;
/// Groups that every profile has.
const LIVE: GroupId = GroupId(0);
const SETTINGS: GroupId = GroupId(1);

const KEYS: &[&str] = &[
    "name",
    "description",
    "headline",
    "assumed",
    "rests_on",
    "extends",
    "remove",
    "base",
    "device",
    "group",
    "enum",
    "table",
    "defaults",
    "point",
    "reserved",
    "block",
    "command",
    "event",
    "identity",
    "skip_identities",
];

/// What rows anywhere in the file may refer to.
struct Definitions<'a> {
    limits: Limits,
    groups: Vec<Group>,
    layers: Layers<'a>,
    enums: Vec<&'a (Node, Node)>,
    lookups: Vec<Arc<Lookup>>,
}

impl Profile {
    pub fn read(root: &Node) -> Parsed<Self> {
        let extended = layers::extended(root)?;
        let layers = Layers::new(&extended, root)?;
        let file = layers.merged();
        let name = file.require("name")?.name()?.into();
        let device = layers.section("device", Limits::KEYS)?;
        let definitions = Definitions::read(layers, device.as_ref())?;
        let plan = BlockPlan::read_root(&file, &definitions)?;
        let mut expansion = Expansion::of(&plan, &definitions.limits)?;
        if expansion.points.is_empty() {
            return Err(root.mistake("this profile has no points").help("add a [[point]]"));
        }
        let mut profile = Self {
            name,
            description: file.optional("description", Node::string)?.unwrap_or_default(),
            assumed: file.list("assumed").iter().map(Node::string).collect::<Parsed<_>>()?,
            rests_on: file.optional("rests_on", RestsOn::read)?.unwrap_or_default(),
            digest: if extended.is_empty() {
                Digest::of(root)
            } else {
                Digest::of((root, &extended))
            },
            limits: definitions.limits.clone(),
            groups: definitions.groups.clone(),
            catalog: Arc::new(expansion.take_catalog()?),
            secrets: AddressMap::new(
                expansion
                    .points
                    .iter()
                    .filter(|point| point.row.secret)
                    .filter_map(|point| point.span)
                    .collect(),
            ),
            points: std::mem::take(&mut expansion.points).into_iter().collect(),
            scopes: std::mem::take(&mut expansion.scopes).into(),
            readable: AddressMap::new(std::mem::take(&mut expansion.readable)),
            forbidden: AddressMap::new(std::mem::take(&mut expansion.forbidden)),
            alone: Vec::new(),
            commands: Vec::new(),
            events: Vec::new(),
            identify: None,
            identity_rules: Arc::default(),
            identities: Arc::default(),
            hints: expansion.hints(),
        };
        let mut headline = file.list("headline").to_vec();
        let (own_file, extended_files) = definitions.layers.own_and_extended();
        if own_file.get("headline").is_none() {
            let is_shown =
                |name: &str| profile.find(name).is_ok_and(|id| !profile.point(id).row.hidden);
            headline.retain(|name| name.name().is_ok_and(is_shown));
        }
        mark_headline(&mut profile, &headline)?;
        link::resolve_names(&mut profile, &expansion)?;
        check::whole_profile(&profile, &expansion)?;
        actions::read(&mut profile, &definitions)?;
        if let Some(identify) = device.as_ref().and_then(|device| device.get("identify")) {
            profile.identify =
                Some(link::condition(&mut profile, &definitions.formula(identify)?)?);
        }
        let mut identity_rules = IdentityRules::read(&profile, own_file)?;
        for file in extended_files {
            identity_rules = identity_rules.with_inherited(&profile, file);
        }
        profile.identity_rules = Arc::new(identity_rules);
        let warnings = check::comparisons(&profile);
        profile.hints.extend(warnings);
        Ok(profile)
    }
}

fn mark_headline(profile: &mut Profile, names: &[Node]) -> Parsed<()> {
    if names.is_empty() {
        return Ok(());
    }
    if let Some(extra) = names.get(MAX_HEADLINE) {
        return Err(extra.mistake(format!("a headline has {MAX_HEADLINE} points at most")));
    }
    let mut infos: Vec<_> = profile.catalog.iter().map(|(_, info)| info.clone()).collect();
    for (place, name) in (0..).zip(names) {
        let id = profile.find(name.name()?).map_err(|mistake| mistake.at(&name.place))?;
        if !profile.point(id).is_readable() {
            return Err(name.mistake("this point is never read"));
        }
        if profile.point(id).row.hidden {
            return Err(name.mistake("this point is hidden"));
        }
        Arc::make_mut(&mut infos[id.index()].about).headline.get_or_insert(place);
    }
    profile.catalog = Arc::new(Catalog::new(infos));
    Ok(())
}

impl<'a> Definitions<'a> {
    fn read(layers: Layers<'a>, device: Option<&Section>) -> Parsed<Self> {
        let mut groups = vec![
            Group { name: "live".into(), pace: Pace::Live },
            Group { name: "settings".into(), pace: Pace::Every(Duration::from_secs(60)) },
        ];
        for (name, pace) in layers.entries("group")? {
            let group = Group { name: name.name()?.into(), pace: Pace::read(pace)? };
            match groups.iter_mut().find(|known| known.name.eq_ignore_ascii_case(&group.name)) {
                Some(known) => known.pace = group.pace,
                None => groups.push(group),
            }
        }
        // The first of a name is the one that is found, so an extending file's come first.
        let (tables, mut enums) = (layers.entries("table")?, layers.entries("enum")?);
        enums.reverse();
        let lookups =
            tables.into_iter().rev().map(|(name, table)| Lookup::read(name, table).map(Arc::new));
        Ok(Self {
            limits: device.map(Limits::read).transpose()?.unwrap_or_default(),
            groups,
            layers,
            enums,
            lookups: lookups.collect::<Parsed<_>>()?,
        })
    }

    fn group(&self, node: &Node) -> Parsed<GroupId> {
        let name = node.name()?;
        let found = self.groups.iter().position(|group| group.name.eq_ignore_ascii_case(name));
        found.map(GroupId).ok_or_else(|| {
            let known = self.groups.iter().map(|group| group.name.as_str());
            node.mistake(format!("`{name}` is not in this profile's [group] section"))
                .suggest(name, known)
        })
    }

    /// An enumeration's table: written in place, or named and kept under `[enum]`.
    fn enumeration<'n>(&self, node: &'n Node) -> Parsed<&'n Node>
    where
        'a: 'n,
    {
        if node.is_table() {
            return Ok(node);
        }
        let name = node.name()?;
        let found = self.enums.iter().find(|(key, _)| key.text().is_ok_and(|key| key == name));
        found.map(|(_, table)| table).ok_or_else(|| {
            let known = self.enums.iter().filter_map(|(key, _)| key.text().ok());
            node.mistake(format!("there is no [enum.{name}]")).suggest(name, known)
        })
    }

    fn formula(&self, node: &Node) -> Parsed<Arc<Template>> {
        Template::read(node, &self.lookups)
    }
}
