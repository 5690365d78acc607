//! The requests of a poll, each with the points that its reply holds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Reader, needs};
use crate::model::{PointId, Span};
use crate::plan;
use crate::protocol::Request;

/// How long an input from an on-demand group is used.
const ON_DEMAND_INPUT_LIFE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    /// Inputs of this interval are read with the points. Others come from their own polls.
    Cyclic(Duration),
    /// Looks for newly fitted blocks, and publishes nothing.
    Search,
    /// Reads every input afresh.
    OnDemand,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    pub id: PointId,
    /// What must come in one piece with it.
    pub span: Span,
    /// False for a mere input.
    pub publish: bool,
}

#[derive(Debug)]
pub(crate) struct PlannedRead {
    pub request: Request,
    /// In the order of their spans.
    pub(super) items: Vec<Item>,
    /// What it reads that the profile does not know to be readable.
    pub(super) gaps: Vec<Span>,
}

#[derive(Debug)]
pub(crate) struct ReadPlan {
    made_for: (u64, u64, Duration),
    pub reads: Vec<Arc<PlannedRead>>,
    /// One for each refused span. They are sent only when a retry is due.
    pub(super) held: Vec<Arc<PlannedRead>>,
    pub(super) points: Vec<PointId>,
    /// Points that have no registers of their own.
    pub(super) computed: Vec<PointId>,
    /// Inputs among the steps.
    pub(super) inputs: Vec<PointId>,
    /// Inputs that other polls read, each with how long its reading is good for.
    pub(super) borrowed: Vec<(PointId, Duration)>,
}

impl Reader {
    /// The cached program, made anew if anything that it rests on has changed.
    pub fn current_plan(
        &mut self,
        cached: &mut Option<Arc<ReadPlan>>,
        wanted: &[PointId],
        purpose: Purpose,
        now: Instant,
    ) -> Arc<ReadPlan> {
        self.learned.forget_lapsed(now);
        cached.take_if(|program| program.made_for != self.circumstances());
        Arc::clone(cached.get_or_insert_with(|| Arc::new(self.program(wanted, purpose))))
    }

    pub(super) fn program(&self, wanted: &[PointId], purpose: Purpose) -> ReadPlan {
        self.program_without(wanted, purpose, |_| false, |_| false)
    }

    /// Leaves out the points and the inputs that the poll already has.
    pub(super) fn program_without(
        &self,
        wanted: &[PointId],
        purpose: Purpose,
        has_point: impl Fn(PointId) -> bool,
        has_input: impl Fn(PointId) -> bool,
    ) -> ReadPlan {
        let profile = &self.profile;
        let mut needs = needs::of(profile, &self.cache, wanted);
        match purpose {
            Purpose::Cyclic(_) => {}
            Purpose::OnDemand => needs.inputs.append(&mut needs.search),
            Purpose::Search => {
                needs.points.clear();
                needs.inputs = &needs.search - &needs.inputs;
            }
        }
        needs.points.retain(|&id| !has_point(id));
        needs.points.sort_unstable();
        let mut items: Vec<_> = needs.points.iter().filter_map(|&id| self.item(id, true)).collect();
        let mut borrowed = Vec::new();
        for id in needs
            .inputs
            .into_iter()
            .filter(|id| !has_input(*id) && needs.points.binary_search(id).is_err())
        {
            match (purpose, self.poll_list.intervals[profile.point(id).row.group.0]) {
                (Purpose::Cyclic(own), theirs) if theirs != Some(own) => {
                    let life = theirs.map_or(ON_DEMAND_INPUT_LIFE, |theirs| {
                        theirs * 3 / 2 + Duration::from_secs(1)
                    });
                    borrowed.extend(profile.point(id).span.map(|_| (id, life)));
                }
                _ => items.extend(self.item(id, false)),
            }
        }
        let inputs =
            items.iter().map(|item| item.id).filter(|&id| profile.point(id).is_input).collect();
        let (steps, held) = self.steps(items);
        let computed =
            needs.points.iter().copied().filter(|&id| profile.point(id).span.is_none()).collect();
        ReadPlan {
            made_for: self.circumstances(),
            reads: steps,
            held,
            points: needs.points,
            computed,
            inputs,
            borrowed,
        }
    }

    pub(super) fn item(&self, id: PointId, publish: bool) -> Option<Item> {
        self.profile.point(id).request_span().map(|span| Item { id, span, publish })
    }

    /// The cheapest steps for the items that are not refused, and a step for each refused span.
    pub(super) fn steps(
        &self,
        mut items: Vec<Item>,
    ) -> (Vec<Arc<PlannedRead>>, Vec<Arc<PlannedRead>>) {
        items.sort_unstable_by_key(|item| (item.span, item.id));
        let mut held: BTreeMap<Span, Vec<Item>> = BTreeMap::new();
        if self.learned.has_refusals() {
            let atoms = plan::atoms(items.iter().map(|item| item.span));
            items.retain(|item| {
                let atom = atoms[atoms.partition_point(|atom| {
                    (atom.table, atom.start) <= (item.span.table, item.span.start)
                }) - 1];
                self.learned
                    .refusal(atom)
                    .map(|(refused, _)| held.entry(refused).or_default().push(*item))
                    .is_none()
            });
        }
        let requests = plan::plan(
            items.iter().map(|item| item.span),
            &self.learned.rules(&self.profile, self.poll_list.try_gaps),
            self.cost,
        );
        let mut unplaced: Vec<_> = items.iter().copied().map(Some).collect();
        let step = |request: Request| {
            let mut own = Vec::new();
            for span in request.spans() {
                let first = items.partition_point(|item| {
                    (item.span.table, item.span.start) < (span.table, span.start)
                });
                let count =
                    items[first..].iter().take_while(|item| span.overlaps(item.span)).count();
                own.extend(unplaced[first..first + count].iter_mut().filter_map(Option::take));
            }
            self.step(request, own)
        };
        (
            requests.into_iter().map(step).collect(),
            held.into_values().filter_map(|items| self.plain_step(items)).collect(),
        )
    }

    /// One ordinary read for all these items.
    pub(super) fn plain_step(&self, items: Vec<Item>) -> Option<Arc<PlannedRead>> {
        let span = items.iter().map(|item| item.span).reduce(Span::hull)?;
        Some(self.step(Request::Read(span), items))
    }

    fn step(&self, request: Request, items: Vec<Item>) -> Arc<PlannedRead> {
        let mut gaps = Vec::new();
        if let (Request::Read(_), true) = (&request, self.poll_list.try_gaps) {
            let atoms = plan::atoms(items.iter().map(|item| item.span));
            gaps.extend(
                atoms
                    .windows(2)
                    .filter_map(|pair| pair[0].gap_to(pair[1]))
                    .filter(|&gap| !self.profile.readable.covers(gap)),
            );
        }
        Arc::new(PlannedRead { request, items, gaps })
    }

    fn circumstances(&self) -> (u64, u64, Duration) {
        (self.cache.version, self.learned.version, self.cost.as_planned())
    }
}
