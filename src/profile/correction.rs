//! A config's changes to a profile, for one device. All that they leave alone stays shared.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use rust_decimal::Decimal;

use super::{Point, Profile, Row};
use crate::model::{About, PointId};

/// What is `None` stays as the profile has it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Correction<'a> {
    pub scale: Option<Decimal>,
    pub unit: Option<&'a str>,
    pub confirm_within: Option<Duration>,
}

impl Profile {
    pub fn correct(&mut self, ids: &[PointId], correction: Correction) {
        self.take_rows(&self.clone(), ids, |_, row, about| {
            row.codec.scale = correction.scale.unwrap_or(row.codec.scale);
            row.codec.scale_is_rounded &= correction.scale.is_none();
            row.write.confirm_within = correction.confirm_within.or(row.write.confirm_within);
            about.scale = row.codec.scale;
            if let Some(unit) = correction.unit {
                about.unit = unit.into();
            }
        });
    }

    /// Replaces all of the profile's times, also those of single points.
    pub fn confirm_all_within(&mut self, time: Duration) {
        self.limits.confirm_within = time;
        let has_own_time = |id: &PointId| self.point(*id).row.write.confirm_within.is_some();
        let ids: Vec<_> = self.ids().filter(has_own_time).collect();
        self.correct(&ids, Correction { confirm_within: Some(time), ..Correction::default() });
    }

    /// Gives these points the rows that they have in `source`, after `edit`. Repeats go on sharing
    /// one row, so `edit` sees only the first of them.
    pub(super) fn take_rows(
        &mut self,
        source: &Self,
        ids: &[PointId],
        mut edit: impl FnMut(PointId, &mut Row, &mut About),
    ) {
        let mut edited = HashMap::new();
        let (mut points, mut abouts) = (BTreeMap::new(), Vec::new());
        for &id in ids {
            let (point, about) = (source.point(id), &source.catalog[id].about);
            let key = (Arc::as_ptr(&point.row), Arc::as_ptr(about));
            let (row, about) = edited.entry(key).or_insert_with(|| {
                let (mut row, mut about) = (Row::clone(&point.row), About::clone(about));
                edit(id, &mut row, &mut about);
                (Arc::new(row), Arc::new(about))
            });
            points.insert(id.index(), Point { row: Arc::clone(row), ..point.clone() });
            if self.catalog[id].about != *about {
                abouts.push((id, Arc::clone(about)));
            }
        }
        self.points.replace(points);
        if abouts.iter().any(|(id, about)| about.unit != self.catalog[*id].about.unit) {
            self.identities = Arc::default();
        }
        if !abouts.is_empty() {
            Arc::make_mut(&mut self.catalog).describe(abouts);
        }
    }
}
