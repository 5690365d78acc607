//! One poll in progress: the readings so far, and those that still wait for their inputs.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::once_with;
use std::mem::take;
use std::sync::Arc;

use tokio::time::Instant;

use super::cache::ReplyNumber;
use super::coverage::{Coverage, covers, uncovered};
use super::item::{Content, Item, PlannedRead};
use super::moment::{Evidence, OwnField};
use super::needs;
use super::queue::{Finished, ReadQueue};
use super::read_plan::{Borrowed, Purpose, ReadPlan, Wanted};
use super::reader::Reader;
use super::replies::Replies;
use crate::model::{Block, Fault, PointId, Reading, Span, Value, Values};
use crate::profile::Fields;
use crate::protocol::Request;

/// How often a value and its inputs are read again, before it is bad because they keep changing.
const MAX_REREADS: u8 = 2;

pub(crate) struct Poll {
    wanted: Arc<[PointId]>,
    purpose: Purpose,
    /// More than one if blocks turned out to exist while it ran.
    plans: Vec<Arc<ReadPlan>>,
    /// The versions of presence when it began and when it last planned.
    presence_at_start: u64,
    presence_planned: u64,
    removals: u64,
    /// The device's last reply before it.
    began: ReplyNumber,
    queue: ReadQueue,
    borrowed: BTreeSet<PointId>,
    readings: Vec<(PointId, Reading)>,
    /// Points that wait for the inputs of their formulas and guards.
    waiting: Vec<Waiting>,
    rereads: u8,
    /// The queue holds nothing but such a repeat, and `waiting` is sorted.
    is_rereading: bool,
    raw: Replies,
    /// Points that were published before it was over, or skipped.
    done: BTreeSet<PointId>,
    /// How many those were when a write last made it begin again.
    done_at_restart: Option<usize>,
    skipped: Vec<PointId>,
    /// Why a record of an event log cannot be read.
    record_fault: Option<Fault>,
}

struct Waiting {
    id: PointId,
    own: Option<OwnField>,
}

impl Poll {
    pub fn new(
        reader: &Reader,
        plan: Arc<ReadPlan>,
        wanted: Arc<[PointId]>,
        purpose: Purpose,
        now: Instant,
    ) -> Self {
        let mut poll = Self {
            wanted,
            purpose,
            plans: Vec::new(),
            presence_at_start: reader.cache.version,
            presence_planned: reader.cache.version,
            removals: reader.removals(),
            began: reader.cache.last_reply(),
            queue: ReadQueue::new(purpose == Purpose::OnDemand),
            borrowed: BTreeSet::new(),
            readings: Vec::with_capacity(plan.points.len()),
            waiting: Vec::new(),
            rereads: 0,
            is_rereading: false,
            raw: Replies::default(),
            done: BTreeSet::new(),
            done_at_restart: None,
            skipped: Vec::new(),
            record_fault: None,
        };
        poll.add(reader, plan, now);
        poll
    }

    /// Reads records of an event log as well as points. It ends at the first that cannot be read.
    pub fn of_records(
        reader: &mut Reader,
        records: &[Span],
        points: Arc<[PointId]>,
        purpose: Purpose,
        now: Instant,
    ) -> Self {
        reader.learned.forget_lapsed(now);
        let plan = ReadPlan::whole(reader, Wanted { points: &points, records, purpose });
        Self::new(reader, Arc::new(plan), points, purpose, now)
    }

    /// Drops all that has been read and not yet published, and reads it anew.
    pub fn restart(&mut self, reader: &mut Reader, now: Instant) {
        self.queue.report(reader);
        let (mut done, mut skipped) = (take(&mut self.done), take(&mut self.skipped));
        // These points take more requests than fit between two writes. They must not hold up the rest.
        let is_stuck = self.done_at_restart == Some(done.len()) && !self.raw.is_empty();
        if is_stuck && matches!(self.purpose, Purpose::Cyclic(_)) {
            skipped.extend(self.waiting.iter().map(|point| point.id));
            // It has not even got past their inputs.
            if self.waiting.is_empty() {
                let is_left = |id: &&PointId| !done.contains(id) && covers(&self.plans, **id);
                let left = self.wanted.iter().filter(is_left);
                skipped.extend(left.filter(|&&id| !reader.profile.point(id).is_plain()));
            }
            done.extend(&skipped);
        }
        let has_input = |id| self.has_restarted() && reader.cache.has_read(id);
        let plan = ReadPlan::remainder(reader, self.wanted(), |id| done.contains(&id), has_input);
        let anew = Self::new(reader, Arc::new(plan), Arc::clone(&self.wanted), self.purpose, now);
        *self = Self { done_at_restart: Some(done.len()), done, skipped, ..anew };
    }

