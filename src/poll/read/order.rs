//! The order of a poll's requests.
//!
//! An input that reads the same after a value as it did in the last poll held while the value was
//! read. So a value goes first and its inputs follow, and then a steady poll needs no request twice.
//! Where the input is what changes more often, as the low half of a counter does, they swap places.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use super::cache::InputCache;
use super::item::PlannedRead;
use super::needs::Operand;
use crate::model::PointId;

/// A point, and the others that its value is worked out from.
pub(super) struct Dependent {
    pub id: PointId,
    pub operands: Rc<[Operand]>,
}

/// Two reads by their places in the plan.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Pair {
    values: usize,
    inputs: usize,
}

/// What ties the reads of a pair together.
#[derive(Default)]
struct Tie {
    values: Vec<PointId>,
    inputs: BTreeSet<PointId>,
    has_guard: bool,
}

/// Sorts the reads, and returns the points that come after others which need them.
pub(super) fn sort(
    reads: &mut Vec<Arc<PlannedRead>>,
    dependents: &[Dependent],
    cache: &InputCache,
) -> Vec<PointId> {
    if reads.len() < 2 || dependents.is_empty() {
        return Vec::new();
    }
    let changes = |&id: &PointId| cache.recent_changes(id);
    let mut followers = vec![BTreeSet::new(); reads.len()];
    let mut late = BTreeSet::new();
    for (pair, tie) in ties(reads, dependents, cache) {
        // One change more is chance.
        let of_inputs = || tie.inputs.iter().map(changes).max().unwrap_or(0);
        let of_values = || tie.values.iter().map(changes).max().unwrap_or(0);
        if tie.has_guard || of_inputs() <= of_values() + 1 {
            followers[pair.values].insert(pair.inputs);
            late.extend(tie.inputs);
        } else {
            followers[pair.inputs].insert(pair.values);
            late.extend(tie.values);
        }
    }
    *reads = leaders_first(&followers).into_iter().map(|place| Arc::clone(&reads[place])).collect();
    late.into_iter().collect()
}

fn ties(
    reads: &[Arc<PlannedRead>],
    dependents: &[Dependent],
    cache: &InputCache,
) -> BTreeMap<Pair, Tie> {
    let mut places = Vec::new();
    for (place, read) in reads.iter().enumerate() {
        for id in read.points() {
            places.resize(places.len().max(id.index() + 1), None);
            places[id.index()] = Some(place);
        }
    }
    let place_of = |id: PointId| places.get(id.index()).copied().flatten();
    let mut ties: BTreeMap<Pair, Tie> = BTreeMap::new();
    for Dependent { id, operands } in dependents {
        let read_here = || operands.iter().filter(|operand| place_of(operand.id).is_some());
        // For a point without registers, the operand that changes most stands in.
        let stand_in = || {
            let of_formula = read_here().filter(|operand| !operand.is_guard);
            of_formula.map(|operand| operand.id).max_by_key(|&id| cache.recent_changes(id))
        };
        let Some(value) = place_of(*id).map(|_| *id).or_else(stand_in) else {
            continue;
        };
        for operand in read_here() {
            if let (Some(values), Some(inputs)) = (place_of(value), place_of(operand.id))
                && values != inputs
            {
                let tie = ties.entry(Pair { values, inputs }).or_default();
                tie.values.push(value);
                tie.inputs.insert(operand.id);
                tie.has_guard |= operand.is_guard;
            }
        }
    }
    ties
}

/// Keeps the order of addresses, except that a read waits for those that it has to follow.
fn leaders_first(followers: &[BTreeSet<usize>]) -> Vec<usize> {
    let mut leaders_left = vec![0usize; followers.len()];
    followers.iter().flatten().for_each(|&follower| leaders_left[follower] += 1);
    let mut left: BTreeSet<_> = (0..followers.len()).collect();
    let mut ready: BTreeSet<_> = left.iter().copied().filter(|&at| leaders_left[at] == 0).collect();
    let mut order = Vec::new();
    // Of two reads that need each other, either may go first.
    while let Some(place) = ready.pop_first().or_else(|| left.first().copied()) {
        left.remove(&place);
        order.push(place);
        for &follower in &followers[place] {
            leaders_left[follower] -= 1;
            if leaders_left[follower] == 0 && left.contains(&follower) {
                ready.insert(follower);
            }
        }
    }
    order
}
