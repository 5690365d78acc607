//! Wanted addresses and a device's limits in, the cheapest requests out.

mod cost;
mod plain;
mod scatter;

pub(crate) use cost::Cost;

use crate::model::{Span, Table};
use crate::profile::Scatter;
use crate::protocol::Request;

/// What a unit allows.
pub(crate) trait Rules {
    fn largest_read(&self, table: Table) -> u16;

    /// Whether one read may run from `before` on to `after`, through what lies between.
    fn may_join(&self, before: Span, after: Span) -> bool;

    fn scatter(&self) -> Option<Scatter>;

    /// The span, widened to where a read may begin and end.
    fn aligned(&self, span: Span) -> Span {
        span
    }

    /// Whether its request may hold nothing else.
    fn is_alone(&self, _span: Span) -> bool {
        false
    }
}

/// A run that is never split across requests.
#[derive(Clone, Copy, Debug)]
struct Atom {
    span: Span,
    /// One read may cover atoms of the same island only.
    island: usize,
}

/// Sorts spans and joins those that overlap.
pub(crate) fn atoms(spans: impl IntoIterator<Item = Span>) -> Vec<Span> {
    let mut spans: Vec<_> = spans.into_iter().collect();
    spans.sort_unstable();
    spans.dedup_by(|next, atom| {
        let overlaps = atom.overlaps(*next);
        if overlaps {
            *atom = atom.hull(*next);
        }
        overlaps
    });
    spans
}

/// Requests that cover every wanted span, each in one piece. The two spans of a pair in `together`
/// share a request where the unit allows it, even if that costs more.
pub(crate) fn plan(
    wanted: impl IntoIterator<Item = Span>,
    together: &[[Span; 2]],
    rules: &impl Rules,
    cost: Cost,
) -> Vec<Request> {
    let mut requests = Vec::new();
    let (alone, shared): (Vec<_>, Vec<_>) =
        atoms(wanted).into_iter().partition(|&span| rules.is_alone(span));
    for spans in shared.chunk_by(|a, b| a.table == b.table) {
        let mut island = 0;
        let atom = |(index, &span): (usize, &Span)| {
            island += usize::from(index > 0 && !rules.may_join(spans[index - 1], span));
            Atom { span: rules.aligned(span), island }
        };
        let mut atoms: Vec<_> = spans.iter().enumerate().map(atom).collect();
        let (table, largest) = (spans[0].table, rules.largest_read(spans[0].table));
        let cheapest = |atoms: &[Atom]| match rules.scatter().filter(|_| table == Table::Holding) {
            Some(scatter) => scatter::plan(atoms, largest, scatter, cost),
            None => plain::plan(atoms, largest, cost),
        };
        // Joining one pair may part another. Each turn leaves fewer atoms, so this ends.
        let mut planned = cheapest(&atoms);
        while join_parted(&mut atoms, together, &planned, largest) {
            planned = cheapest(&atoms);
        }
        requests.extend(planned);
    }
    requests.extend(alone.into_iter().map(Request::Read));
    requests
}

/// Makes one atom of each pair that the requests part needlessly. Returns whether there was any.
fn join_parted(
    atoms: &mut Vec<Atom>,
    together: &[[Span; 2]],
    requests: &[Request],
    largest: u16,
) -> bool {
    let request_of = |span: Span| {
        requests.iter().position(|request| request.spans().iter().any(|read| read.contains(span)))
    };
    let atoms_before = atoms.len();
    for &[one, other] in together {
        let atom_of = |span: Span| {
            let index = atoms.partition_point(|atom| atom.span.end() <= span.start.into());
            atoms.get(index).is_some_and(|atom| atom.span.contains(span)).then_some(index)
        };
        let (Some(a), Some(b)) = (atom_of(one), atom_of(other)) else { continue };
        let (first, last) = (a.min(b), a.max(b));
        let span = atoms[first].span.hull(atoms[last].span);
        if atoms[first].island == atoms[last].island
            && span.count <= largest
            && request_of(one) != request_of(other)
        {
            atoms[first].span = span;
            atoms.drain(first + 1..last + 1);
        }
    }
    atoms.len() < atoms_before
}

#[cfg(test)]
mod tests;
