//! One poll in progress: the requests still to send, and the readings so far.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use tokio::time::Instant;

use super::Reader;
use super::cache::{InputCache, Presence};
use super::program::{Item, PlannedRead, Purpose, ReadPlan};
use super::refusal::{Bisection, Split};
use crate::model::{Block, Fault, PointId, Reading, Span, Values};
use crate::profile::{Fields, Profile};
use crate::protocol::Request;

/// Forgetting one only costs a needless read.
const MAX_PROGRAMS_REMEMBERED: usize = 64;

pub(super) enum QueuedRead {
    Read(Arc<PlannedRead>),
    /// A refused span, to be asked for again if its time has come.
    Held(Arc<PlannedRead>),
    /// That time has come.
    Retry(Arc<PlannedRead>),
    /// A refused read whose halves come first. If neither is refused, it is sent once more.
    Confirm(Arc<PlannedRead>, Split),
}

impl QueuedRead {
    pub fn step(&self) -> &Arc<PlannedRead> {
        match self {
            Self::Read(step) | Self::Held(step) | Self::Retry(step) | Self::Confirm(step, _) => {
                step
            }
        }
    }
}

pub(crate) struct Poll {
    wanted: Arc<[PointId]>,
    pub(super) purpose: Purpose,
    /// More than one if blocks turned out to exist while it ran.
    programs: Vec<Arc<ReadPlan>>,
    /// The versions of presence when it began and when it last planned.
    presence: (u64, u64),
    removals: u64,
    pub(super) queue: VecDeque<QueuedRead>,
    pub(super) bisection: Bisection,
    /// The inputs that this poll reads itself. A sign must not come from another poll's reply.
    inputs: HashMap<PointId, Reading>,
    readings: Vec<(PointId, Reading)>,
    /// Points that wait for their formulas and guards, with their own fields.
    unfinished: Vec<(PointId, Option<Reading>)>,
    raw: Vec<Block>,
}

impl Poll {
    pub fn new(
        reader: &Reader,
        program: Arc<ReadPlan>,
        wanted: Arc<[PointId]>,
        purpose: Purpose,
        now: Instant,
    ) -> Self {
        let mut poll = Self {
            wanted,
            purpose,
            programs: Vec::new(),
            presence: (reader.cache.version, reader.cache.version),
            removals: reader.removals,
            queue: VecDeque::new(),
            bisection: Bisection::default(),
            inputs: HashMap::new(),
            readings: Vec::with_capacity(program.points.len()),
            unfinished: Vec::new(),
            raw: Vec::new(),
        };
        poll.add(reader, program, now);
        poll
    }

    fn add(&mut self, reader: &Reader, program: Arc<ReadPlan>, now: Instant) {
        let stale =
            program.borrowed.iter().filter(|(id, life)| !reader.cache.is_fresh(*id, *life, now));
        let stale: Vec<_> = stale.filter_map(|(id, _)| reader.item(*id, false)).collect();
        for id in program.inputs.iter().copied().chain(stale.iter().map(|item| item.id)) {
            self.inputs.entry(id).or_insert(Err(Fault::NotRead));
        }
        if !stale.is_empty() {
            self.enqueue(reader, stale);
        }
        self.enqueue_steps(reader, &program.reads, &program.held);
        self.unfinished.extend(program.computed.iter().map(|&id| (id, None)));
        self.programs.push(program);
    }

    pub(super) fn enqueue(&mut self, reader: &Reader, items: Vec<Item>) {
        let (steps, held) = reader.steps(items);
        self.enqueue_steps(reader, &steps, &held);
    }

    fn enqueue_steps(
        &mut self,
        reader: &Reader,
        steps: &[Arc<PlannedRead>],
        held: &[Arc<PlannedRead>],
    ) {
        self.queue.extend(steps.iter().cloned().map(QueuedRead::Read));
        let mut held = held.to_vec();
        held.sort_by_key(|step| {
            reader.learned.refusal(step.request.spans()[0]).map(|(_, refusal)| refusal.retry_at)
        });
        self.queue.extend(held.into_iter().map(QueuedRead::Held));
    }

    /// What to send next, or `None` when the poll is over.
    pub fn request(&mut self, reader: &mut Reader, now: Instant) -> Option<&Request> {
        // A unit may refuse the registers of a slot that has just been emptied.
        if std::mem::replace(&mut self.removals, reader.removals) != reader.removals {
            self.replan(reader);
        }
        loop {
            self.skip_needless(reader, now);
            if !self.queue.is_empty() {
                return self.queue.front().map(|task| &task.step().request);
            }
            if !self.resume_bisection(reader, now) && !self.extend_to_new_blocks(reader, now) {
                self.conclude_bisection(reader);
                return None;
            }
        }
    }

