//! A set of addresses across the four tables.

use crate::model::Span;

/// Sorted runs that neither overlap nor touch.
#[derive(Clone, Debug, Default)]
pub(crate) struct AddressMap(Vec<Span>);

impl AddressMap {
    pub fn new(mut spans: Vec<Span>) -> Self {
        spans.sort_unstable();
        spans.dedup_by(|next, run| {
            let joins = next.table == run.table
                && u32::from(next.start) <= run.end()
                && next.end() - u32::from(run.start) <= u32::from(u16::MAX);
            if joins {
                *run = run.hull(*next);
            }
            joins
        });
        spans.shrink_to_fit();
        Self(spans)
    }

    pub fn runs(&self) -> &[Span] {
        &self.0
    }

    pub fn covers(&self, span: Span) -> bool {
        self.first_reaching(span).is_some_and(|run| run.contains(span))
    }

    pub fn touches(&self, span: Span) -> bool {
        self.first_reaching(span).is_some_and(|run| run.overlaps(span))
    }

    fn first_reaching(&self, span: Span) -> Option<Span> {
        let before = |run: &Span| (run.table, run.end()) <= (span.table, u32::from(span.start));
        self.0.get(self.0.partition_point(before)).copied()
    }
}
