//! What must be read to have some points, given which blocks are known to exist.

use std::collections::BTreeSet;

use super::cache::{InputCache, Presence};
use crate::model::PointId;
use crate::profile::{Formula, Profile, ScopeId};

#[derive(Default)]
pub(super) struct Needs {
    /// The wanted points that exist.
    pub points: Vec<PointId>,
    /// What those are computed from, and what says whether their blocks exist.
    pub inputs: BTreeSet<PointId>,
    /// What would show that an absent block has been fitted.
    pub search: BTreeSet<PointId>,
}

pub(super) fn of(profile: &Profile, cache: &InputCache, wanted: &[PointId]) -> Needs {
    let mut walk = Walk {
        profile,
        cache,
        needs: Needs::default(),
        visited: vec![false; profile.scopes.len()],
    };
    for &id in wanted {
        if walk.enter(profile.point(id).scope) {
            walk.needs.points.push(id);
            profile.inputs(id).for_each(|input| walk.add(input, None, false));
        }
    }
    walk.needs
}

struct Walk<'a> {
    profile: &'a Profile,
    cache: &'a InputCache,
    needs: Needs,
    visited: Vec<bool>,
}

impl Walk<'_> {
    /// Notes what decides whether the block exists, and returns whether it is known to.
    fn enter(&mut self, scope: Option<ScopeId>) -> bool {
        let Some(id) = scope else { return true };
        let (scope, presence) = (&self.profile.scopes[id.index()], self.cache.presence(scope));
        let parent_exists = self.enter(scope.parent);
        if parent_exists && !std::mem::replace(&mut self.visited[id.index()], true) {
            for input in scope.present.iter().flat_map(|present| present.inputs()) {
                self.add(input, Some(id), presence == Presence::Absent);
            }
        }
        parent_exists && presence == Presence::Present
    }

    /// A block's own presence bit is read whether or not the block exists.
    fn add(&mut self, id: PointId, deciding: Option<ScopeId>, for_search: bool) {
        let (profile, point) = (self.profile, self.profile.point(id));
        let is_inside = profile.scopes_around(point.scope).any(|scope| Some(scope) == deciding);
        if !is_inside && !self.enter(point.scope) {
            return;
        }
        let set = if for_search { &mut self.needs.search } else { &mut self.needs.inputs };
        if set.insert(id) {
            profile.inputs(id).for_each(|input| self.add(input, deciding, for_search));
        }
    }
}

/// A point with registers, which the value of another is worked out from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Operand {
    pub id: PointId,
    /// It only says whether the value is valid.
    pub is_guard: bool,
}

/// All operands of a point, also those behind the formulas that its own formula builds on.
pub(crate) fn operands(profile: &Profile, id: PointId) -> Vec<Operand> {
    let (mut found, mut visited) = (Vec::new(), BTreeSet::new());
    let mut to_visit = vec![Operand { id, is_guard: false }];
    let mut guards = Vec::new();
    // Guards come last, so that a point which is in a formula as well does not count as one.
    while let Some(operand) = to_visit.pop().or_else(|| guards.pop()) {
        if !visited.insert(operand.id) {
            continue;
        }
        let point = profile.point(operand.id);
        if operand.id != id && point.span.is_some() {
            found.push(operand);
        }
        let of_formula = point.formula().into_iter().flat_map(Formula::inputs);
        to_visit.extend(of_formula.map(|id| Operand { id, ..operand }));
        guards.extend(profile.inputs(operand.id).map(|id| Operand { id, is_guard: true }));
    }
    found
}

/// The points that say whether this one's block is fitted.
pub(super) fn presence_inputs(profile: &Profile, id: PointId) -> impl Iterator<Item = PointId> {
    let scopes = profile.scopes_around(profile.point(id).scope);
    scopes
        .filter_map(|scope| profile.scopes[scope.index()].present.as_ref())
        .flat_map(Formula::inputs)
}
