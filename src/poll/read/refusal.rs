//! Finds what a refused read was refused for, by halving it, while the other points keep coming.

use std::sync::Arc;

use tokio::time::Instant;

use super::Reader;
use super::poll::{Poll, QueuedRead};
use super::program::{PlannedRead, Purpose};
use crate::model::{Exception, Fault, PointId, Span, counted, some_names};
use crate::plan;
use crate::poll::Topic;
use crate::protocol::Request;

/// With this many refusals and no answer, the unit refuses everything, and halving is a waste.
const HOPELESS_AFTER: u32 = 10;
const RETRIES_PER_POLL: u32 = 2;

/// Where a refused read was halved.
#[derive(Clone, Copy)]
pub(super) struct Split {
    before: Span,
    after: Span,
    blames_size: bool,
    refusals_then: u32,
}

/// One poll's dealings with refusals.
#[derive(Default)]
pub(super) struct Bisection {
    accepted: u32,
    refusals: u32,
    retries: u32,
    /// Not halved, unless the unit turns out to answer something.
    postponed: Vec<(Arc<PlannedRead>, Fault)>,
    newly_bad: Vec<(PointId, Fault)>,
    failed_scatter: Option<u8>,
}

impl Poll {
    pub fn refused(&mut self, reader: &mut Reader, fault: Fault, now: Instant) {
        let Some(task) = self.queue.pop_front() else { return };
        let is_busy = matches!(fault, Fault::Refused(exception) if exception.is_busy());
        match (task.step().request.clone(), task) {
            (_, QueuedRead::Confirm(..)) if is_busy => {}
            (_, task) if is_busy => {
                self.take_fields(reader, &task.step().items, now, |_, _| Err(fault.clone()))
            }
            (Request::Scatter { function, .. }, task) => {
                self.bisection.failed_scatter = Some(function);
                reader.learned.pause_scatter(now);
                self.queue.push_front(task);
                self.replan(reader);
            }
            (_, QueuedRead::Confirm(step, split)) => {
                self.bisection.refusals += 1;
                learn_limit(reader, &step, split, now);
                self.replan(reader);
            }
            (_, QueuedRead::Read(step) | QueuedRead::Held(step) | QueuedRead::Retry(step)) => {
                self.bisection.refusals += 1;
                if self.bisection.accepted == 0 && self.bisection.refusals >= HOPELESS_AFTER {
                    self.bisection.postponed.push((step, fault));
                } else {
                    self.halve(reader, step, fault, now);
                }
            }
        }
    }

    fn halve(&mut self, reader: &mut Reader, step: Arc<PlannedRead>, fault: Fault, now: Instant) {
        let atoms = plan::atoms(step.items.iter().map(|item| item.span));
        let blames_size = fault == Fault::Refused(Exception::ILLEGAL_VALUE);
        // Gaps are the likeliest cause, those that the profile does not know most of all.
        let suspicion = |index: usize| match atoms[index - 1].gap_to(atoms[index]) {
            Some(gap) if !blames_size => 1 + usize::from(step.gaps.contains(&gap)),
            _ => 0,
        };
        let middle = (1..atoms.len())
            .max_by_key(|&index| (suspicion(index), index.min(atoms.len() - index)));
        let Some(middle) = middle.filter(|_| fault != Fault::Refused(Exception::ILLEGAL_FUNCTION))
        else {
            return self.give_up(reader, &step, &fault, now);
        };
        reader.learned.withdraw(step.request.spans()[0]);
        let (before, after) = (atoms[middle - 1], atoms[middle]);
        let halves =
            step.items.split_at(step.items.partition_point(|item| item.span.start < after.start));
        let halves = [halves.1, halves.0].map(|items| reader.plain_step(items.to_vec()));
        let split = Split { before, after, blames_size, refusals_then: self.bisection.refusals };
        self.queue.push_front(QueuedRead::Confirm(step, split));
        halves.into_iter().flatten().for_each(|half| self.queue.push_front(QueuedRead::Read(half)));
    }

    fn give_up(&mut self, reader: &mut Reader, step: &PlannedRead, fault: &Fault, now: Instant) {
        if reader.learned.note_refused(step.request.spans()[0], fault.clone(), now) {
            self.bisection.newly_bad.extend(step.items.iter().map(|item| (item.id, fault.clone())));
        }
        self.take_fields(reader, &step.items, now, |_, _| Err(fault.clone()));
    }

