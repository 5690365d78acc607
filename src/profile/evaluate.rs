//! From a point's own registers to its value, by way of its formula and its block's validity.

use rust_decimal::{Decimal, RoundingStrategy};

use super::formula::Inputs;
use super::{Formula, Profile, ScopeId};
use crate::model::{Block, Fault, PointId, Reading, Value};

/// Where formulas find the other points.
pub(crate) trait Fields {
    /// What the point's own registers decode to, or `Fault::NotRead`.
    fn field(&self, profile: &Profile, id: PointId) -> Reading;

    /// False for a point of an empty slot.
    fn exists(&self, _profile: &Profile, _id: PointId) -> bool {
        true
    }
}

impl Fields for [Block] {
    #[inline]
    fn field(&self, profile: &Profile, id: PointId) -> Reading {
        let point = profile.point(id);
        point.row.codec.decode(point.words_in(self).ok_or(Fault::NotRead)?)
    }
}

struct PointValues<'a, F: ?Sized> {
    profile: &'a Profile,
    fields: &'a F,
}

impl<F: Fields + ?Sized> Inputs for PointValues<'_, F> {
    fn value(&self, id: PointId) -> Reading {
        // A profile's formulas are written in its own units, whichever the config prefers.
        let field = self.profile.point(id).span.map(|_| self.fields.field(self.profile, id));
        self.profile.in_own_unit(id, field, self.fields).map_err(|fault| match fault {
            Fault::NotRead => fault,
            _ => Fault::Input(self.profile.name_of(id).into()),
        })
    }

    fn exists(&self, id: PointId) -> bool {
        self.fields.exists(self.profile, id)
    }
}

impl Formula {
    pub fn holds(&self, profile: &Profile, fields: &(impl Fields + ?Sized)) -> Result<bool, Fault> {
        self.is_true(&PointValues { profile, fields })
    }
}

impl Profile {
    pub fn evaluate(&self, id: PointId, fields: &(impl Fields + ?Sized)) -> Reading {
        let field = self.point(id).span.map(|_| fields.field(self, id));
        self.finish(id, field, fields)
    }

    /// The point's value, given its own field. `Fault::NotRead` means that an input is still to come.
    pub fn finish(
        &self,
        id: PointId,
        field: Option<Reading>,
        fields: &(impl Fields + ?Sized),
    ) -> Reading {
        let value = self.in_own_unit(id, field, fields)?;
        match self.point(id).row.conversion {
            Some(conversion) => conversion.apply(&value),
            None => Ok(value),
        }
    }

    fn in_own_unit(
        &self,
        id: PointId,
        field: Option<Reading>,
        fields: &(impl Fields + ?Sized),
    ) -> Reading {
        let point = self.point(id);
        self.check_guard(point.guard, fields)?;
        let value = match (point.formula(), field.transpose()?) {
            (_, Some(special)) if point.row.codec.is_special(&special) => Ok(special),
            (Some(formula), own) => {
                formula.evaluate(own.as_ref(), &PointValues { profile: self, fields })
            }
            (None, own) => own.ok_or(Fault::NotRead),
        }?;
        Ok(match point.row.decimals {
            Some(places) => rounded(&value, places),
            None => value,
        })
    }

    pub fn check_guard(
        &self,
        guard: Option<ScopeId>,
        fields: &(impl Fields + ?Sized),
    ) -> Result<(), Fault> {
        let Some(scope) = guard.map(|guard| &self.scopes[guard.index()]) else { return Ok(()) };
        self.check_guard(scope.outer_guard, fields)?;
        match &scope.valid {
            Some((valid, reason)) if !valid.holds(self, fields)? => {
                Err(Fault::Invalid(reason.clone()))
            }
            _ => Ok(()),
        }
    }

    /// The points that this one's formula and guards name.
    pub fn inputs(&self, id: PointId) -> impl Iterator<Item = PointId> {
        let point = self.point(id);
        let guards =
            std::iter::successors(point.guard, |guard| self.scopes[guard.index()].outer_guard);
        let conditions =
            guards.filter_map(|guard| Some(&self.scopes[guard.index()].valid.as_ref()?.0));
        point.formula().into_iter().chain(conditions).flat_map(Formula::inputs)
    }
}

fn rounded(value: &Value, places: u32) -> Value {
    match value {
        Value::Number(number) => {
            // A float beyond a decimal's range has no places to lose, or nothing but.
            let tiny = || {
                (number.to_f64().abs() < 1.0)
                    .then(|| Decimal::try_from(number.to_f64()).unwrap_or_default())
            };
            let Some(exact) = number.to_decimal().or_else(tiny) else { return value.clone() };
            Value::exact(
                exact.round_dp_with_strategy(places, RoundingStrategy::MidpointAwayFromZero),
            )
        }
        Value::List(items) => Value::List(items.iter().map(|item| rounded(item, places)).collect()),
        Value::Bool(_) | Value::Text(_) => value.clone(),
    }
}
