//! The cheapest cover by ordinary reads, each one run of addresses.

use std::collections::VecDeque;

use super::{Atom, Cost};
use crate::protocol::Request;

/// Request and reply, apart from the data.
pub(super) const READ_BYTES: usize = 5 + 2;

/// The cheapest way to cover the first `n` atoms ends with a read from some atom to the last. Of two
/// atoms that such a read could begin at, the better one stays the better one as `n` grows, provided
/// both fill the reply's bytes alike. So each alignment keeps its candidates in a queue, best first,
/// and 20,000 coils plan in linear time.
pub(super) fn plan(atoms: &[Atom], largest: u16, cost: Cost) -> Vec<Request> {
    let alignments = if atoms[0].span.table.holds_bits() { 8 } else { 1 };
    let mut candidates = vec![VecDeque::new(); alignments];
    // For each `n`: the least cost, and the atom at which the last read begins.
    let mut best = vec![(0, 0)];
    for (last, atom) in atoms.iter().enumerate() {
        let total = |first: usize| {
            let span = atoms[first].span.hull(atom.span);
            best[first].0 + cost.nanos(READ_BYTES + span.table.bytes(span.count))
        };
        let reaches = |first: usize| {
            let reach = atom.span.end() - u32::from(atoms[first].span.start);
            first == last || (atoms[first].island == atom.island && reach <= largest.into())
        };
        for queue in &mut candidates {
            while queue.pop_front_if(|first| !reaches(*first)).is_some() {}
        }
        let queue = &mut candidates[usize::from(atom.span.start) % alignments];
        while queue.pop_back_if(|first| total(*first) > total(last)).is_some() {}
        queue.push_back(last);
        let firsts = candidates.iter().filter_map(|queue| queue.front().copied());
        let cheapest = firsts.map(|first| (total(first), first)).min();
        best.push(cheapest.unwrap_or((total(last), last)));
    }
    let mut requests = Vec::new();
    let mut end = atoms.len();
    while end > 0 {
        let first = best[end].1;
        requests.push(Request::Read(atoms[first].span.hull(atoms[end - 1].span)));
        end = first;
    }
    requests.reverse();
    requests
}