    pub(super) fn replan(&mut self, reader: &Reader) {
        let unread = self.queue.drain(..).filter(|task| !matches!(task, QueuedRead::Confirm(..)));
        let items = unread.flat_map(|task| task.step().items.clone());
        let items = items.filter(|item| reader.is_worth_reading(item.id)).collect();
        self.enqueue(reader, items);
    }

    pub(super) fn note_accepted(&mut self, reader: &mut Reader, task: &QueuedRead) {
        self.bisection.accepted += 1;
        match task.step().request {
            Request::Read(span) => reader.learned.note_accepted(span, &task.step().gaps),
            _ => reader.learned.note_scatter_works(),
        }
        if let QueuedRead::Retry(step) = task {
            reader
                .notify(Topic::Recovery, format!("answers again for {}", step.request.spans()[0]));
            reader.learned.forget_refusals();
            self.replan(reader);
        }
    }

    /// Settles the tasks at the head of the queue that take no request.
    pub(super) fn skip_needless(&mut self, reader: &mut Reader, now: Instant) {
        let refusals = self.bisection.refusals;
        let is_needless = |task: &mut QueuedRead| match task {
            QueuedRead::Confirm(_, split) => split.refusals_then != refusals,
            QueuedRead::Held(_) => true,
            QueuedRead::Read(_) | QueuedRead::Retry(_) => false,
        };
        while let Some(task) = self.queue.pop_front_if(is_needless) {
            let QueuedRead::Held(step) = task else { continue };
            match reader.learned.refusal(step.request.spans()[0]).map(|(_, refusal)| refusal) {
                None => self.enqueue(reader, step.items.clone()),
                Some(refusal)
                    if self.purpose == Purpose::OnDemand
                        || (refusal.retry_at <= now
                            && self.bisection.retries < RETRIES_PER_POLL) =>
                {
                    self.bisection.retries += 1;
                    self.queue.push_front(QueuedRead::Retry(step));
                }
                Some(refusal) => {
                    let fault = refusal.fault.clone();
                    self.take_fields(reader, &step.items, now, |_, _| Err(fault.clone()));
                }
            }
        }
    }

    /// Deals with one postponed read, if there is one.
    pub(super) fn resume_bisection(&mut self, reader: &mut Reader, now: Instant) -> bool {
        let Some((step, fault)) = self.bisection.postponed.pop() else { return false };
        match self.bisection.accepted {
            0 => self.give_up(reader, &step, &fault, now),
            _ => self.halve(reader, step, fault, now),
        }
        true
    }

    pub(super) fn conclude_bisection(&mut self, reader: &mut Reader) {
        let Bisection { newly_bad, failed_scatter, refusals, accepted, .. } =
            std::mem::take(&mut self.bisection);
        if let Some(function) = failed_scatter.filter(|_| refusals == 0 && accepted > 0) {
            let words = format!("does not take function 0x{function:02X}, so it is read with 03");
            reader.notify(Topic::Scatter, words);
        }
        if let Some((_, fault)) = newly_bad.first() {
            let names = some_names(newly_bad.iter().map(|(id, _)| reader.profile.name_of(*id)));
            let words = format!(
                "cannot read {} ({fault}): {names}; they are tried again now and then; check the profile's addresses, or `exclude` them",
                counted(newly_bad.len(), "point")
            );
            reader.notify(Topic::Refusal, words);
        }
    }
}

/// The unit answers both halves of a read, and has refused the whole twice.
fn learn_limit(reader: &mut Reader, step: &PlannedRead, split: Split, now: Instant) {
    let (whole, gap) = (step.request.spans()[0], split.before.gap_to(split.after));
    let learned = &mut reader.learned;
    if (split.blames_size || gap.is_none())
        && let Some(largest) = learned.shorten(whole, now)
    {
        let words = format!(
            "refuses to read {} addresses at once; going on with {largest} at most",
            whole.count
        );
        reader.notify(Topic::ReadSize, words);
    } else if let Some(gap) = gap.filter(|gap| step.gaps.contains(gap)) {
        if learned.refuse_gap(gap, now) {
            reader.notify(
                Topic::Gaps,
                "refuses reads across unlisted addresses, so they are left out".into(),
            );
        }
    } else {
        learned.add_boundary(whole.table, split.after.start, now);
    }
}
