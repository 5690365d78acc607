//! A config's changes to a profile, for one device.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use rust_decimal::Decimal;

use super::{Profile, Row};
use crate::model::{About, Catalog, PointId, PointInfo};

/// What is `None` stays as the profile has it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Correction<'a> {
    pub scale: Option<Decimal>,
    pub unit: Option<&'a str>,
    pub confirm_within: Option<Duration>,
}

impl Profile {
    pub fn correct(&mut self, ids: &[PointId], correction: Correction) {
        let mut infos: Vec<PointInfo> = self.catalog.iter().map(|(_, info)| info.clone()).collect();
        // Repeats go on sharing one row. The old one is held so that its address stays its own.
        let mut corrected = HashMap::new();
        for id in ids {
            let (point, info) = (&mut self.points[id.index()], &mut infos[id.index()]);
            let (_, row, about) = corrected.entry(Arc::as_ptr(&point.row)).or_insert_with(|| {
                let mut row = Row::clone(&point.row);
                row.codec.scale = correction.scale.unwrap_or(row.codec.scale);
                row.codec.scale_is_rounded &= correction.scale.is_none();
                row.write.confirm_within = correction.confirm_within.or(row.write.confirm_within);
                let unit = correction.unit.unwrap_or(&info.about.unit).into();
                let about = About { unit, scale: row.codec.scale, ..About::clone(&info.about) };
                (Arc::clone(&point.row), Arc::new(row), Arc::new(about))
            });
            (point.row, info.about) = (Arc::clone(row), Arc::clone(about));
        }
        self.catalog = Arc::new(Catalog::new(infos));
    }
}
