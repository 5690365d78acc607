//! The cheapest mix of scattered and ordinary reads.
//!
//! Filling requests is bin packing. Up to `EXHAUSTIVE_ATOMS` every division is tried; beyond that,
//! every division that keeps the atoms in address order.

use super::plain::READ_BYTES;
use super::{Atom, Cost};
use crate::model::Span;
use crate::profile::Scatter;
use crate::protocol::Request;

const EXHAUSTIVE_ATOMS: usize = 12;
/// Both function codes, and the number of groups.
const SCATTER_BYTES: usize = 3;
const GROUP_BYTES: usize = 3;

struct Planner {
    largest: u16,
    scatter: Scatter,
    cost: Cost,
}

pub(super) fn plan(atoms: &[Atom], largest: u16, scatter: Scatter, cost: Cost) -> Vec<Request> {
    let planner = Planner { largest, scatter, cost };
    if atoms.len() <= EXHAUSTIVE_ATOMS {
        planner.in_any_order(atoms)
    } else {
        planner.in_address_order(atoms)
    }
}

impl Planner {
    fn in_address_order(&self, atoms: &[Atom]) -> Vec<Request> {
        // For each number of atoms covered: the least cost, the last request and where it begins.
        let mut best: Vec<(u64, Option<Request>, usize)> = vec![(0, None, 0)];
        for end in 1..=atoms.len() {
            let options = (0..end).rev().map_while(|first| {
                let (cost, request) = self.one_request(&atoms[first..end])?;
                Some((best[first].0 + cost, Some(request), first))
            });
            best.push(options.min_by_key(|option| option.0).unwrap_or_default());
        }
        let chain = std::iter::successors(Some(atoms.len()), |&end| (end > 0).then(|| best[end].2));
        let mut requests: Vec<_> = chain.filter_map(|end| best[end].1.clone()).collect();
        requests.reverse();
        requests
    }

    /// Sets of atoms are bit masks here.
    fn in_any_order(&self, atoms: &[Atom]) -> Vec<Request> {
        let members = |set: usize| {
            (0..atoms.len()).filter(move |index| set >> index & 1 == 1).map(|index| atoms[index])
        };
        let sets = 0..1usize << atoms.len();
        let single: Vec<_> =
            sets.clone().map(|set| self.one_request(&members(set).collect::<Vec<_>>())).collect();
        // For each set: the least cost, and the part of it that shares a request with its first atom.
        let mut best = vec![(0, 0)];
        for set in sets.skip(1) {
            let first = 1 << set.trailing_zeros();
            let others = set ^ first;
            let parts = std::iter::successors(Some(others), |&part| {
                (part > 0).then(|| (part - 1) & others)
            });
            let options = parts
                .map(|part| part | first)
                .filter_map(|part| Some((single[part].as_ref()?.0 + best[set ^ part].0, part)));
            best.push(options.min().unwrap_or((0, first)));
        }
        let chain = std::iter::successors(Some(best.len() - 1), |&set| {
            (set > 0).then(|| set ^ best[set].1)
        });
        chain.filter_map(|set| Some(single[best[set].1].clone()?.1)).collect()
    }

    /// The cheapest single request for these atoms, if there is one.
    fn one_request(&self, atoms: &[Atom]) -> Option<(u64, Request)> {
        let (first, last) = (atoms.first()?, atoms.last()?);
        let whole = first.span.hull(last.span);
        let plain = (atoms.len() == 1
            || (first.island == last.island && whole.count <= self.largest))
            .then(|| (READ_BYTES + whole.table.bytes(whole.count), Request::Read(whole)));
        let scattered = self.groups(atoms).map(|spans| {
            let data: usize = spans.iter().map(|span| span.table.bytes(span.count)).sum();
            let bytes = SCATTER_BYTES + GROUP_BYTES * spans.len() + data;
            (bytes, Request::Scatter { function: self.scatter.function, spans: spans.into() })
        });
        let (bytes, request) =
            plain.into_iter().chain(scattered).min_by_key(|(bytes, _)| *bytes)?;
        Some((self.cost.nanos(bytes), request))
    }

    /// Reads through the shortest gaps: while there are too many groups, and while that saves bytes.
    fn groups(&self, atoms: &[Atom]) -> Option<Vec<Span>> {
        let mut room = usize::from(self.scatter.registers);
        room = room.checked_sub(atoms.iter().map(|atom| usize::from(atom.span.count)).sum())?;
        let mut gaps: Vec<_> = (1..atoms.len())
            .filter(|&index| atoms[index - 1].island == atoms[index].island)
            .map(|index| {
                (
                    atoms[index - 1]
                        .span
                        .gap_to(atoms[index].span)
                        .map_or(0, |gap| usize::from(gap.count)),
                    index,
                )
            })
            .collect();
        gaps.sort_unstable();
        let mut joins_previous = vec![false; atoms.len()];
        let (mut groups, most) = (atoms.len(), usize::from(self.scatter.groups));
        for (gap, index) in gaps {
            if gap > room || (groups <= most && 2 * gap >= GROUP_BYTES) {
                break;
            }
            (room, groups, joins_previous[index]) = (room - gap, groups - 1, true);
        }
        let mut spans: Vec<Span> = Vec::new();
        for (atom, joins) in atoms.iter().zip(joins_previous) {
            match spans.last_mut() {
                Some(span) if joins => *span = span.hull(atom.span),
                _ => spans.push(atom.span),
            }
        }
        (groups <= most).then_some(spans)
    }
}
