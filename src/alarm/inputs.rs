//! The last readings of the points that alarm formulas name. They may come from different polls.

use std::collections::BTreeMap;

use crate::model::{Fault, PointId, Reading};
use crate::profile::Inputs;

pub(super) const EMPTY_SLOT: Fault = Fault::Malformed("its slot is empty");

/// `None` stands for a point of an empty slot. One that is not listed has not been read yet.
#[derive(Default)]
pub(super) struct LastInputs(pub BTreeMap<PointId, Option<Reading>>);

impl Inputs for LastInputs {
    fn value(&self, id: PointId) -> Reading {
        match self.0.get(&id) {
            Some(Some(reading)) => reading.clone(),
            Some(None) => Err(EMPTY_SLOT),
            None => Err(Fault::NotRead),
        }
    }

    /// A point counts until its slot is known to be empty, so that no sum lacks a part.
    fn exists(&self, id: PointId) -> bool {
        !matches!(self.0.get(&id), Some(None))
    }
}
