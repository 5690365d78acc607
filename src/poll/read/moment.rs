//! Works a point out only from readings that held at one and the same moment.
//!
//! Moments are replies. An input that came in another reply is known at that moment if the readings
//! before it and after it lead to the same result.

use std::cell::Cell;
use std::collections::BTreeSet;

use super::cache::{InputCache, ReplyNumber};
use super::needs;
use crate::model::{Fault, PointId, Reading};
use crate::profile::{Fields, Profile, ScopeId};

/// A point's own registers, as one reply had them.
#[derive(Clone)]
pub(super) struct OwnField {
    pub field: Reading,
    pub reply: ReplyNumber,
}

/// What one poll has to go by.
pub(super) struct Evidence<'a> {
    pub profile: &'a Profile,
    pub cache: &'a InputCache,
    /// Inputs whose last reading is taken to hold still.
    pub borrowed: &'a BTreeSet<PointId>,
    /// The last reply before the poll.
    pub began: ReplyNumber,
}

impl Evidence<'_> {
    /// `None` while no moment of the poll is known well enough.
    pub fn value(&self, id: PointId, own: Option<&OwnField>) -> Option<Reading> {
        let likeliest = own.map_or(self.cache.last_reply(), |own| own.reply);
        if let Some(reading) = self.value_at(id, own, likeliest) {
            return Some(reading);
        }
        let operands = needs::operands(self.profile, id);
        let parts = operands.iter().map(|operand| operand.id).chain([id]);
        let moments = parts.flat_map(|id| self.cache.moments(id));
        let moments: BTreeSet<_> = moments.filter(|&moment| moment > self.began).collect();
        moments.into_iter().rev().find_map(|moment| self.value_at(id, own, moment))
    }

    /// Whether the guard is known to have held when that reply came.
    pub fn guard_holds(&self, guard: Option<ScopeId>, moment: ReplyNumber) -> bool {
        let has_changed = Cell::new(false);
        [Side::After, Side::Before].into_iter().all(|side| {
            let view = View { evidence: self, moment, side, has_changed: &has_changed };
            self.profile.check_guard(guard, &view).is_ok()
        })
    }

    fn value_at(
        &self,
        id: PointId,
        own: Option<&OwnField>,
        moment: ReplyNumber,
    ) -> Option<Reading> {
        let has_changed = Cell::new(false);
        let evaluate = |side| {
            let view = View { evidence: self, moment, side, has_changed: &has_changed };
            let field = own.map(|own| match own.reply == moment {
                true => own.field.clone(),
                false => view.field(self.profile, id),
            });
            self.profile.finish(id, field, &view)
        };
        match evaluate(Side::After) {
            Err(Fault::NotRead) => None,
            Ok(value) if has_changed.get() && evaluate(Side::Before).as_ref() != Ok(&value) => None,
            // To call a point bad takes no proof.
            reading => Some(reading),
        }
    }
}

#[derive(Clone, Copy)]
enum Side {
    Before,
    After,
}

struct View<'a> {
    evidence: &'a Evidence<'a>,
    moment: ReplyNumber,
    side: Side,
    /// Set when a point is looked up that differs between the two sides.
    has_changed: &'a Cell<bool>,
}

impl Fields for View<'_> {
    fn field(&self, profile: &Profile, id: PointId) -> Reading {
        let Evidence { cache, borrowed, .. } = self.evidence;
        if !self.exists(profile, id) {
            return Err(Fault::Malformed("not fitted"));
        }
        let field = if borrowed.contains(&id) {
            cache.since_last_write(id)
        } else {
            let around = cache.around(id, self.moment);
            self.has_changed.set(self.has_changed.get() || around.before != around.after);
            match self.side {
                Side::Before => around.before,
                Side::After => around.after,
            }
        };
        field.cloned().unwrap_or(Err(Fault::NotRead))
    }

    fn exists(&self, profile: &Profile, id: PointId) -> bool {
        self.evidence.cache.exists(profile, id)
    }
}
