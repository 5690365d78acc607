//! Works a formula out. A bad input makes the result bad.

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::{Expr, Formula, Function, Operator};
use crate::model::{Fault, PointId, Reading, Value};
use crate::profile::codec::significant;

/// The points that a formula names.
pub(crate) trait Inputs {
    fn value(&self, id: PointId) -> Reading;

    /// False for a point of an empty slot.
    fn exists(&self, id: PointId) -> bool;
}

impl Formula {
    /// `own` is what the formula calls `value`.
    pub fn evaluate(&self, own: Option<&Value>, inputs: &impl Inputs) -> Reading {
        if let Some(fault) = self.fault.get() {
            return Err(fault.clone());
        }
        Evaluation { formula: self, own, inputs }.value(&self.template.root)
    }

    pub fn is_true(&self, inputs: &impl Inputs) -> Result<bool, Fault> {
        Ok(!number(&self.evaluate(None, inputs)?)?.is_zero())
    }
}

struct Evaluation<'a, I> {
    formula: &'a Formula,
    own: Option<&'a Value>,
    inputs: &'a I,
}

impl<I: Inputs> Evaluation<'_, I> {
    fn value(&self, expr: &Expr) -> Reading {
        match expr {
            Expr::Constant(value) => Ok(value.clone()),
            Expr::Own => self.own.cloned().ok_or(Fault::NotRead),
            Expr::Number => Ok(Value::exact(self.formula.number)),
            Expr::Point(name) => self.point(*name),
            Expr::Good(name) => match self.point(*name) {
                Err(Fault::NotRead) => Err(Fault::NotRead),
                reading => Ok(Value::Bool(reading.is_ok())),
            },
            Expr::Over(operator, name) => self.over_repeats(*operator, *name),
            Expr::Call(function, inner) => call(*function, number(&self.value(inner)?)?),
            Expr::Negate(inner) => Ok(Value::exact(-number(&self.value(inner)?)?)),
            Expr::Not(inner) => Ok(Value::Bool(!self.truth(inner)?)),
            Expr::Binary(operator, sides) => {
                apply(*operator, &self.value(&sides[0])?, &self.value(&sides[1])?)
            }
            Expr::Compare(first, links) => {
                let (mut left, mut holds) = (self.value(first)?, true);
                for (operator, right) in links {
                    let right = self.value(right)?;
                    holds &= apply(*operator, &left, &right)? == Value::Bool(true);
                    left = right;
                }
                Ok(Value::Bool(holds))
            }
            Expr::If(parts) => self.value(&parts[if self.truth(&parts[0])? { 1 } else { 2 }]),
            Expr::Lookup(lookup, keys) => {
                lookup.get(&self.value(&keys[0])?, &self.value(&keys[1])?)
            }
        }
    }

    fn over_repeats(&self, operator: Operator, name: usize) -> Reading {
        let mut result = (operator == Operator::Add).then(|| Value::exact(0));
        for &id in self.formula.bindings[name].iter().filter(|&&id| self.inputs.exists(id)) {
            let value = self.inputs.value(id)?;
            result = Some(apply(operator, result.as_ref().unwrap_or(&value), &value)?);
        }
        result.ok_or(Fault::Malformed("none of its inputs is fitted"))
    }

    fn truth(&self, expr: &Expr) -> Result<bool, Fault> {
        Ok(!number(&self.value(expr)?)?.is_zero())
    }

    fn point(&self, name: usize) -> Reading {
        self.inputs.value(*self.formula.bindings[name].first().ok_or(Fault::NotRead)?)
    }
}

fn number(value: &Value) -> Result<Decimal, Fault> {
    value.as_decimal().ok_or(Fault::Malformed("an input is no number that a formula can use"))
}

pub(super) fn are_equal(left: &Value, right: &Value) -> bool {
    left == right || left.as_decimal().is_some_and(|left| Some(left) == right.as_decimal())
}

fn call(function: Function, number: Decimal) -> Reading {
    let result = match function {
        Function::Abs => Some(number.abs()),
        Function::Floor => Some(number.floor()),
        Function::Sqrt if number < Decimal::ZERO => None,
        Function::Sqrt => significant(number.abs().as_f64().sqrt()),
    };
    result.map(Value::exact).ok_or(Fault::Malformed("the square root of a negative number"))
}

fn apply(operator: Operator, left: &Value, right: &Value) -> Reading {
    if operator.is_equality() {
        return Ok(Value::Bool(are_equal(left, right) == (operator == Operator::Equal)));
    }
    let (a, b) = (number(left)?, number(right)?);
    let whole = |number: Decimal| number.is_integer().then(|| number.to_i128()).flatten();
    let small = || u32::try_from(whole(b)?).ok().filter(|&small| small < 64);
    let truth = |holds| Some(Value::Bool(holds));
    let bitwise = |combine: fn(i128, i128) -> Option<i128>| {
        let bits = combine(whole(a)?, whole(b)?)?;
        Decimal::try_from_i128_with_scale(bits, 0).ok().map(Value::exact)
    };
    let result = match operator {
        Operator::Or => truth(!a.is_zero() || !b.is_zero()),
        Operator::And => truth(!a.is_zero() && !b.is_zero()),
        Operator::Equal | Operator::Unequal => None,
        Operator::Less => truth(a < b),
        Operator::AtMost => truth(a <= b),
        Operator::Greater => truth(a > b),
        Operator::AtLeast => truth(a >= b),
        Operator::Bit => whole(a).zip(small()).and_then(|(word, bit)| truth(word >> bit & 1 == 1)),
        Operator::BitAnd => bitwise(|a, b| Some(a & b)),
        Operator::BitOr => bitwise(|a, b| Some(a | b)),
        Operator::BitXor => bitwise(|a, b| Some(a ^ b)),
        Operator::ShiftLeft => small().and_then(|_| bitwise(|a, b| a.checked_mul(1 << b))),
        Operator::ShiftRight => small().and_then(|_| bitwise(|a, b| Some(a >> b))),
        Operator::ScaleBy => {
            let exponent = whole(b).filter(|exponent| exponent.abs() <= 10);
            exponent
                .and_then(|exponent| a.checked_mul(power(Decimal::TEN, exponent)?))
                .map(Value::exact)
        }
        Operator::Add => a.checked_add(b).map(Value::exact),
        Operator::Subtract => a.checked_sub(b).map(Value::exact),
        Operator::Multiply => a.checked_mul(b).map(Value::exact),
        Operator::Divide => a.checked_div(b).map(Value::exact),
        Operator::Remainder => a.checked_rem(b).map(Value::exact),
        Operator::Power => whole(b).and_then(|exponent| power(a, exponent)).map(Value::exact),
        Operator::Min => Some(Value::exact(a.min(b))),
        Operator::Max => Some(Value::exact(a.max(b))),
        Operator::Round => small().map(|places| {
            Value::exact(a.round_dp_with_strategy(
                places,
                rust_decimal::RoundingStrategy::MidpointAwayFromZero,
            ))
        }),
    };
    result.ok_or(Fault::Malformed(match operator {
        Operator::Divide | Operator::Remainder if b.is_zero() => "division by zero",
        Operator::ScaleBy => "its scale factor is not from -10 to 10",
        _ => "the formula has no result for these inputs",
    }))
}

fn power(base: Decimal, exponent: i128) -> Option<Decimal> {
    let times = Some(exponent.unsigned_abs()).filter(|&times| times <= 96)?;
    let product = (0..times).try_fold(Decimal::ONE, |product, _| product.checked_mul(base))?;
    if exponent < 0 { Decimal::ONE.checked_div(product) } else { Some(product) }
}
