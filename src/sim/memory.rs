//! A simulated device's four tables, by address and by point.

use std::ops::Range;
use std::sync::Arc;

use rust_decimal::Decimal;

use crate::model::{Fault, PointId, Reading, Span, Value};
use crate::profile::{Codec, Fields, Formula, Kind, Patch, Profile};

/// As many digits as an `f32` always gives back.
const FLOAT_DIGITS: u32 = 6;

#[derive(Clone)]
pub(super) struct Memory {
    pub profile: Arc<Profile>,
    /// Each grows to the highest address that was set. The rest reads as 0.
    tables: [Vec<u16>; 4],
    /// For each of the profile's scopes.
    pub fitted: Vec<bool>,
}

fn range(span: Span) -> Range<usize> {
    span.start.into()..span.end() as usize
}

impl Memory {
    pub fn new(profile: Arc<Profile>) -> Self {
        Self { fitted: vec![false; profile.scopes.len()], tables: Default::default(), profile }
    }

    pub fn read(&self, span: Span) -> Vec<u16> {
        let table = &self.tables[span.table as usize];
        range(span).map(|address| table.get(address).copied().unwrap_or(0)).collect()
    }

    pub fn write(&mut self, span: Span, words: &[u16]) {
        let table = &mut self.tables[span.table as usize];
        table.resize(table.len().max(span.end() as usize), 0);
        table[range(span)].iter_mut().zip(words).for_each(|(old, new)| *old = *new);
    }

    pub fn erase(&mut self, span: Span) {
        self.write(span, &vec![0; span.count.into()]);
    }

    /// Changes the point's own bits, and the coil through which it is written.
    pub fn set_words(&mut self, id: PointId, words: Vec<u16>) {
        let point = self.profile.point(id);
        let Some(span) = point.span else { return };
        let patch = Patch { span, words, mask: point.row.codec.mask() };
        if let Some(coil) = point.write_coil() {
            let on = patch.words.iter().zip(&patch.mask).any(|(word, mask)| word & mask != 0);
            self.write(coil, &[on.into()]);
        }
        self.write(span, &patch.applied_to(&self.read(span)));
    }

    /// Sets what the registers decode to before any formula. False if they cannot hold it.
    pub fn set(&mut self, id: PointId, value: &Value) -> bool {
        self.codec(id).encode(value).map(|words| self.set_words(id, words)).is_ok()
    }

    /// As `set`, with the nearest number that the registers can hold.
    pub fn set_near(&mut self, id: PointId, number: f64) -> bool {
        nearest(self.codec(id), number).map(|words| self.set_words(id, words)).is_some()
    }

    pub fn zero(&mut self, id: PointId) {
        self.set_words(id, vec![0; self.codec(id).count() as usize]);
    }

    pub fn codec(&self, id: PointId) -> &Codec {
        &self.profile.point(id).row.codec
    }

    /// What the point's registers decode to, before any formula.
    pub fn own(&self, id: PointId) -> Reading {
        self.field(&self.profile, id)
    }

    pub fn value(&self, id: PointId) -> Reading {
        self.profile.evaluate(id, self)
    }

    pub fn holds(&self, condition: &Formula) -> bool {
        condition.holds(&self.profile, self) == Ok(true)
    }

    pub fn is_fitted(&self, id: PointId) -> bool {
        self.profile.point(id).scope.is_none_or(|scope| self.fitted[scope.index()])
    }
}

impl Fields for Memory {
    fn field(&self, profile: &Profile, id: PointId) -> Reading {
        let point = profile.point(id);
        point.row.codec.decode(&self.read(point.span.ok_or(Fault::NotRead)?))
    }

    fn exists(&self, _: &Profile, id: PointId) -> bool {
        self.is_fitted(id)
    }
}

/// The registers of one element for a number, or for the nearest that they can hold.
pub(super) fn nearest(codec: &Codec, number: f64) -> Option<Vec<u16>> {
    let exactly = |number: Decimal| codec.encode(&Value::exact(number)).ok();
    let decimal = || Decimal::try_from(number).ok();
    let unscaled = (number - codec.offset.as_f64()) / codec.scale.as_f64();
    match codec.kind {
        Kind::Float if codec.width == 16 || codec.scale_is_rounded => {
            codec.encode_number(decimal()?)
        }
        Kind::Float => {
            let rounded = Decimal::try_from(unscaled).ok()?.round_sf(FLOAT_DIGITS)?;
            exactly(rounded.checked_mul(codec.scale)?.checked_add(codec.offset)?)
        }
        // The last of several registers may count thousandths.
        _ if codec.words > 1 => exactly(decimal()?.round_dp(3)),
        _ => None,
    }
    .or_else(|| codec.encode_integer(unscaled.round() as i128))
}
