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

/// Requests that cover every wanted span, each in one piece.
pub(crate) fn plan(
    wanted: impl IntoIterator<Item = Span>,
    rules: &impl Rules,
    cost: Cost,
) -> Vec<Request> {
    let mut requests = Vec::new();
    for spans in atoms(wanted).chunk_by(|a, b| a.table == b.table) {
        let mut island = 0;
        let atom = |(index, &span): (usize, &Span)| {
            island += usize::from(index > 0 && !rules.may_join(spans[index - 1], span));
            Atom { span, island }
        };
        let atoms: Vec<_> = spans.iter().enumerate().map(atom).collect();
        let (table, largest) = (spans[0].table, rules.largest_read(spans[0].table));
        requests.extend(match rules.scatter().filter(|_| table == Table::Holding) {
            Some(scatter) => scatter::plan(&atoms, largest, scatter, cost),
            None => plain::plan(&atoms, largest, cost),
        });
    }
    requests
}

#[cfg(test)]
mod tests;
