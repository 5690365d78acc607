//! The last readings of every point that a formula uses, and which blocks exist.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::model::{Fault, PointId, Reading};
use crate::profile::{Fields, Profile, ScopeId};

/// A bad input is asked for again this soon, whatever its group's pace.
const BAD_INPUT_LIFE: Duration = Duration::from_secs(5);
/// How many different readings of a point are kept. With too few, it only has to be read again.
const RUNS_KEPT: usize = 4;

/// Counts a device's replies from 1, which puts all its readings in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ReplyNumber(u64);

/// Readings in a row that were all the same.
struct Run {
    field: Reading,
    first: ReplyNumber,
    last: ReplyNumber,
}

struct History {
    /// Oldest first.
    runs: VecDeque<Run>,
    read_at: Instant,
    /// One bit for each of the last readings, set if it brought a change.
    changes: u8,
}

/// The readings of a point that are nearest to a moment.
pub(super) struct Around<'a> {
    pub before: Option<&'a Reading>,
    pub after: Option<&'a Reading>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Presence {
    Unknown,
    Present,
    Absent,
    ParentAbsent,
}

pub(super) struct PresenceChange {
    pub scope: ScopeId,
    pub now: Presence,
}

pub(super) struct InputCache {
    fields: HashMap<PointId, History>,
    last_reply: ReplyNumber,
    last_reply_before_write: ReplyNumber,
    presence: Vec<Presence>,
    /// Counts the changes of presence.
    pub version: u64,
}

impl InputCache {
    pub fn new(profile: &Profile) -> Self {
        let mut cache = Self {
            fields: HashMap::new(),
            last_reply: ReplyNumber::default(),
            last_reply_before_write: ReplyNumber::default(),
            presence: vec![Presence::Unknown; profile.scopes.len()],
            version: 0,
        };
        cache.review(profile);
        cache
    }

    pub fn assume(&mut self, profile: &Profile, presence: Presence) {
        for (state, scope) in self.presence.iter_mut().zip(profile.scopes.iter()) {
            *state = if scope.present.is_some() { presence } else { Presence::Present };
        }
    }

    /// Call it before learning the fields of a reply.
    pub fn count_reply(&mut self) -> ReplyNumber {
        self.last_reply.0 += 1;
        self.last_reply
    }

    pub fn last_reply(&self) -> ReplyNumber {
        self.last_reply
    }

    /// Returns whether this is news.
    pub fn learn(&mut self, id: PointId, field: &Reading, now: Instant) -> bool {
        let reply = self.last_reply;
        let unread = || History { runs: VecDeque::with_capacity(1), read_at: now, changes: 0 };
        let history = self.fields.entry(id).or_insert_with(unread);
        history.read_at = now;
        history.changes <<= 1;
        match history.runs.back_mut() {
            Some(run) if run.field == *field => {
                run.last = reply;
                return false;
            }
            Some(_) => history.changes |= 1,
            None => {}
        }
        if history.runs.len() == RUNS_KEPT {
            history.runs.pop_front();
        }
        history.runs.push_back(Run { field: field.clone(), first: reply, last: reply });
        true
    }

    pub fn forget_values(&mut self) {
        self.fields.clear();
    }

    /// A write may change any input, so none is fresh after it.
    pub fn note_write(&mut self) {
        self.last_reply_before_write = self.last_reply;
    }

    fn runs(&self, id: PointId) -> impl DoubleEndedIterator<Item = &Run> + Clone {
        self.fields.get(&id).map(|history| history.runs.iter()).unwrap_or_default()
    }

    fn last_run(&self, id: PointId) -> Option<&Run> {
        self.runs(id).next_back()
    }

    pub fn has_read(&self, id: PointId) -> bool {
        self.fields.contains_key(&id)
    }

    /// Zero if it has not been read.
    pub fn last_read(&self, id: PointId) -> ReplyNumber {
        self.last_run(id).map(|run| run.last).unwrap_or_default()
    }

    pub fn since_last_write(&self, id: PointId) -> Option<&Reading> {
        let run = self.last_run(id)?;
        (run.last > self.last_reply_before_write).then_some(&run.field)
    }

    pub fn is_fresh(&self, id: PointId, life: Duration, now: Instant) -> bool {
        self.since_last_write(id).zip(self.fields.get(&id)).is_some_and(|(field, history)| {
            now < history.read_at + if field.is_ok() { life } else { life.min(BAD_INPUT_LIFE) }
        })
    }

    pub fn around(&self, id: PointId, moment: ReplyNumber) -> Around<'_> {
        let mut runs = self.runs(id);
        Around {
            before: runs.clone().rfind(|run| run.first <= moment).map(|run| &run.field),
            after: runs.find(|run| run.last >= moment).map(|run| &run.field),
        }
    }

    /// The first and the last reply that each of its kept readings came in.
    pub fn moments(&self, id: PointId) -> impl Iterator<Item = ReplyNumber> {
        self.runs(id).flat_map(|run| [run.first, run.last])
    }

    /// How many of its last eight readings brought a change.
    pub fn recent_changes(&self, id: PointId) -> u32 {
        self.fields.get(&id).map_or(0, |history| history.changes.count_ones())
    }

    pub fn presence(&self, scope: Option<ScopeId>) -> Presence {
        scope.map_or(Presence::Present, |scope| self.presence[scope.index()])
    }

    /// Works out anew which blocks exist, and returns those that have come or gone, in order.
    pub fn review(&mut self, profile: &Profile) -> Vec<PresenceChange> {
        let mut changes = Vec::new();
        for (id, scope) in (0..).map(ScopeId).zip(profile.scopes.iter()) {
            let before = self.presence[id.index()];
            let after = match (self.presence(scope.parent), &scope.present) {
                (Presence::Absent | Presence::ParentAbsent, _) => Presence::ParentAbsent,
                (Presence::Unknown, _) => Presence::Unknown,
                (Presence::Present, None) => Presence::Present,
                (Presence::Present, Some(present)) => match present.holds(profile, self) {
                    Ok(true) => Presence::Present,
                    Ok(false) => Presence::Absent,
                    // A bad presence bit changes nothing.
                    Err(_) if before == Presence::ParentAbsent => Presence::Unknown,
                    Err(_) => before,
                },
            };
            self.presence[id.index()] = after;
            self.version += u64::from(after != before);
            if matches!(
                (before, after),
                (Presence::Absent, Presence::Present) | (Presence::Present, Presence::Absent)
            ) {
                changes.push(PresenceChange { scope: id, now: after });
            }
        }
        changes
    }
}

impl Fields for InputCache {
    fn field(&self, _: &Profile, id: PointId) -> Reading {
        self.last_run(id).map_or(Err(Fault::NotRead), |run| run.field.clone())
    }

    fn exists(&self, profile: &Profile, id: PointId) -> bool {
        matches!(self.presence(profile.point(id).scope), Presence::Present | Presence::Unknown)
    }
}
