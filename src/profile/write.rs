//! From a wanted value to the bits that say it.

use std::ops::RangeInclusive;
use std::time::Duration;

use rust_decimal::Decimal;

use super::units::Conversion;
use super::{Fields, Kind, Profile};
use crate::model::{PointId, Reading, Span, Value};

#[derive(Clone, Debug, Default)]
pub(crate) struct WriteRules {
    pub writable: bool,
    /// The device's `writable` list must name it exactly.
    pub guarded: bool,
    /// What it is, such as `a protection setting`, if no pattern should reach it unnoticed.
    pub sensitive: Option<String>,
    /// The manual's ranges, before scaling.
    pub ranges: Vec<RangeInclusive<i128>>,
    /// Before scaling, counted from the start of the range.
    pub step: Option<i128>,
    /// How far a value that moves by itself may be off when it is read back. Seconds for a clock.
    pub tolerance: Decimal,
    /// Bits of the register that are sent as 1 whatever they read, because 0 would erase something.
    pub ones: u16,
    pub confirm_within: Option<Duration>,
}

/// A change to some or all bits of a span.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Patch {
    pub span: Span,
    pub words: Vec<u16>,
    /// The bits that `words` speak for.
    pub mask: Vec<u16>,
}

impl Patch {
    /// Other points share the registers, so those must be read first.
    pub fn is_partial(&self) -> bool {
        !self.span.table.holds_bits() && self.mask.iter().any(|&mask| mask != u16::MAX)
    }

    pub fn applied_to(&self, current: &[u16]) -> Vec<u16> {
        let current = current.iter().chain(std::iter::repeat(&0));
        let changes = self.words.iter().zip(&self.mask);
        changes.zip(current).map(|((word, mask), old)| old & !mask | word & mask).collect()
    }
}

impl Profile {
    /// How long an acknowledged write to the point may take to show.
    pub fn confirm_within(&self, id: PointId) -> Duration {
        self.point(id).row.write.confirm_within.unwrap_or(self.limits.confirm_within)
    }

    /// The write that gives the point this value, or why there is none.
    pub fn patch(
        &self,
        id: PointId,
        value: &Value,
        fields: &(impl Fields + ?Sized),
    ) -> Result<Patch, String> {
        let point = self.point(id);
        let mut patch = self.encode(id, value, fields)?;
        if !point.row.codec.is_named(value) {
            self.check_range(id, &patch.words, fields)?;
        }
        if let Some(span) = point.write_coil() {
            let on = patch.words.iter().any(|&word| word != 0);
            return Ok(Patch { span, words: vec![on.into()], mask: vec![1] });
        }
        if let (Some(word), Some(mask)) = (patch.words.first_mut(), patch.mask.first_mut()) {
            *word |= point.row.write.ones & !*mask;
            *mask |= point.row.write.ones;
        }
        Ok(patch)
    }

    /// The point's own bits for this value, whatever the rules for writing it.
    pub fn encode(
        &self,
        id: PointId,
        value: &Value,
        fields: &(impl Fields + ?Sized),
    ) -> Result<Patch, String> {
        let point = self.point(id);
        let codec = &point.row.codec;
        let span = point.span.ok_or("it is computed, and has no register")?;
        let words = match point.formula() {
            Some(_) if !codec.is_named(value) => self.search(id, value, fields)?,
            _ => match point.row.conversion {
                Some(conversion) => conversion.encode(codec, value)?,
                None => codec.encode(value)?,
            },
        };
        Ok(Patch { span, words, mask: codec.mask() })
    }

    /// A formula or table cannot be run backwards, but a register has few enough states to try.
    fn search(
        &self,
        id: PointId,
        value: &Value,
        fields: &(impl Fields + ?Sized),
    ) -> Result<Vec<u16>, String> {
        let row = &self.point(id).row;
        let in_range = row.write.ranges.iter().flat_map(Clone::clone).take(1 << 16);
        let codes = in_range.chain(0..1 << row.codec.width.min(16));
        let stands_for_many =
            |own: Value| row.codec.is_named(&own) && row.codec.encode(&own).is_err();
        let candidates = codes.filter_map(|code| row.codec.encode_integer(code));
        let mut candidates =
            candidates.filter(|words| !row.codec.decode(words).is_ok_and(stands_for_many));
        let found = candidates.find(|words| self.value_of(id, words, fields).as_ref() == Ok(value));
        found.ok_or_else(|| match self.choices(id, fields) {
            Some(choices) => format!("the register cannot hold {value}; it takes {choices}"),
            None => format!("the register cannot hold {value} exactly"),
        })
    }

    fn check_range(
        &self,
        id: PointId,
        words: &[u16],
        fields: &(impl Fields + ?Sized),
    ) -> Result<(), String> {
        let row = &self.point(id).row;
        let Some(code) = row.codec.integer(words) else { return Ok(()) };
        let range = row.write.ranges.iter().find(|range| range.contains(&code));
        if range.is_none() && !row.write.ranges.is_empty() {
            let choices = self.choices(id, fields).unwrap_or_default();
            return Err(format!("it is out of range; the device takes {choices}"));
        }
        match row.write.step {
            Some(step) if (code - range.map_or(0, |range| *range.start())) % step != 0 => {
                let factor = row.conversion.map_or(Decimal::ONE, Conversion::factor);
                let scale = row.codec.scale.saturating_mul(factor);
                Err(format!("it is not on a step of {step} × {scale}"))
            }
            _ => Ok(()),
        }
    }

    /// The manual's ranges and the named values, in the point's own units.
    fn choices(&self, id: PointId, fields: &(impl Fields + ?Sized)) -> Option<String> {
        let row = &self.point(id).row;
        let worded = |code: i128| {
            let value = self.value_of(id, &row.codec.encode_integer(code)?, fields);
            Some(value.ok()?.to_string())
        };
        let mut choices = Vec::new();
        for range in &row.write.ranges {
            if self.point(id).formula().is_some() && range.end() - range.start() < 16 {
                choices.extend(range.clone().filter_map(worded));
            } else {
                choices.push(format!("{} to {}", worded(*range.start())?, worded(*range.end())?));
            }
        }
        let unit = &self.catalog[id].about.unit;
        *choices.last_mut()? += &if unit.is_empty() { String::new() } else { format!(" {unit}") };
        choices.extend(row.codec.names().map(Value::to_string));
        Some(choices.join(", "))
    }

    fn value_of(&self, id: PointId, words: &[u16], fields: &(impl Fields + ?Sized)) -> Reading {
        self.finish(id, Some(self.point(id).row.codec.decode(words)), fields)
    }

    /// A number for which the manual gives no range, so that the user must.
    pub fn lacks_range(&self, id: PointId) -> bool {
        let row = &self.point(id).row;
        let is_number = matches!(row.codec.kind, Kind::Integer(_) | Kind::Float);
        is_number && !row.codec.is_enumeration && row.write.ranges.is_empty()
    }
}
