//! Reading points of one device: which requests that takes, and what their replies mean.

mod cache;
mod learned;
mod needs;
mod poll;
mod program;
mod refusal;

use std::sync::Arc;
use std::time::Duration;

pub(super) use learned::retry_pause;
pub(super) use poll::{Coverage, Poll};
pub(super) use program::{Purpose, ReadPlan};

use super::{Outcome, PollGroup, PollList, Setup, Topic};
use crate::model::{PointId, Span, Table, some_names};
use crate::plan::{self, Cost};
use crate::profile::{Fields, Profile, ScopeId};
use crate::protocol::Request;
use cache::{InputCache, Presence};
use learned::LearnedLimits;

/// What is known of one device, and shared by all polls of it.
pub(super) struct Reader {
    pub profile: Arc<Profile>,
    poll_list: Arc<PollList>,
    cache: InputCache,
    learned: LearnedLimits,
    /// With the response time that the current plans were made for.
    pub cost: Cost,
    response_time: Option<Duration>,
    notices: Vec<Outcome>,
    /// Polled points that have ceased to exist, until that is published.
    gone: Vec<PointId>,
    /// Counts the times that a block has ceased to exist.
    removals: u64,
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

    pub fn has_refusals(&self) -> bool {
        self.learned.has_refusals()
    }

    pub fn largest_read(&self, table: Table) -> u16 {
        self.learned.largest_read(&self.profile, table)
    }

    /// The unit has already been found to ignore or refuse this kind of request.
    pub fn expects_no_answer(&self, request: &Request) -> bool {
        matches!(request, Request::Scatter { .. }) && self.learned.scatter_has_failed()
    }

    /// A few short, safe reads whose replies differ in length or function from each other.
    pub fn short_reads(&self) -> Vec<Span> {
        const WANTED: usize = 4;
        let profile = &self.profile;
        let chosen = needs::of(profile, &InputCache::new(profile), &self.poll_list.polled);
        let spans = |ids: &mut dyn Iterator<Item = PointId>| {
            plan::atoms(ids.filter_map(|id| profile.point(id).request_span()))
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
                let is_safe = profile.readable.covers(span)
                    && span.count <= profile.limits.largest_read(span.table);
                if is_safe
                    && reads.len() < WANTED
                    && !reads.iter().any(|known| shape(known) == shape(&span))
                {
                    reads.push(span);
                }
            }
        }
        reads
    }

    /// The point exists, or says whether its own block does.
    fn is_worth_reading(&self, id: PointId) -> bool {
        let scopes = self.profile.scopes_around(self.profile.point(id).scope);
        let mut conditions =
            scopes.filter_map(|scope| self.profile.scopes[scope.index()].present.as_ref());
        self.cache.exists(&self.profile, id)
            || conditions.any(|present| present.inputs().any(|input| input == id))
    }

    fn review_presence(&mut self) {
        let changes = self.cache.review(&self.profile);
        for (now, topic, words) in [
            (Presence::Present, Topic::Fitted, "now fitted"),
            (Presence::Absent, Topic::Removed, "no longer fitted"),
        ] {
            let mut changed: Vec<ScopeId> =
                changes.iter().filter(|change| change.1 == now).map(|change| change.0).collect();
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
}

/// The requests that a poll group takes before anything has been learned, with no slot fitted or with all.
pub(crate) fn preview(setup: &Setup, poll_group: &PollGroup, all_fitted: bool) -> Vec<Request> {
    let mut reader = Reader::new(setup);
    reader
        .cache
        .assume(&setup.profile, if all_fitted { Presence::Present } else { Presence::Absent });
    reader
        .program(&poll_group.points, Purpose::Cyclic(poll_group.interval))
        .reads
        .iter()
        .map(|step| step.request.clone())
        .collect()
}
