//! The requests that a poll has still to send. A refused one is halved until the cause is found,
//! while the other points keep coming.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use tokio::time::Instant;

use super::item::{Content, Item, PlannedRead, Reads};
use super::needs;
use super::reader::Reader;
use crate::model::{Block, Exception, Fault, PointId, Span, counted, some_names};
use crate::plan;
use crate::poll::Topic;
use crate::protocol::Request;

/// With this many refusals and no answer, the unit refuses everything, and halving is a waste.
const HOPELESS_AFTER: u32 = 10;
const RETRIES_PER_POLL: u32 = 2;

struct Queued {
    read: Arc<PlannedRead>,
    state: State,
}

enum State {
    ToSend,
    /// Its span is known to be refused. It is asked for again if its time has come.
    Held,
    /// That time has come.
    Retry,
    /// It has just been refused, and waits to see whether its slot is still fitted.
    Refused(Fault),
    /// It was refused, and its halves come first. If neither is refused, it is sent once more.
    Confirm(Split),
}

/// Where a refused read was halved.
#[derive(Clone, Copy)]
struct Split {
    before: Span,
    after: Span,
    blames_size: bool,
    refusals_then: u32,
}

/// What has come of a read in the end.
pub(super) struct Finished {
    pub read: Arc<PlannedRead>,
    pub result: Result<Vec<Block>, Fault>,
}

#[derive(Default)]
pub(super) struct ReadQueue {
    queue: VecDeque<Queued>,
    /// What is known to be refused is asked for again at once.
    always_retries: bool,
    accepted: u32,
    refusals: u32,
    retries: u32,
    /// Refused, and not halved unless the unit turns out to answer something.
    postponed: Vec<(Arc<PlannedRead>, Fault)>,
    newly_bad: Vec<PointId>,
    first_fault: Option<Fault>,
    failed_scatter: Option<u8>,
}

impl ReadQueue {
    pub fn new(always_retries: bool) -> Self {
        Self { always_retries, ..Self::default() }
    }

