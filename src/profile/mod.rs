//! A device model as data: its points, their encodings, its limits, commands and event logs.

mod actions;
mod address_map;
mod builtin;
mod codec;
mod correction;
mod evaluate;
mod formula;
mod identity;
mod limits;
mod pattern;
mod permissions;
mod read;
mod request;
mod rests_on;
mod units;
mod write;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) use actions::{Caution, Command, CommandStep, EventLog, EventSource, PointWrite};
pub(crate) use address_map::AddressMap;
pub(crate) use builtin::{builtin, builtin_names, builtin_text};
pub(crate) use codec::{Codec, Digits, Kind};
pub(crate) use correction::Correction;
pub(crate) use evaluate::Fields;
pub(crate) use formula::{AlarmFormula, Formula, Inputs};
pub(crate) use identity::{Dimension, Identity, PointName, Relation};
pub(crate) use limits::{Limits, Scatter};
pub(crate) use pattern::Pattern;
pub(crate) use permissions::{Override, Permissions};
pub(crate) use read::read_scale;
pub(crate) use rests_on::RestsOn;
pub(crate) use units::PreferredUnits;
pub(crate) use write::{Patch, WriteRules};

use crate::document::{Digest, Mistake, Node, Parsed};
use crate::model::{Block, Catalog, Overlay, PointId, Span, Table, Value};

/// A profile with every repeat expanded and every name resolved.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    pub name: String,
    pub description: String,
    /// What is a guess about the whole device, and about no one point.
    pub assumed: Vec<String>,
    pub rests_on: RestsOn,
    pub digest: Digest,
    pub limits: Limits,
    pub groups: Vec<Group>,
    pub catalog: Arc<Catalog>,
    /// In the catalog's order.
    pub points: Overlay<Point>,
    /// Outer scopes come before those inside them.
    pub scopes: Arc<[Scope]>,
    /// Addresses of points and reserved rows, which a read may cross.
    pub readable: AddressMap,
    /// Write-only addresses and passwords, which no poll touches.
    pub forbidden: AddressMap,
    /// Passwords, which no trace may show.
    pub secrets: AddressMap,
    /// Spans that share a request with nothing else.
    pub alone: Vec<Span>,
    pub commands: Vec<Command>,
    pub events: Vec<EventLog>,
    /// True of a device of this model, for `scan`.
    pub identify: Option<Formula>,
    identity_rules: Arc<identity::IdentityRules>,
    /// Found on first use, and shared by the profile's variants that have the same units.
    identities: Arc<OnceLock<Arc<[Identity]>>>,
    /// What is allowed, but probably not meant.
    pub hints: Vec<Mistake>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GroupId(pub usize);

#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub name: String,
    pub pace: Pace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// At the device's interval.
    Live,
    Every(Duration),
    OnDemand,
}

impl Group {
    /// `live.power_factor` has a pace of its own, and is also chosen as `live` or `power_factor`.
    pub fn aliases(name: &str) -> impl Iterator<Item = &str> {
        name.split('.').chain([name])
    }
}

impl Pace {
    pub fn read(node: &Node) -> Parsed<Self> {
        if node.text()?.trim_start().starts_with(char::is_alphabetic) {
            return node.keyword(&[("live", Self::Live), ("demand", Self::OnDemand)]);
        }
        node.duration().map(Self::Every)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Point {
    /// `None` for a point that is only computed.
    pub span: Option<Span>,
    pub row: Arc<Row>,
    /// The innermost block that may be absent or invalid.
    pub scope: Option<ScopeId>,
    /// The innermost block whose validity this point depends on.
    pub guard: Option<ScopeId>,
    /// Some formula reads this point.
    pub is_input: bool,
    pub links: Option<Box<Links>>,
}

/// A point's ties to other points. Most points have none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Links {
    pub formula: Option<Formula>,
    /// What one request must hold along with the point itself.
    pub same_request: Option<Span>,
    pub requires: Option<Formula>,
    pub write_coil: Option<u16>,
}

/// What the repeats of one profile row share.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub codec: Codec,
    pub group: GroupId,
    /// The decimal places that the value is rounded to, after its formula.
    pub decimals: Option<u32>,
    /// Read for the sake of formulas, and not published.
    pub hidden: bool,
    pub alone: bool,
    pub secret: bool,
    pub write_only: bool,
    pub write: WriteRules,
    /// A plausible value, for the simulator.
    pub typical: Option<Value>,
    /// From the profile's unit to the one that the config prefers.
    pub conversion: Option<units::Conversion>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ScopeId(pub u32);

impl ScopeId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// One repeat of a block that has `present` or `valid`.
#[derive(Clone, Debug)]
pub(crate) struct Scope {
    pub name: Box<str>,
    pub parent: Option<ScopeId>,
    pub present: Option<Formula>,
    pub valid: Option<(Formula, Arc<str>)>,
    /// The next block outwards that has `valid`.
    pub outer_guard: Option<ScopeId>,
}

impl Point {
    pub fn formula(&self) -> Option<&Formula> {
        self.links.as_ref()?.formula.as_ref()
    }

    /// The addresses that must be read in one piece to have this point.
    pub fn request_span(&self) -> Option<Span> {
        self.links.as_ref().and_then(|links| links.same_request).or(self.span)
    }

    /// The coil that sets it, if it is not written where it is read.
    pub fn write_coil(&self) -> Option<Span> {
        Some(Span::new(Table::Coil, self.links.as_ref()?.write_coil?, 1))
    }

    /// Its registers or bits, if one of the blocks holds them all.
    #[inline]
    pub fn words_in<'a>(&self, blocks: &'a [Block]) -> Option<&'a [u16]> {
        let span = self.span?;
        blocks.iter().find_map(|block| block.slice(span))
    }

    pub fn is_readable(&self) -> bool {
        !self.row.secret && !self.row.write_only
    }

    /// Its registers alone give its value.
    pub fn is_plain(&self) -> bool {
        self.guard.is_none() && self.is_as_read()
    }

    /// While its block is valid, its registers alone give its value.
    pub fn is_as_read(&self) -> bool {
        self.formula().is_none() && self.row.conversion.is_none() && self.row.decimals.is_none()
    }
}

impl Profile {
    pub fn point(&self, id: PointId) -> &Point {
        &self.points[id.index()]
    }

    pub fn name_of(&self, id: PointId) -> &str {
        &self.catalog[id].name
    }

    pub fn ids(&self) -> impl Iterator<Item = PointId> + use<> {
        (0..self.points.len() as u32).map(PointId)
    }

    /// A scope and those around it, innermost first.
    pub fn scopes_around(&self, scope: Option<ScopeId>) -> impl Iterator<Item = ScopeId> {
        std::iter::successors(scope, |scope| self.scopes[scope.index()].parent)
    }
}

#[cfg(test)]
mod tests;