    pub fn has_restarted(&self) -> bool {
        self.done_at_restart.is_some()
    }

    /// The points that it left out because writes kept coming between their requests.
    pub fn skipped(&self) -> &[PointId] {
        &self.skipped
    }

    /// It had to read inputs again, which another order of requests might have spared.
    pub fn has_reread(&self) -> bool {
        self.rereads > 0
    }

    fn wanted(&self) -> Wanted<'_> {
        Wanted { points: &self.wanted, records: &[], purpose: self.purpose }
    }

    fn add(&mut self, reader: &Reader, plan: Arc<ReadPlan>, now: Instant) {
        let cache = &reader.cache;
        let stale = plan.borrowed.iter().filter(|input| !cache.is_fresh(input.id, input.life, now));
        // What a write has put in doubt comes last, so that under many writes other points get through.
        let (last, stale): (Vec<&Borrowed>, _) = stale.partition(|input| {
            input.is_operand
                && cache.has_read(input.id)
                && cache.since_last_write(input.id).is_none()
        });
        // An input that follows its value needs a reading from before it to be compared with.
        let since = if self.purpose == Purpose::OnDemand { self.began } else { Default::default() };
        let unknown = plan.reads.late_inputs.iter().filter(|&&id| cache.last_read(id) <= since);
        self.push_inputs(reader, stale.iter().map(|input| input.id).chain(unknown.copied()));
        self.queue.push(reader, &plan.reads);
        self.push_inputs(reader, last.iter().map(|input| input.id));
        if !self.plans.is_empty() {
            self.raw.expect_repeats();
        }
        let operands = plan.borrowed.iter().filter(|input| input.is_operand);
        self.borrowed.extend(operands.map(|input| input.id));
        self.waiting.extend(plan.computed.iter().map(|&id| Waiting { id, own: None }));
        self.plans.push(plan);
        self.is_rereading = false;
    }

    fn push_inputs(&mut self, reader: &Reader, inputs: impl Iterator<Item = PointId>) {
        let items: Vec<_> = inputs.filter_map(|id| Item::input(&reader.profile, id)).collect();
        if !items.is_empty() {
            self.queue.push(reader, &reader.reads(items));
            self.raw.expect_repeats();
        }
    }

    /// What to send next, or `None` when the poll is over.
    pub fn request(&mut self, reader: &mut Reader, now: Instant) -> Option<&Request> {
        loop {
            // A unit may refuse the registers of a slot that has just been emptied.
            if std::mem::replace(&mut self.removals, reader.removals()) != reader.removals() {
                self.queue.replan(reader);
            }
            if let Some(finished) = self.queue.skip_needless(reader, now) {
                self.take_finished(reader, finished, now);
            } else if self.queue.front().is_some() {
                return self.queue.front().map(|read| &read.request);
            } else if self.record_fault.is_some()
                || !(self.extend_to_new_blocks(reader, now) || self.reread(reader))
            {
                self.queue.report(reader);
                return None;
            }
        }
    }

    fn extend_to_new_blocks(&mut self, reader: &Reader, now: Instant) -> bool {
        let version = reader.cache.version;
        if std::mem::replace(&mut self.presence_planned, version) == version {
            return false;
        }
        // A slot that has been found may be empty again when its points are read.
        let mut found = uncovered(&self.plans, reader, &self.wanted);
        found.dedup_by_key(|id| reader.profile.point(*id).scope);
        let presence_inputs =
            found.iter().flat_map(|&id| needs::presence_inputs(&reader.profile, id));
        let read_again: BTreeSet<_> = presence_inputs.collect();
        let plan = ReadPlan::remainder(
            reader,
            self.wanted(),
            |id| covers(&self.plans, id),
            |id| reader.cache.last_read(id) > self.began && !read_again.contains(&id),
        );
        self.add(reader, Arc::new(plan), now);
        true
    }

    /// Asks again for the values whose inputs have changed around them, and for those inputs.
    fn reread(&mut self, reader: &Reader) -> bool {
        self.work_out_waiting(reader);
        if self.waiting.is_empty() || self.rereads >= MAX_REREADS {
            return false;
        }
        let (profile, cache) = (&reader.profile, &reader.cache);
        let mut last_read = BTreeMap::new();
        for Waiting { id, own } in &self.waiting {
            let operands = needs::operands(profile, *id).into_iter().map(|operand| operand.id);
            let operands: Vec<_> = operands.filter(|&id| cache.exists(profile, id)).collect();
            if operands.iter().all(|&id| cache.has_read(id)) {
                let own_inputs = operands.into_iter().filter(|id| !self.borrowed.contains(id));
                last_read.extend(own_inputs.map(|id| (id, cache.last_read(id))));
                last_read.extend(own.as_ref().map(|own| (*id, own.reply)));
            }
        }
        let items: Vec<_> = last_read.keys().filter_map(|&id| Item::input(profile, id)).collect();
        if items.is_empty() {
            return false;
        }
        // In the same order as before, each request falls between two of every other.
        let mut reads = reader.reads(items);
        reads.to_send.sort_by_key(|read| read.points().map(|id| last_read.get(&id)).min());
        self.queue.push(reader, &reads);
        self.waiting.sort_unstable_by_key(|point| point.id);
        self.rereads += 1;
        self.is_rereading = true;
        self.raw.expect_repeats();
        true
    }

    fn work_out_waiting(&mut self, reader: &Reader) {
        let (profile, cache) = (&*reader.profile, &reader.cache);
        let evidence = Evidence { profile, cache, borrowed: &self.borrowed, began: self.began };
        // The points of one block and reply come in a row, and there may be thousands.
        let mut last_valid = None;
        self.waiting.retain(|Waiting { id, own }| {
            if !cache.exists(profile, *id) {
                return false;
            }
            let point = profile.point(*id);
            if let Some(OwnField { field: field @ Ok(_), reply }) = own
                && point.is_as_read()
                && (last_valid == Some((point.guard, *reply))
                    || evidence.guard_holds(point.guard, *reply))
            {
                last_valid = Some((point.guard, *reply));
                self.readings.push((*id, field.clone()));
                return false;
            }
            let Some(reading) = evidence.value(*id, own.as_ref()) else { return true };
            self.readings.push((*id, reading));
            false
        });
    }

    /// The next request tries addresses that the profile leaves out.
    pub fn is_trying_gaps(&self) -> bool {
        self.queue.front().is_some_and(|read| !read.gaps.is_empty())
    }

    pub fn requests_left(&self) -> usize {
        self.queue.len()
    }

    /// The shortest read that the next reply will show to be answered.
    pub fn first_span(&self) -> Option<Span> {
        Some(self.queue.front()?.items.first()?.span)
    }

    /// Takes the answer to its request, or the reason why there will be none.
    pub fn take_reply(
        &mut self,
        reader: &mut Reader,
        reply: Result<Vec<Block>, Fault>,
        now: Instant,
    ) {
        if let Some(finished) = self.queue.take_reply(reader, reply, now) {
            self.take_finished(reader, finished, now);
        }
    }

    fn take_finished(&mut self, reader: &mut Reader, finished: Finished, now: Instant) {
        let Finished { read, result } = finished;
        self.take_fields(reader, &read, &result, now);
        match result {
            Ok(blocks) => blocks.into_iter().for_each(|block| self.raw.push(block)),
            Err(fault) if read.items.iter().any(|item| item.content == Content::Record) => {
                self.record_fault = Some(fault);
                self.queue.clear();
            }
            Err(_) => {}
        }
        // The rest of a repeat is needless once every value is known.
        if self.is_rereading {
            self.work_out_waiting(reader);
            if self.waiting.is_empty() {
                self.queue.clear();
            }
        }
    }

    fn take_fields(
        &mut self,
        reader: &mut Reader,
        read: &PlannedRead,
        result: &Result<Vec<Block>, Fault>,
        now: Instant,
    ) {
        let reply = reader.cache.count_reply();
        let mut has_news = false;
        for item in &read.items {
            let Some(id) = item.id() else { continue };
            let point = reader.profile.point(id);
            // Most points end here. `push` would copy each reading, which costs more than making it.
            if let (Content::Point(_), Ok(blocks)) = (item.content, result)
                && point.is_plain()
                && !point.is_input
                && let Some(words) = point.words_in(blocks)
                && let Some(number) = point.row.codec.scaled_register(words)
            {
                self.readings.extend(once_with(|| (id, Ok(Value::exact(number)))));
                continue;
            }
            let field = match result {
                Ok(blocks) => blocks.field(&reader.profile, id),
                Err(fault) => Err(fault.clone()),
            };
            if point.is_input || point.formula().is_some() {
                has_news |= reader.cache.learn(id, &field, now) && point.is_input;
            }
            match item.content {
                Content::Point(_) if point.is_plain() => self.readings.push((id, field)),
                Content::Point(_) => {
                    self.waiting.push(Waiting { id, own: Some(OwnField { field, reply }) })
                }
                Content::Input(_) if self.is_rereading => {
                    if let Ok(place) = self.waiting.binary_search_by_key(&id, |point| point.id) {
                        self.waiting[place].own = Some(OwnField { field, reply });
                    }
                }
                Content::Input(_) | Content::Record => {}
            }
        }
        if has_news {
            reader.review_presence();
        }
    }

    /// Of the points that it is to read, the writable ones that these blocks hold.
    pub fn settings_in(&self, reader: &Reader, blocks: &[Block]) -> Vec<Block> {
        let points = self.wanted.iter().map(|&id| reader.profile.point(id));
        let spans = points.filter(|point| point.row.write.writable).filter_map(|point| point.span);
        let block = |span| {
            let words = blocks.iter().find_map(|block| block.slice(span))?;
            Some(Block { span, words: words.into() })
        };
        spans.filter_map(block).collect()
    }

    /// It has read something else at these addresses.
    pub fn differs_from(&self, newer: &Block) -> bool {
        self.raw.differ_from(newer)
    }

    /// Hands over what is finished. Unless the poll `is_over`, points that lack an input stay.
    pub fn take_values(&mut self, reader: &mut Reader, is_over: bool) -> Values {
        let mut values = self.take_readings(reader, is_over);
        values.gone = reader.take_gone();
        // A search takes most of a minute, so its first replies are old by its end.
        if self.purpose == Purpose::Search {
            values.raw.clear();
        }
        values
    }

    pub fn drop_overtaken(&self, reader: &mut Reader, values: &mut Values) {
        reader.drop_overtaken(values, self.began);
    }

    /// What a poll `of_records` has read.
    pub fn into_records(mut self, reader: &Reader) -> Result<Values, Fault> {
        self.record_fault.take().map_or_else(|| Ok(self.take_readings(reader, true)), Err)
    }

    fn take_readings(&mut self, reader: &Reader, is_over: bool) -> Values {
        self.work_out_waiting(reader);
        let mut readings = take(&mut self.readings);
        if self.presence_at_start != reader.cache.version {
            readings.retain(|(id, _)| reader.cache.exists(&reader.profile, *id));
        }
        let raw = if is_over {
            let fault = match self.rereads {
                MAX_REREADS => Fault::Malformed("its inputs changed each time that it was read"),
                _ => Fault::NotRead,
            };
            readings.extend(self.waiting.drain(..).map(|point| (point.id, Err(fault.clone()))));
            self.raw.take_rest()
        } else {
            self.done.extend(readings.iter().map(|(id, _)| *id));
            self.raw.hand_over()
        };
        // They come in long ascending runs, which this sort merely merges.
        readings.sort_by_key(|(id, _)| *id);
        Values { readings, raw, ..Values::default() }
    }

    pub fn into_coverage(self, earlier: Option<Coverage>) -> Coverage {
        Coverage::new(self.plans, self.presence_planned, earlier)
    }
}