    fn extend_to_new_blocks(&mut self, reader: &Reader, now: Instant) -> bool {
        if std::mem::replace(&mut self.presence.1, reader.cache.version) == reader.cache.version {
            return false;
        }

        let program = reader.program_without(
            &self.wanted,
            self.purpose,
            |id| covers(&self.programs, id),
            |id| self.inputs.contains_key(&id),
        );
        self.add(reader, Arc::new(program), now);
        true
    }

    /// The next request tries addresses that the profile leaves out.
    pub fn is_trying_gaps(&self) -> bool {
        self.queue.front().is_some_and(|task| !task.step().gaps.is_empty())
    }

    pub fn requests_left(&self) -> usize {
        self.queue.len()
    }

    /// The shortest read that the next reply will show to be answered.
    pub fn first_span(&self) -> Option<Span> {
        Some(self.queue.front()?.step().items.first()?.span)
    }

    /// Takes the answer to its request, or the reason why there will be none.
    pub fn take_reply(
        &mut self,
        reader: &mut Reader,
        reply: Result<Vec<Block>, Fault>,
        now: Instant,
    ) {
        match reply {
            Ok(blocks) => self.answered(reader, blocks, now),
            Err(fault) => self.refused(reader, fault, now),
        }
    }

    fn answered(&mut self, reader: &mut Reader, blocks: Vec<Block>, now: Instant) {
        let Some(task) = self.queue.pop_front() else { return };
        self.note_accepted(reader, &task);
        if !matches!(task, QueuedRead::Confirm(..)) {
            self.take_fields(reader, &task.step().items, now, |profile, id| {
                blocks.field(profile, id)
            });
            self.raw.extend(blocks);
        }
    }

    pub(super) fn take_fields(
        &mut self,
        reader: &mut Reader,
        items: &[Item],
        now: Instant,
        field: impl Fn(&Profile, PointId) -> Reading,
    ) {
        let mut has_news = false;
        for item in items {
            let (point, field) = (reader.profile.point(item.id), field(&reader.profile, item.id));
            if point.is_input {
                has_news |= reader.cache.learn(item.id, &field, now);
                self.inputs.insert(item.id, field.clone());
            }
            match (item.publish, point.is_plain()) {
                (true, true) => self.readings.push((item.id, field)),
                (true, false) => self.unfinished.push((item.id, Some(field))),
                (false, _) => {}
            }
        }
        if has_news {
            reader.review_presence();
        }
    }

    /// Hands over what is finished. Unless the poll `is_over`, points that lack an input stay.
    pub fn take_values(&mut self, reader: &mut Reader, is_over: bool) -> Values {
        let (profile, cache) = (&reader.profile, &reader.cache);
        let view = View { own: &self.inputs, cache };
        let mut readings = std::mem::take(&mut self.readings);
        self.unfinished.retain(|(id, field)| match profile.finish(*id, field.clone(), &view) {
            Err(Fault::NotRead) if !is_over => true,
            reading => {
                readings.push((*id, reading));
                false
            }
        });
        if self.presence.0 != cache.version {
            readings.retain(|(id, _)| cache.exists(profile, *id));
        }
        readings.sort_unstable_by_key(|(id, _)| *id);
        let mut gone = std::mem::take(&mut reader.gone);
        gone.retain(|id| !cache.exists(profile, *id));
        Values { readings, raw: std::mem::take(&mut self.raw), gone, ..Values::default() }
    }
}

/// The points that some polls have read, and the version of presence that they went by.
pub(crate) struct Coverage {
    programs: Vec<Arc<ReadPlan>>,
    presence: u64,
}

impl Poll {
    pub fn into_coverage(mut self, earlier: Option<Coverage>) -> Coverage {
        self.programs.extend(earlier.into_iter().flat_map(|earlier| earlier.programs));
        self.programs.truncate(MAX_PROGRAMS_REMEMBERED);
        Coverage { programs: self.programs, presence: self.presence.1 }
    }
}

impl Coverage {
    pub fn is_outdated(&self, reader: &Reader) -> bool {
        self.presence != reader.cache.version
    }

    pub fn newly_existing(&self, reader: &Reader, wanted: &[PointId]) -> Vec<PointId> {
        let exists = |id: PointId| {
            reader.cache.presence(reader.profile.point(id).scope) == Presence::Present
        };
        wanted.iter().copied().filter(|&id| exists(id) && !covers(&self.programs, id)).collect()
    }
}

fn covers(programs: &[Arc<ReadPlan>], id: PointId) -> bool {
    programs.iter().any(|program| program.points.binary_search(&id).is_ok())
}

struct View<'a> {
    own: &'a HashMap<PointId, Reading>,
    cache: &'a InputCache,
}

impl Fields for View<'_> {
    fn field(&self, profile: &Profile, id: PointId) -> Reading {
        match self.own.get(&id) {
            _ if !self.exists(profile, id) => Err(Fault::Malformed("not fitted")),
            Some(own) => own.clone(),
            None => self.cache.field(profile, id),
        }
    }

    fn exists(&self, profile: &Profile, id: PointId) -> bool {
        self.cache.exists(profile, id)
    }
}
