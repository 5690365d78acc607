//! What is known of one device and shared by all polls of it, and the requests that follow from it.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::cache::{InputCache, Presence, ReplyNumber};
use super::item::{Content, Item, PlannedRead, Reads};
use super::learned::LearnedLimits;
use super::needs;
use super::order::{self, Dependent};
use crate::model::{PointId, Reading, Span, Table, Values, some_names};
use crate::plan::{self, Cost};
use crate::poll::{Outcome, PollList, Setup, Topic};
use crate::profile::{Fields, Profile, ScopeId};
use crate::protocol::Request;

/// All that a plan rests on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Basis {
    presence: u64,
    limits: u64,
    response_time: Duration,
}

pub(crate) struct Reader {
    pub(super) profile: Arc<Profile>,
    poll_list: Arc<PollList>,
    pub(super) cache: InputCache,
    pub(super) learned: LearnedLimits,
    /// With the response time that the current plans were made for.
    cost: Cost,
    response_time: Option<Duration>,
    notices: Vec<Outcome>,
    /// Polled points that have ceased to exist, until that is published.
    gone: Vec<PointId>,
    /// Counts the times that a block has ceased to exist.
    removals: u64,
    /// When slow polls and on-demand reads last published each point.
    published: HashMap<PointId, ReplyNumber>,
}

impl Reader {
    pub fn new(setup: &Setup) -> Self {
        Self {
            profile: Arc::clone(&setup.profile),
            poll_list: Arc::clone(&setup.poll_list),
            cache: InputCache::new(&setup.profile),
            learned: LearnedLimits::default(),
            cost: setup.cost,
            response_time: None,
            notices: Vec::new(),
            gone: Vec::new(),
            removals: 0,
            published: HashMap::new(),
        }
    }

    pub fn response_time(&self) -> Option<Duration> {
        self.response_time
    }

    pub fn notify(&mut self, topic: Topic, words: String) {
        self.notices.push(Outcome::Notice(topic, words));
    }

    pub fn take_notices(&mut self) -> impl Iterator<Item = Outcome> {
        self.notices.drain(..)
    }

    pub fn note_response_time(&mut self, measured: Duration) {
        let smoothed = self.response_time.map_or(measured, |earlier| (earlier * 7 + measured) / 8);
        self.response_time = Some(smoothed);
        // Plans are made anew only for a change that could matter to them.
        let planned = self.cost.response_time;
        if smoothed.abs_diff(planned) > planned / 4 + Duration::from_millis(1) {
            self.cost.response_time = smoothed;
        }
    }

    /// After an outage nothing is computed from what was read before it.
    pub fn forget_values(&mut self) {
        self.cache.forget_values();
    }

    pub fn note_write(&mut self) {
        self.cache.note_write();
    }

    pub fn cost(&self) -> Cost {
        self.cost
    }

    /// What an input's registers last held. `None` if its block is not fitted.
    pub fn last_field(&self, id: PointId) -> Option<Reading> {
        self.cache.exists(&self.profile, id).then(|| self.cache.field(&self.profile, id))
    }

    pub fn has_refusals(&self) -> bool {
        self.learned.has_refusals()
    }

    /// The most addresses that one request can read, wherever they begin.
    pub fn largest_read(&self, table: Table) -> u16 {
        let padding = if table.holds_bits() { 0 } else { self.profile.limits.align_reads - 1 };
        self.learned.largest_read(&self.profile, table).saturating_sub(padding).max(1)
    }

    /// The unit has already been found to ignore or refuse this kind of request.
    pub fn expects_no_answer(&self, request: &Request) -> bool {
        matches!(request, Request::Scatter { .. }) && self.learned.scatter_has_failed()
    }

    /// A few short, safe reads whose replies differ in length or function from each other. With
    /// `from`, none begins before that read.
    pub fn short_reads(&self, from: Option<Span>) -> Vec<Span> {
        const WANTED: usize = 4;
        let profile = &self.profile;
        let chosen = needs::of(profile, &InputCache::new(profile), &self.poll_list.polled);
        let spans = |ids: &mut dyn Iterator<Item = PointId>| {
            let mut atoms = plan::atoms(ids.filter_map(|id| profile.point(id).request_span()));
            atoms.retain(|atom| {
                from.is_none_or(|from| (atom.table, atom.start) >= (from.table, from.start))
            });
            atoms
        };
        let always_there =
            |&id: &PointId| profile.point(id).scope.is_none() && profile.point(id).is_readable();
        let mut reads: Vec<Span> = Vec::new();
        for atoms in [
            spans(&mut chosen.points.iter().copied()),
            spans(&mut chosen.inputs.iter().copied()),
            spans(&mut profile.ids().filter(always_there)),
        ] {
            let runs = atoms.chunk_by(|a, b| a.table == b.table && a.end() == u32::from(b.start));
            let beginnings = runs.flat_map(|run| run.iter().take(2).map(|&atom| run[0].hull(atom)));
            let longer = atoms
                .iter()
                .take(16)
                .map(|&atom| atoms[0].hull(atom))
                .zip(&atoms)
                .filter(|(hull, atom)| hull.table == atom.table);
            for span in beginnings.chain(longer.map(|(hull, _)| hull)) {
                let shape = |span: &Span| (span.table, span.table.bytes(span.count));
                let read = profile.request_for(span).filter(|read| {
                    profile.readable.covers(span)
                        && read.count <= profile.limits.largest_read(span.table)
                });
                if let Some(span) = read
                    && reads.len() < WANTED
                    && !reads.iter().any(|known| shape(known) == shape(&span))
                {
                    reads.push(span);
                }
            }
        }
        reads
    }

