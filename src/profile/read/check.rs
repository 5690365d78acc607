//! What can be checked only once the whole profile is known.

use super::expand::Expansion;
use crate::document::{Mistake, Node, Parsed};
use crate::model::{PointId, Span, Table};
use crate::profile::formula::check_comparisons;
use crate::profile::{CommandStep, Limits, Point, Profile};

const MAX_CHAIN: usize = 16;
/// Inputs are worked out afresh for each use, so this bounds the cost of one value.
const MAX_INPUTS: u32 = 10_000;

pub(super) fn whole_profile(profile: &Profile, expansion: &Expansion) -> Parsed<()> {
    let node = |id: PointId| expansion.point_origins[id.index()].row.node;
    let mut pieces = Vec::new();
    let mut chains = Chains { profile, known: vec![None; profile.points.len()], path: Vec::new() };
    for id in profile.ids() {
        let point = profile.point(id);
        chains.measure(id).map_err(|BadChain { culprit, message }| {
            node(culprit)
                .mistake(message)
                .help("a point's own register is called `value` in its formula")
        })?;
        if point.row.write.writable {
            can_be_written(node(id), point, &profile.limits)?;
        }
        let Some(span) = point.request_span().filter(|_| point.is_readable()) else { continue };
        if profile.forbidden.touches(span) {
            return Err(
                node(id).mistake("reading this would read a password or a write-only register")
            );
        }
        if !profile.readable.covers(span) {
            let mistake = node(id).mistake(format!("{span} must be read at once, but has gaps"));
            return Err(mistake.help("list the addresses between as `reserved`"));
        }
        if profile.request_for(span).is_none() {
            let mistake = node(id)
                .mistake(format!("{span} cannot be read without a register that must be left out"));
            return Err(mistake.help("it overlaps a point that is read `alone`, or `even_reads` or `align_reads` widens it to such a point, a password or a write-only register"));
        }
        pieces.push((span, id));
    }
    // Points that overlap are read together, however long the chain of them.
    pieces.sort_unstable();
    let mut joined: Option<Span> = None;
    for (span, id) in pieces {
        let whole =
            joined.filter(|joined| joined.overlaps(span)).map_or(span, |joined| joined.hull(span));
        profile.limits.check_read(node(id), whole)?;
        joined = Some(whole);
    }
    Ok(())
}

/// Warns of comparisons that mean nothing, wherever the profile has a formula.
pub(super) fn comparisons(profile: &Profile) -> Vec<Mistake> {
    let mut formulas = Vec::new();
    let mut conditions: Vec<_> = profile.identify.iter().collect();
    for id in profile.ids() {
        let Some(links) = &profile.point(id).links else { continue };
        formulas.extend(links.formula.iter().map(|formula| (formula, Some(id))));
        conditions.extend(&links.requires);
    }
    for scope in profile.scopes.iter() {
        conditions.extend(&scope.present);
        conditions.extend(scope.valid.iter().map(|(valid, _)| valid));
    }
    let cautions = profile.commands.iter().filter_map(|command| command.caution.as_ref());
    conditions.extend(cautions.map(|caution| &caution.when));
    for step in profile.commands.iter().flat_map(|command| &command.steps) {
        if let CommandStep::Check { condition, .. } | CommandStep::Wait { condition, .. } = step {
            conditions.push(condition);
        }
    }
    formulas.extend(conditions.into_iter().map(|condition| (condition, None)));
    check_comparisons(profile, formulas)
}

pub(super) fn can_be_written(node: &Node, point: &Point, limits: &Limits) -> Parsed<()> {
    let by_coil = point.write_coil().is_some();
    let shares_register = point.row.codec.mask().iter().any(|&mask| mask != u16::MAX);
    let trouble = match point.span {
        _ if point.row.decimals.is_some() => Some("`decimals` would hide what it holds"),
        Some(span) if by_coil || span.table == Table::Coil => {
            (!limits.has(5) && !limits.has(15)).then_some("`functions` has neither 0x05 nor 0x0F")
        }
        Some(Span { table: Table::Holding, count, .. }) => match () {
            () if !limits.has(6) && !limits.has(16) => {
                Some("`functions` has neither 0x06 nor 0x10")
            }
            () if limits.has(16) && count > limits.max_write => {
                Some("it is longer than `max_write`")
            }
            () if shares_register && !point.is_readable() => {
                Some("the rest of its register cannot be read first")
            }
            () => None,
        },
        _ => Some("only coils and holding registers can"),
    };
    trouble
        .map_or(Ok(()), |trouble| Err(node.mistake(format!("this cannot be written: {trouble}"))))
}

/// What it takes to compute a point.
#[derive(Clone, Copy, Default)]
struct ChainSize {
    /// The longest run of formulas that build on each other.
    depth: usize,
    inputs: u32,
}

struct BadChain {
    culprit: PointId,
    message: String,
}

struct Chains<'a> {
    profile: &'a Profile,
    known: Vec<Option<ChainSize>>,
    path: Vec<PointId>,
}

impl Chains<'_> {
    fn measure(&mut self, id: PointId) -> Result<ChainSize, BadChain> {
        let bad = |message| BadChain { culprit: id, message };
        if let Some(known) = self.known[id.index()] {
            return Ok(known);
        }
        if let Some(start) = self.path.iter().position(|&earlier| earlier == id) {
            let names: Vec<_> = self.path[start..]
                .iter()
                .chain([&id])
                .map(|&id| self.profile.name_of(id))
                .collect();
            return Err(bad(format!("these formulas go in a circle: {}", names.join(" needs "))));
        }
        let too_deep = || bad(format!("formulas may build on each other {MAX_CHAIN} deep at most"));
        if self.path.len() > MAX_CHAIN {
            return Err(too_deep());
        }
        self.path.push(id);
        let mut size = ChainSize::default();
        for input in self.profile.inputs(id) {
            let its = self.measure(input)?;
            size.depth = size.depth.max(its.depth + 1);
            size.inputs = size.inputs.saturating_add(its.inputs + 1);
        }
        self.path.pop();
        if size.depth > MAX_CHAIN {
            return Err(too_deep());
        }
        if size.inputs > MAX_INPUTS {
            return Err(bad(format!("a value may be computed from {MAX_INPUTS} inputs at most")));
        }
        Ok(*self.known[id.index()].insert(size))
    }
}
