//! The read that a model accepts for some addresses: even, aligned, or with nothing else in it.

use super::Profile;
use crate::model::Span;

impl Profile {
    /// The shortest read that holds the span. `None` if that would take in a password, a write-only
    /// register, or a point that must be read alone.
    pub fn request_for(&self, span: Span) -> Option<Span> {
        let is_allowed = |read: &Span| {
            !self.forbidden.touches(*read)
                && self.alone.iter().all(|&alone| alone == span || !alone.overlaps(*read))
        };
        let aligned = self.limits.aligned(span);
        if span.table.holds_bits() || !self.limits.even_reads || aligned.count.is_multiple_of(2) {
            return Some(aligned).filter(is_allowed);
        }
        let longer = |start| Span::new(span.table, start, aligned.count + 1);
        let reads = [Some(aligned.start), aligned.start.checked_sub(1)].into_iter().flatten();
        let reads = reads.map(longer).filter(|read| read.end() <= 1 << 16).filter(is_allowed);
        reads.min_by_key(|&read| !self.readable.covers(read))
    }

    /// The span has a point in it that must be read alone.
    pub fn touches_alone(&self, span: Span) -> bool {
        self.alone.iter().any(|alone| alone.overlaps(span))
    }
}
