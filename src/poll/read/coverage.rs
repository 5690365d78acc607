//! What the polls since the last tick have read, so that a repair reads only the rest.

use std::sync::Arc;

use super::cache::Presence;
use super::read_plan::ReadPlan;
use super::reader::Reader;
use crate::model::PointId;

/// Forgetting one only costs a needless read.
const MAX_PLANS_REMEMBERED: usize = 64;

/// The points that some polls have read, and the version of presence that they went by.
pub(crate) struct Coverage {
    plans: Vec<Arc<ReadPlan>>,
    presence: u64,
}

impl Coverage {
    pub(super) fn new(mut plans: Vec<Arc<ReadPlan>>, presence: u64, earlier: Option<Self>) -> Self {
        plans.extend(earlier.into_iter().flat_map(|earlier| earlier.plans));
        plans.truncate(MAX_PLANS_REMEMBERED);
        Self { plans, presence }
    }

    pub fn is_outdated(&self, reader: &Reader) -> bool {
        self.presence != reader.cache.version
    }

    pub fn newly_existing(&self, reader: &Reader, wanted: &[PointId]) -> Vec<PointId> {
        uncovered(&self.plans, reader, wanted)
    }
}

/// The wanted points that are known to exist, and that none of the plans reads.
pub(super) fn uncovered(
    plans: &[Arc<ReadPlan>],
    reader: &Reader,
    wanted: &[PointId],
) -> Vec<PointId> {
    let exists = |id| reader.cache.presence(reader.profile.point(id).scope) == Presence::Present;
    wanted.iter().copied().filter(|&id| exists(id) && !covers(plans, id)).collect()
}

pub(super) fn covers(plans: &[Arc<ReadPlan>], id: PointId) -> bool {
    plans.iter().any(|plan| plan.points.binary_search(&id).is_ok())
}
