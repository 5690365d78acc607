//! The replies that units still owe.
//!
//! RTU has no transaction id, so a late reply looks like the answer to any request of the same
//! function and length. But a unit answers in order: once it has answered a request that no owed
//! reply could pass for, it owes nothing.

use tokio::time::Instant;

use super::Request;
use crate::model::Unit;

#[derive(Debug, Default)]
pub(crate) struct LateReplyGuard(Vec<Debt>);

#[derive(Debug)]
struct Debt {
    unit: Unit,
    request: Request,
    lapses: Instant,
}

impl Debt {
    /// The owed reply would be accepted for `request`.
    fn resembles(&self, request: &Request) -> bool {
        // Without a byte count, only the checksum would tell two lengths apart.
        let has_no_count = matches!(request, Request::Scatter { .. });
        self.request.function() == request.function()
            && (has_no_count || self.request.reply_len() == request.reply_len())
    }

    /// The owed reply would be a right answer, if a slightly old one.
    fn is_repeated_by(&self, request: &Request) -> bool {
        self.request == *request && !request.is_write()
    }
}

impl LateReplyGuard {
    fn debts(&self, unit: Unit, now: Instant) -> impl Iterator<Item = &Debt> {
        self.0.iter().filter(move |debt| debt.unit == unit && debt.lapses > now)
    }

    /// Until when a reply to `request` could be the answer to another question.
    pub fn confusable_until(&self, unit: Unit, request: &Request, now: Instant) -> Option<Instant> {
        let confusable = |debt: &&Debt| debt.resembles(request) && !debt.is_repeated_by(request);
        self.debts(unit, now).filter(confusable).map(|debt| debt.lapses).max()
    }

    /// Until when a reply to `request` could be an old one. If never, its reply clears all debts.
    pub fn doubtful_until(&self, unit: Unit, request: &Request, now: Instant) -> Option<Instant> {
        self.debts(unit, now).filter(|debt| debt.resembles(request)).map(|debt| debt.lapses).max()
    }

    /// A refusal names only its function, so it may answer any owed request that has the same.
    pub fn refusal_is_ambiguous(&self, unit: Unit, request: &Request, now: Instant) -> bool {
        self.debts(unit, now).any(|debt| {
            debt.request.function() == request.function() && !debt.is_repeated_by(request)
        })
    }

    pub fn owes_until(&self, unit: Unit, now: Instant) -> Option<Instant> {
        self.debts(unit, now).map(|debt| debt.lapses).max()
    }

    /// Notes how a request sent at `sent` ended. It stays owed until `lapses` if that is in doubt.
    pub fn record(
        &mut self,
        unit: Unit,
        request: &Request,
        answered: bool,
        sent: Instant,
        lapses: Instant,
    ) {
        // The answer to a repeated request may be the first one's, with the second still to come.
        let caught_up = answered && self.doubtful_until(unit, request, sent).is_none();
        self.0.retain(|debt| {
            debt.lapses > sent && !(debt.unit == unit && (caught_up || debt.request == *request))
        });
        if !caught_up {
            self.0.push(Debt { unit, request: request.clone(), lapses });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::{Span, Table};

    const UNIT: Unit = Unit(1);

    fn read(start: u16, count: u16) -> Request {
        Request::Read(Span::new(Table::Holding, start, count))
    }

    fn owing(request: &Request) -> (LateReplyGuard, Instant, Instant) {
        let (mut guard, now) = (LateReplyGuard::default(), Instant::now());
        let lapses = now + Duration::from_secs(5);
        guard.record(UNIT, request, false, now, lapses);
        (guard, now, lapses)
    }

    #[test]
    fn only_another_question_with_the_same_shape_must_wait() {
        let (guard, now, lapses) = owing(&read(0, 2));
        assert_eq!(guard.confusable_until(UNIT, &read(9, 2), now), Some(lapses));
        assert_eq!(guard.confusable_until(UNIT, &read(0, 2), now), None);
        assert_eq!(guard.confusable_until(UNIT, &read(9, 3), now), None);
        assert_eq!(guard.confusable_until(Unit(2), &read(9, 2), now), None);
        assert_eq!(guard.confusable_until(UNIT, &read(9, 2), lapses), None);
    }

    #[test]
    fn an_answer_to_a_repeat_pays_nothing_but_one_of_another_length_pays_all() {
        let (mut guard, now, lapses) = owing(&read(0, 2));
        guard.record(UNIT, &read(0, 2), true, now, lapses);
        assert_eq!(guard.owes_until(UNIT, now), Some(lapses));
        guard.record(UNIT, &read(0, 3), true, now, lapses);
        assert_eq!(guard.owes_until(UNIT, now), None);
    }

    #[test]
    fn an_old_acknowledgement_never_passes_for_the_same_write_again() {
        let write = Request::WriteOne { table: Table::Holding, address: 7, word: 1 };
        let (guard, now, lapses) = owing(&write);
        assert_eq!(guard.confusable_until(UNIT, &write, now), Some(lapses));
    }

    #[test]
    fn coil_reads_that_fill_the_same_bytes_are_confusable() {
        let coils = |start, count| Request::Read(Span::new(Table::Coil, start, count));
        let (guard, now, _) = owing(&coils(0, 1));
        assert!(guard.confusable_until(UNIT, &coils(50, 8), now).is_some());
        assert!(guard.refusal_is_ambiguous(UNIT, &coils(50, 9), now));
    }
}
