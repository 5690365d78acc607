//! The last reading of every point that a formula uses, and which blocks exist.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::model::{Fault, PointId, Reading};
use crate::profile::{Fields, Profile, ScopeId};

/// A bad input is asked for again this soon, whatever its group's pace.
const BAD_INPUT_LIFE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Presence {
    Unknown,
    Present,
    Absent,
    /// The block around it is absent.
    Moot,
}

pub(super) struct InputCache {
    fields: HashMap<PointId, (Reading, Instant)>,
    presence: Vec<Presence>,
    /// Counts the changes of presence.
    pub version: u64,
}

impl InputCache {
    pub fn new(profile: &Profile) -> Self {
        let mut cache = Self {
            fields: HashMap::new(),
            presence: vec![Presence::Unknown; profile.scopes.len()],
            version: 0,
        };
        cache.review(profile);
        cache
    }

    pub fn assume(&mut self, profile: &Profile, presence: Presence) {
        for (state, scope) in self.presence.iter_mut().zip(&profile.scopes) {
            *state = if scope.present.is_some() { presence } else { Presence::Present };
        }
    }

    /// Returns whether this is news.
    pub fn learn(&mut self, id: PointId, field: &Reading, now: Instant) -> bool {
        self.fields.insert(id, (field.clone(), now)).is_none_or(|(earlier, _)| earlier != *field)
    }

    pub fn forget_values(&mut self) {
        self.fields.clear();
    }

    pub fn is_fresh(&self, id: PointId, life: Duration, now: Instant) -> bool {
        self.fields.get(&id).is_some_and(|(field, read)| {
            now < *read + if field.is_ok() { life } else { life.min(BAD_INPUT_LIFE) }
        })
    }

    pub fn presence(&self, scope: Option<ScopeId>) -> Presence {
        scope.map_or(Presence::Present, |scope| self.presence[scope.index()])
    }

    /// Works out anew which blocks exist, and returns those that have come or gone, in order.
    pub fn review(&mut self, profile: &Profile) -> Vec<(ScopeId, Presence)> {
        let mut changes = Vec::new();
        for (id, scope) in (0..).map(ScopeId).zip(&profile.scopes) {
            let before = self.presence[id.index()];
            let after = match (self.presence(scope.parent), &scope.present) {
                (Presence::Absent | Presence::Moot, _) => Presence::Moot,
                (Presence::Unknown, _) => Presence::Unknown,
                (Presence::Present, None) => Presence::Present,
                (Presence::Present, Some(present)) => match present.holds(profile, self) {
                    Ok(true) => Presence::Present,
                    Ok(false) => Presence::Absent,
                    // A bad presence bit changes nothing.
                    Err(_) if before == Presence::Moot => Presence::Unknown,
                    Err(_) => before,
                },
            };
            self.presence[id.index()] = after;
            self.version += u64::from(after != before);
            if matches!(
                (before, after),
                (Presence::Absent, Presence::Present) | (Presence::Present, Presence::Absent)
            ) {
                changes.push((id, after));
            }
        }
        changes
    }
}

impl Fields for InputCache {
    fn field(&self, _: &Profile, id: PointId) -> Reading {
        self.fields.get(&id).map_or(Err(Fault::NotRead), |(field, _)| field.clone())
    }

    fn exists(&self, profile: &Profile, id: PointId) -> bool {
        matches!(self.presence(profile.point(id).scope), Presence::Present | Presence::Unknown)
    }
}