    /// Reads of single points from all over the profile, for a unit that may be ignoring a wrong
    /// address. The middle comes first, since a wrong numbering shows at the ends.
    pub fn scattered_points(&self) -> Vec<Span> {
        const WANTED: usize = 32;
        let profile = &self.profile;
        let chosen = needs::of(profile, &InputCache::new(profile), &self.poll_list.chosen);
        let points = chosen.points.iter().chain(&chosen.inputs);
        let atoms = plan::atoms(points.filter_map(|&id| profile.point(id).request_span()));
        let spread = atoms.iter().step_by(atoms.len().div_ceil(WANTED).max(1));
        let mut reads: Vec<_> = spread.filter_map(|&atom| profile.request_for(atom)).collect();
        let middle = reads.len() / 2;
        reads.rotate_left(middle);
        reads
    }

    /// The point exists, or says whether its own block does.
    pub(super) fn is_worth_reading(&self, id: PointId) -> bool {
        self.cache.exists(&self.profile, id)
            || needs::presence_inputs(&self.profile, id).any(|input| input == id)
    }

    pub(super) fn removals(&self) -> u64 {
        self.removals
    }

    /// Leaves out the points that another poll has published since this one `began`, with their
    /// registers. These readings may be the older ones, and would stand for a whole interval.
    pub(super) fn drop_overtaken(&mut self, values: &mut Values, began: ReplyNumber) {
        let mut overtaken = Vec::new();
        values.readings.retain(|&(id, _)| {
            let published = self.published.entry(id).or_default();
            if *published > began {
                overtaken.extend(self.profile.point(id).span);
                return false;
            }
            *published = self.cache.last_reply();
            true
        });
        values.raw.retain(|block| !overtaken.iter().any(|&span| block.span.overlaps(span)));
    }

    pub(super) fn take_gone(&mut self) -> Vec<PointId> {
        let mut gone = std::mem::take(&mut self.gone);
        gone.retain(|&id| !self.cache.exists(&self.profile, id));
        gone
    }

    pub(super) fn review_presence(&mut self) {
        let changes = self.cache.review(&self.profile);
        for (now, topic, words) in [
            (Presence::Present, Topic::Fitted, "now fitted"),
            (Presence::Absent, Topic::Removed, "no longer fitted"),
        ] {
            let mut changed: Vec<ScopeId> = changes
                .iter()
                .filter(|change| change.now == now)
                .map(|change| change.scope)
                .collect();
            if changed.is_empty() {
                continue;
            }
            let changed_around = |id: PointId| {
                self.profile
                    .scopes_around(self.profile.point(id).scope)
                    .find(|scope| changed.binary_search(scope).is_ok())
            };
            let (points, scopes): (Vec<_>, Vec<_>) = self
                .poll_list
                .polled
                .iter()
                .filter_map(|&id| Some((id, changed_around(id)?)))
                .unzip();
            changed = scopes;
            changed.dedup();
            if now == Presence::Absent {
                self.gone.extend(points);
                self.removals += 1;
            }
            if !changed.is_empty() {
                let names = some_names(
                    changed.iter().map(|scope| &*self.profile.scopes[scope.index()].name),
                );
                self.notify(topic, format!("{words}: {names}"));
            }
        }
    }

    /// `None` for a point that is read on demand.
    pub(super) fn interval_of(&self, id: PointId) -> Option<Duration> {
        self.poll_list.intervals[self.profile.point(id).row.group.0]
    }

    pub(super) fn basis(&self) -> Basis {
        Basis {
            presence: self.cache.version,
            limits: self.learned.version,
            response_time: self.cost.as_planned(),
        }
    }

