//! What one poll reads, and which inputs it takes from other polls.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::cache::Presence;
use super::item::{Item, Reads};
use super::needs;
use super::reader::{Basis, Reader};
use crate::model::{PointId, Span};
use crate::poll::{PollGroup, Setup};
use crate::protocol::Request;

/// How long an input from an on-demand group is used.
const ON_DEMAND_INPUT_LIFE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    /// A poll at this interval.
    Cyclic(Duration),
    /// Looks for newly fitted blocks, and publishes nothing.
    Search,
    /// A routine look at an event log.
    EventLog,
    /// Relies on nothing that was read earlier, and asks again for what was refused.
    OnDemand,
}

/// An input that other polls read.
#[derive(Clone, Copy, Debug)]
pub(super) struct Borrowed {
    pub id: PointId,
    /// How long its reading is good for.
    pub life: Duration,
    /// It goes into a value, and does not only say whether a block is fitted.
    pub is_operand: bool,
}

#[derive(Debug)]
pub(crate) struct ReadPlan {
    basis: Basis,
    pub reads: Reads,
    /// The wanted points that exist, sorted.
    pub(super) points: Vec<PointId>,
    /// Points to publish that have no registers of their own.
    pub(super) computed: Vec<PointId>,
    pub(super) borrowed: Vec<Borrowed>,
}

/// What is asked of a plan.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'a> {
    pub points: &'a [PointId],
    /// Records of an event log.
    pub records: &'a [Span],
    pub purpose: Purpose,
}

impl ReadPlan {
    /// The cached plan, made anew if anything that it rests on has changed.
    pub fn current(
        cached: &mut Option<Arc<Self>>,
        reader: &mut Reader,
        points: &[PointId],
        purpose: Purpose,
        now: Instant,
    ) -> Arc<Self> {
        reader.learned.forget_lapsed(now);
        cached.take_if(|plan| plan.basis != reader.basis());
        let wanted = Wanted { points, records: &[], purpose };
        Arc::clone(cached.get_or_insert_with(|| Arc::new(Self::whole(reader, wanted))))
    }

    pub(super) fn whole(reader: &Reader, wanted: Wanted) -> Self {
        Self::remainder(reader, wanted, |_| false, |_| false)
    }

    /// Leaves out the points that the poll has, and the inputs that it has and no other point needs.
    pub(super) fn remainder(
        reader: &Reader,
        wanted: Wanted,
        has_point: impl Fn(PointId) -> bool,
        has_input: impl Fn(PointId) -> bool,
    ) -> Self {
        let profile = &reader.profile;
        let mut needs = needs::of(profile, &reader.cache, wanted.points);
        match wanted.purpose {
            Purpose::Cyclic(_) => {}
            Purpose::OnDemand | Purpose::EventLog => needs.inputs.append(&mut needs.search),
            Purpose::Search => {
                needs.points.clear();
                needs.inputs = &needs.search - &needs.inputs;
            }
        }
        needs.points.sort_unstable();
        needs.points.shrink_to_fit();
        let lacking: Vec<_> = needs.points.iter().copied().filter(|&id| !has_point(id)).collect();
        let dependents = reader.dependents(lacking.iter().copied());
        let operands = dependents.iter().flat_map(|dependent| dependent.operands.iter());
        let operands: BTreeSet<_> = operands.map(|operand| operand.id).collect();

        let mut items: Vec<_> = lacking.iter().filter_map(|&id| Item::point(profile, id)).collect();
        let mut borrowed = Vec::new();
        for id in needs.inputs {
            let is_operand = operands.contains(&id);
            if lacking.binary_search(&id).is_ok() || (!is_operand && has_input(id)) {
                continue;
            }
            match borrowed_life(reader, id, is_operand, wanted.purpose) {
                Some(life) => borrowed.push(Borrowed { id, life, is_operand }),
                None => items.extend(Item::input(profile, id)),
            }
        }
        for &record in wanted.records {
            items.extend(Item::record(record, reader.largest_read(record.table)));
        }
        Self {
            basis: reader.basis(),
            reads: reader.reads_for(items, &dependents),
            computed: lacking.into_iter().filter(|&id| profile.point(id).span.is_none()).collect(),
            points: needs.points,
            borrowed,
        }
    }
}

/// How long another poll's reading of an input will do. `None` if this poll must read it itself.
fn borrowed_life(
    reader: &Reader,
    id: PointId,
    is_operand: bool,
    purpose: Purpose,
) -> Option<Duration> {
    let Purpose::Cyclic(own) = purpose else { return None };
    let (point, theirs) = (reader.profile.point(id), reader.interval_of(id));
    let is_slower = theirs.is_none_or(|theirs| theirs > own);
    // Of what goes into a value, only a setting can be trusted to hold still between its own polls.
    let may_borrow =
        if is_operand { is_slower && point.row.write.writable } else { theirs != Some(own) };
    may_borrow.then(|| {
        theirs.map_or(ON_DEMAND_INPUT_LIFE, |theirs| theirs * 3 / 2 + Duration::from_secs(1))
    })
}

/// The requests that a group takes before anything has been learned, with no slot fitted or with all.
pub(crate) fn preview(setup: &Setup, group: &PollGroup, all_fitted: bool) -> Vec<Request> {
    let mut reader = Reader::new(setup);
    let presence = if all_fitted { Presence::Present } else { Presence::Absent };
    reader.cache.assume(&setup.profile, presence);
    let purpose = Purpose::Cyclic(group.interval);
    let plan = ReadPlan::whole(&reader, Wanted { points: &group.points, records: &[], purpose });
    plan.reads.to_send.iter().map(|read| read.request.clone()).collect()
}
