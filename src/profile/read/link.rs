//! Resolves the names in formulas, nearest block first.

use std::sync::Arc;

use super::expand::{Expansion, PointOrigin};
use super::row::StaysValid;
use crate::document::{Parsed, Place};
use crate::model::PointId;
use crate::profile::formula::{Resolver, Template};
use crate::profile::{Formula, Point, Profile, ScopeId};

pub(super) fn resolve_names(profile: &mut Profile, expansion: &Expansion) -> Parsed<()> {
    let mut linker = Linker { profile, resolver: Resolver::default() };
    for (id, PointOrigin { row, prefix, number }) in
        (0..).map(PointId).zip(&expansion.point_origins)
    {
        if let Some(template) = &row.formula {
            let formula = linker.bind(template, prefix, *number)?;
            if let Some(factor) = formula.scale_factor() {
                linker.read_together(id, factor, &template.place)?;
            }
            linker.links(id).formula = Some(formula);
        }
        if let Some(template) = &row.requires {
            let requires = linker.bind_condition(template, prefix, *number)?;
            linker.links(id).requires = Some(requires);
        }
        if let Some(node) = row.same_request {
            // A point may have a `#` in its own name.
            let (name, place) = (node.name()?, &node.place);
            let numbered = name.replace('#', &number.to_string());
            let other = linker
                .resolve(name, prefix, place)
                .or_else(|_| linker.resolve(&numbered, prefix, place))?;
            linker.read_together(id, other[0], place)?;
        }
    }
    for (id, (block, position)) in (0..).map(ScopeId).zip(&expansion.scope_origins) {
        let mut bind =
            |template| linker.bind_condition(template, &position.prefix, position.number);
        let present = block.present.as_ref().map(&mut bind).transpose()?;
        let valid = block
            .valid
            .as_ref()
            .map(|(valid, reason)| Ok((bind(valid)?, reason.clone())))
            .transpose()?;
        // The points that tell whether a block is there and valid stay good when it is not.
        let outer_guard = linker.profile.scopes[id.index()].outer_guard;
        for input in
            present.iter().chain(valid.iter().map(|(valid, _)| valid)).flat_map(Formula::inputs)
        {
            let guard = &mut linker.profile.points[input.index()].guard;
            *guard = if *guard == Some(id) { outer_guard } else { *guard };
        }
        let scope = &mut Arc::make_mut(&mut linker.profile.scopes)[id.index()];
        (scope.present, scope.valid) = (present, valid);
    }
    unguard(profile, expansion)?;
    let alone = profile.points.iter().filter(|point| point.row.alone && point.is_readable());
    profile.alone = alone.filter_map(Point::request_span).collect();
    profile.alone.dedup();
    Ok(())
}

/// Frees the points that have `stays_valid` from their block's `valid`.
fn unguard(profile: &mut Profile, expansion: &Expansion) -> Parsed<()> {
    for (id, origin) in profile.ids().zip(&expansion.point_origins) {
        if matches!(origin.row.stays_valid, StaysValid::No) {
            continue;
        }
        if let Some(scope) = guard_that_it_follows_from(profile, id) {
            profile.points[id.index()].guard = profile.scopes[scope.index()].outer_guard;
        } else if let StaysValid::Yes(node) = origin.row.stays_valid {
            return Err(node.mistake(
                "`stays_valid` needs a point with no address, computed only from the points that its block's `valid` uses",
            ));
        }
    }
    Ok(())
}

/// The point's guard, if it is computed only from the points that decide that block's validity.
/// Any other formula might turn a "no reading" into a value.
fn guard_that_it_follows_from(profile: &Profile, id: PointId) -> Option<ScopeId> {
    let point = profile.point(id);
    let (guard, formula) = (point.guard?, point.formula()?);
    let (valid, _) = profile.scopes[guard.index()].valid.as_ref()?;
    let decides = |input| valid.inputs().any(|deciding| deciding == input);
    let follows = formula.inputs().next().is_some() && formula.inputs().all(decides);
    (follows && point.span.is_none()).then_some(guard)
}

/// A condition outside any block.
pub(super) fn condition(profile: &mut Profile, template: &Arc<Template>) -> Parsed<Formula> {
    Linker { profile, resolver: Resolver::default() }.bind_condition(template, "", 0)
}

struct Linker<'a> {
    profile: &'a mut Profile,
    resolver: Resolver,
}

impl Linker<'_> {
    fn links(&mut self, id: PointId) -> &mut crate::profile::Links {
        self.profile.points[id.index()].links.get_or_insert_default()
    }

    fn read_together(&mut self, id: PointId, other: PointId, place: &Place) -> Parsed<()> {
        let spans = self.profile.point(id).request_span().zip(self.profile.point(other).span);
        let (own, other) = spans
            .filter(|(own, other)| own.table == other.table)
            .ok_or_else(|| place.mistake("one request can hold only points of the same table"))?;
        self.links(id).same_request = Some(own.hull(other));
        Ok(())
    }

    fn bind_condition(
        &mut self,
        template: &Arc<Template>,
        prefix: &str,
        number: u32,
    ) -> Parsed<Formula> {
        if template.uses_own_value {
            return Err(template
                .place
                .mistake("`value` has a meaning only in a point's `formula`"));
        }
        self.bind(template, prefix, number)
    }

    fn bind(&mut self, template: &Arc<Template>, prefix: &str, number: u32) -> Parsed<Formula> {
        let bindings = template
            .names_in_repeat(number)
            .map(|name| self.resolve(&name, prefix, &template.place));
        let formula = Formula::new(template, bindings.collect::<Parsed<_>>()?, number);
        for input in formula.inputs() {
            if !self.profile.point(input).is_readable() {
                let name = self.profile.name_of(input);
                return Err(template
                    .place
                    .mistake(format!("`{name}` is never read, so no formula can use it")));
            }
            self.profile.points[input.index()].is_input = true;
        }
        Ok(formula)
    }

    /// At least one point.
    fn resolve(&mut self, name: &str, prefix: &str, place: &Place) -> Parsed<Box<[PointId]>> {
        self.resolver.resolve(&self.profile.catalog, name, prefix, place)
    }
}