    pub(super) fn dependents(&self, points: impl Iterator<Item = PointId>) -> Vec<Dependent> {
        // A block may have thousands of points whose only operands are those of its guard.
        let mut of_guards: BTreeMap<_, Rc<[_]>> = BTreeMap::new();
        let mut dependents = Vec::new();
        for id in points.filter(|&id| !self.profile.point(id).is_plain()) {
            let (point, find) =
                (self.profile.point(id), || needs::operands(&self.profile, id).into());
            let operands = if point.formula().is_none() && !point.is_input {
                Rc::clone(of_guards.entry(point.guard).or_insert_with(find))
            } else {
                find()
            };
            dependents.push(Dependent { id, operands });
        }
        dependents
    }

    pub(super) fn reads(&self, items: Vec<Item>) -> Reads {
        let published = items.iter().filter(|item| matches!(item.content, Content::Point(_)));
        let dependents = self.dependents(published.filter_map(|item| item.id()));
        self.reads_for(items, &dependents)
    }

    /// The cheapest reads for the items that are not refused, and a read for each refused span.
    pub(super) fn reads_for(&self, mut items: Vec<Item>, dependents: &[Dependent]) -> Reads {
        // A point sorts before the same point as an input, which it makes needless.
        items.sort_unstable_by_key(|item| (item.span, item.id(), item.content));
        items.dedup_by_key(|item| (item.span, item.id()));
        let held = self.hold_back_refused(&mut items);
        let requests = plan::plan(
            items.iter().map(|item| item.span),
            &self.best_read_together(dependents),
            &self.learned.rules(&self.profile, self.poll_list.try_gaps),
            self.cost,
        );
        let mut unplaced: Vec<_> = items.iter().copied().map(Some).collect();
        let mut to_send = Vec::new();
        for request in requests {
            let mut own = Vec::new();
            for span in request.spans() {
                let first = items.partition_point(|item| {
                    (item.span.table, item.span.start) < (span.table, span.start)
                });
                let count =
                    items[first..].iter().take_while(|item| span.overlaps(item.span)).count();
                // An aligned read may reach into an item of the next one.
                let near = unplaced[first..first + count].iter_mut();
                own.extend(near.filter_map(|item| item.take_if(|item| span.contains(item.span))));
            }
            if !own.is_empty() {
                own.shrink_to_fit();
                to_send.push(self.planned(request, own));
            }
        }
        let late_inputs = order::sort(&mut to_send, dependents, &self.cache);
        Reads { to_send, held, late_inputs }
    }

    fn hold_back_refused(&self, items: &mut Vec<Item>) -> Vec<Arc<PlannedRead>> {
        if !self.learned.has_refusals() {
            return Vec::new();
        }
        let mut held: BTreeMap<Span, Vec<Item>> = BTreeMap::new();
        let atoms = plan::atoms(items.iter().map(|item| item.span));
        items.retain(|item| {
            let atom = atoms[atoms.partition_point(|atom| {
                (atom.table, atom.start) <= (item.span.table, item.span.start)
            }) - 1];
            let Some(refusal) = self.learned.refusal(atom) else { return true };
            held.entry(refusal.span).or_default().push(*item);
            false
        });
        held.into_values().filter_map(|items| self.plain_read(items)).collect()
    }

    /// The parts of each formula. A setting seldom changes, so it is not worth a dearer plan.
    fn best_read_together(&self, dependents: &[Dependent]) -> Vec<[Span; 2]> {
        let point = |id| self.profile.point(id);
        let mut pairs = Vec::new();
        for Dependent { id, operands } in dependents {
            let measured = operands
                .iter()
                .filter(|operand| !operand.is_guard && !point(operand.id).row.write.writable);
            let parts = [*id].into_iter().chain(measured.map(|operand| operand.id));
            let mut spans: Vec<_> = parts.filter_map(|id| point(id).span).collect();
            spans.sort_unstable();
            pairs.extend(spans.windows(2).map(|pair| [pair[0], pair[1]]));
        }
        pairs
    }

    /// One ordinary read for all these items.
    pub(super) fn plain_read(&self, items: Vec<Item>) -> Option<Arc<PlannedRead>> {
        let span = items.iter().map(|item| item.span).reduce(Span::hull)?;
        Some(self.planned(Request::Read(span), items))
    }

    fn planned(&self, mut request: Request, items: Vec<Item>) -> Arc<PlannedRead> {
        // One that cannot be widened is refused and halved, as any other.
        if let Request::Read(span) = &mut request {
            *span = self.profile.request_for(*span).unwrap_or(*span);
        }
        let mut gaps = Vec::new();
        if let (Request::Read(_), true) = (&request, self.poll_list.try_gaps) {
            let atoms = plan::atoms(items.iter().map(|item| item.span));
            let between = atoms.windows(2).filter_map(|pair| pair[0].gap_to(pair[1]));
            gaps.extend(between.filter(|&gap| !self.profile.readable.covers(gap)));
        }
        Arc::new(PlannedRead { request, items, gaps })
    }
}