    /// What to send next. Call `skip_needless` first.
    pub fn front(&self) -> Option<&PlannedRead> {
        self.queue.front().map(|queued| &*queued.read)
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn clear(&mut self) {
        self.queue.clear();
        self.postponed.clear();
    }

    pub fn push(&mut self, reader: &Reader, reads: &Reads) {
        let mut held = reads.held.clone();
        held.sort_by_key(|read| reader.learned.refusal(read.span()).map(|known| known.retry_at));
        let to_send = reads.to_send.iter().cloned();
        self.queue.extend(to_send.map(|read| Queued { read, state: State::ToSend }));
        self.queue.extend(held.into_iter().map(|read| Queued { read, state: State::Held }));
    }

    /// Plans what is left anew.
    pub fn replan(&mut self, reader: &Reader) {
        let unread =
            self.queue.drain(..).filter(|queued| !matches!(queued.state, State::Confirm(_)));
        let mut items: Vec<_> = unread.flat_map(|queued| queued.read.items.clone()).collect();
        items.retain(|item| item.id().is_none_or(|id| reader.is_worth_reading(id)));
        self.push(reader, &reader.reads(items));
    }

    /// Deals with what takes no request, up to the first read that has to be given up.
    pub fn skip_needless(&mut self, reader: &mut Reader, now: Instant) -> Option<Finished> {
        loop {
            let finished = match self.queue.pop_front() {
                Some(Queued { read, state: State::Held }) => self.retry_if_due(reader, read, now),
                Some(Queued { read, state: State::Refused(fault) }) => {
                    self.bisect(reader, read, fault, now)
                }
                // One of its halves was refused, which explains it.
                Some(Queued { state: State::Confirm(split), .. })
                    if split.refusals_then != self.refusals =>
                {
                    None
                }
                Some(queued) => {
                    self.queue.push_front(queued);
                    return None;
                }
                None => match self.postponed.pop()? {
                    (read, fault) if self.accepted == 0 => self.give_up(reader, read, fault, now),
                    (read, fault) => self.halve(reader, read, fault, now),
                },
            };
            if finished.is_some() {
                return finished;
            }
        }
    }

    fn retry_if_due(
        &mut self,
        reader: &Reader,
        read: Arc<PlannedRead>,
        now: Instant,
    ) -> Option<Finished> {
        let Some(refusal) = reader.learned.refusal(read.span()) else {
            self.push(reader, &reader.reads(read.items.clone()));
            return None;
        };
        if self.always_retries || (refusal.retry_at <= now && self.retries < RETRIES_PER_POLL) {
            self.retries += 1;
            self.queue.push_front(Queued { read, state: State::Retry });
            return None;
        }
        Some(Finished { read, result: Err(refusal.fault.clone()) })
    }

    /// Takes the answer to the front request, or the reason why there will be none.
    pub fn take_reply(
        &mut self,
        reader: &mut Reader,
        reply: Result<Vec<Block>, Fault>,
        now: Instant,
    ) -> Option<Finished> {
        let queued = self.queue.pop_front()?;
        match reply {
            Ok(blocks) => self.answered(reader, queued, blocks),
            Err(fault) => self.refused(reader, queued, fault, now),
        }
    }

    fn answered(
        &mut self,
        reader: &mut Reader,
        Queued { read, state }: Queued,
        blocks: Vec<Block>,
    ) -> Option<Finished> {
        self.accepted += 1;
        match read.request {
            Request::Read(span) => reader.learned.note_accepted(span, &read.gaps),
            _ => reader.learned.note_scatter_works(),
        }
        if matches!(state, State::Retry) {
            reader.notify(Topic::Recovery, format!("answers again for {}", read.span()));
            reader.learned.forget_refusals();
            self.replan(reader);
        }
        (!matches!(state, State::Confirm(_))).then_some(Finished { read, result: Ok(blocks) })
    }

    fn refused(
        &mut self,
        reader: &mut Reader,
        Queued { read, state }: Queued,
        fault: Fault,
        now: Instant,
    ) -> Option<Finished> {
        let is_busy = matches!(fault, Fault::Refused(exception) if exception.is_busy());
        match (&read.request, state) {
            (_, State::Confirm(_)) if is_busy => {}
            _ if is_busy => return Some(Finished { read, result: Err(fault) }),
            (&Request::Scatter { function, .. }, state) => {
                self.failed_scatter = Some(function);
                reader.learned.pause_scatter(now);
                self.queue.push_front(Queued { read, state });
                self.replan(reader);
            }
            (_, State::Confirm(split)) => {
                self.refusals += 1;
                learn_limit(reader, &read, split, now);
                self.replan(reader);
            }
            _ => {
                // A unit may refuse the registers of a slot that has just been emptied.
                let presence_reads = self.take_presence_reads(reader, &read);
                self.queue.push_front(Queued { read, state: State::Refused(fault) });
                presence_reads.into_iter().rev().for_each(|queued| self.queue.push_front(queued));
            }
        }
        None
    }

    /// Takes those reads out of the queue that would show whether the slots of `refused` are fitted.
    fn take_presence_reads(&mut self, reader: &Reader, refused: &PlannedRead) -> Vec<Queued> {
        let mut deciding: BTreeSet<_> =
            refused.points().flat_map(|id| needs::presence_inputs(&reader.profile, id)).collect();
        // The halves of a read must keep their places.
        for queued in self.queue.iter().filter(|queued| matches!(queued.state, State::Confirm(_))) {
            deciding.retain(|&id| !queued.read.points().any(|halved| halved == id));
        }
        let decides = |queued: &Queued| {
            matches!(queued.state, State::ToSend)
                && queued.read.points().any(|id| deciding.contains(&id))
        };
        let (taken, kept): (Vec<_>, Vec<_>) = self.queue.drain(..).partition(decides);
        self.queue = kept.into();
        taken
    }

    fn bisect(
        &mut self,
        reader: &mut Reader,
        read: Arc<PlannedRead>,
        fault: Fault,
        now: Instant,
    ) -> Option<Finished> {
        self.refusals += 1;
        if self.accepted == 0 && self.refusals >= HOPELESS_AFTER {
            self.postponed.push((read, fault));
            return None;
        }
        self.halve(reader, read, fault, now)
    }

    fn halve(
        &mut self,
        reader: &mut Reader,
        read: Arc<PlannedRead>,
        fault: Fault,
        now: Instant,
    ) -> Option<Finished> {
        let items = match read.items[..] {
            [Item { span, content: Content::Record }] => {
                Item::record(span, span.count.div_ceil(2)).collect()
            }
            _ => read.items.clone(),
        };
        let atoms = plan::atoms(items.iter().map(|item| item.span));
        let blames_size = fault == Fault::Refused(Exception::ILLEGAL_VALUE);
        // Gaps are the likeliest cause, those that the profile does not know most of all.
        let suspicion = |index: usize| match atoms[index - 1].gap_to(atoms[index]) {
            Some(gap) if !blames_size => 1 + usize::from(read.gaps.contains(&gap)),
            _ => 0,
        };
        let middle = (1..atoms.len())
            .max_by_key(|&index| (suspicion(index), index.min(atoms.len() - index)));
        let Some(middle) = middle.filter(|_| fault != Fault::Refused(Exception::ILLEGAL_FUNCTION))
        else {
            return self.give_up(reader, read, fault, now);
        };
        reader.learned.withdraw(read.span());
        let (before, after) = (atoms[middle - 1], atoms[middle]);
        let split = Split { before, after, blames_size, refusals_then: self.refusals };
        self.queue.push_front(Queued { read, state: State::Confirm(split) });
        let (first, second) =
            items.split_at(items.partition_point(|item| item.span.start < after.start));
        for read in [second, first].into_iter().filter_map(|half| reader.plain_read(half.into())) {
            self.queue.push_front(Queued { read, state: State::ToSend });
        }
        None
    }

    fn give_up(
        &mut self,
        reader: &mut Reader,
        read: Arc<PlannedRead>,
        fault: Fault,
        now: Instant,
    ) -> Option<Finished> {
        if reader.learned.note_refused(read.span(), fault.clone(), now) {
            self.newly_bad.extend(read.points());
            self.first_fault.get_or_insert(fault.clone());
        }
        // An input may be in the queue a second time.
        let asks_again = |queued: &Queued| {
            matches!(queued.state, State::ToSend)
                && queued.read.items.iter().any(|item| item.span.overlaps(read.span()))
        };
        if self.queue.iter().any(asks_again) {
            self.replan(reader);
        }
        Some(Finished { read, result: Err(fault) })
    }

    /// Tells the operator what the poll has found out.
    pub fn report(&mut self, reader: &mut Reader) {
        let others_work = self.refusals == 0 && self.accepted > 0;
        if let Some(function) = self.failed_scatter.take().filter(|_| others_work) {
            let words = format!("does not take function 0x{function:02X}, so it is read with 03");
            reader.notify(Topic::Scatter, words);
        }
        if let Some(fault) = self.first_fault.take().filter(|_| !self.newly_bad.is_empty()) {
            let names = some_names(self.newly_bad.iter().map(|&id| reader.profile.name_of(id)));
            let words = format!(
                "cannot read {} ({fault}): {names}; they are tried again now and then; check the profile's addresses, or `exclude` them",
                counted(self.newly_bad.len(), "point")
            );
            reader.notify(Topic::Refusal, words);
        }
    }
}

/// The unit answers both halves of a read, and has refused the whole twice.
fn learn_limit(reader: &mut Reader, read: &PlannedRead, split: Split, now: Instant) {
    let (whole, gap) = (read.span(), split.before.gap_to(split.after));
    if (split.blames_size || gap.is_none())
        && let Some(largest) = reader.learned.shorten(whole, now)
    {
        let words = format!(
            "refuses to read {} addresses at once; going on with {largest} at most",
            whole.count
        );
        reader.notify(Topic::ReadSize, words);
    } else if let Some(gap) = gap.filter(|gap| read.gaps.contains(gap)) {
        if reader.learned.refuse_gap(gap, now) {
            let words = "refuses reads across unlisted addresses, so they are left out";
            reader.notify(Topic::Gaps, words.into());
        }
    } else {
        reader.learned.add_boundary(whole.table, split.after.start, now);
    }
}
