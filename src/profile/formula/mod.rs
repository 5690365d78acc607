//! Formulas over other points, in exact decimals.
//!
//! The expression crates that were looked at compute in floats, or cannot take names with dots or
//! in other alphabets.

mod alarm;
mod compare;
mod eval;
mod lookup;
mod names;
mod parse;

use std::sync::{Arc, OnceLock};

pub(crate) use alarm::AlarmFormula;
pub(super) use compare::check_comparisons;
pub(crate) use eval::Inputs;
pub(super) use lookup::Lookup;
pub(super) use names::Resolver;
pub(super) use parse::Template;

use crate::model::{Fault, PointId, Value};

/// A formula of one repeat, with its names resolved.
#[derive(Clone, Debug)]
pub(crate) struct Formula {
    template: Arc<Template>,
    /// For each of the template's names, the point; or the points, if the name has a `*`.
    bindings: Box<[Box<[PointId]>]>,
    /// The repeat's own number.
    number: u32,
    /// Set at load if a comparison in it means nothing. Every result is then bad.
    fault: OnceLock<Fault>,
}

impl Formula {
    pub(super) fn new(
        template: &Arc<Template>,
        bindings: Vec<Box<[PointId]>>,
        number: u32,
    ) -> Self {
        Self {
            template: Arc::clone(template),
            bindings: bindings.into(),
            number,
            fault: OnceLock::new(),
        }
    }

    pub fn inputs(&self) -> impl Iterator<Item = PointId> {
        self.bindings.iter().flatten().copied()
    }

    /// Why it is bad whatever its inputs are, if it is.
    pub fn lasting_fault(&self) -> Option<&Fault> {
        self.fault.get()
    }

    /// The point that holds its power of ten, if it stands for a `scale_factor`.
    pub fn scale_factor(&self) -> Option<PointId> {
        self.inputs()
            .next()
            .filter(|_| matches!(self.template.root, Expr::Binary(Operator::ScaleBy, _)))
    }

    /// The values that a condition such as `id == 103 and length >= 50` names for its points.
    pub fn demanded_values(&self) -> Vec<(PointId, &Value)> {
        let (mut demanded, mut parts) = (Vec::new(), vec![&self.template.root]);
        while let Some(part) = parts.pop() {
            match part {
                Expr::Binary(Operator::And, sides) => parts.extend(sides.iter()),
                Expr::Compare(left, links) => {
                    if let (Expr::Point(name), [(operator, Expr::Constant(value))]) =
                        (&**left, &links[..])
                        && matches!(operator, Operator::Equal | Operator::AtLeast)
                    {
                        demanded.push((self.bindings[*name][0], value));
                    }
                }
                _ => {}
            }
        }
        demanded
    }

    pub fn text(&self) -> &str {
        &self.template.text
    }
}

#[derive(Debug)]
enum Expr {
    Constant(Value),
    /// `value`: the point's own register, scaled.
    Own,
    /// `number`: which repeat this is.
    Number,
    /// An index into the template's names.
    Point(usize),
    /// A sum, a least or a greatest value over the points that a name with `*` stands for.
    Over(Operator, usize),
    Call(Function, Box<Expr>),
    Good(usize),
    Negate(Box<Expr>),
    Not(Box<Expr>),
    Binary(Operator, Box<[Expr; 2]>),
    /// `a < b`, or a chain such as `a < b <= c`, which holds if each neighbouring pair does.
    Compare(Box<Expr>, Vec<(Operator, Expr)>),
    If(Box<[Expr; 3]>),
    Lookup(Arc<Lookup>, Box<[Expr; 2]>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operator {
    Or,
    And,
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
    Min,
    Max,
    Round,
    Bit,
    BitAnd,
    BitOr,
    BitXor,
    ShiftLeft,
    ShiftRight,
    /// Times ten to the power of a `scale_factor`.
    ScaleBy,
}

#[derive(Clone, Copy, Debug)]
enum Function {
    Abs,
    Sqrt,
    Floor,
}

impl Operator {
    fn is_equality(self) -> bool {
        matches!(self, Self::Equal | Self::Unequal)
    }
}

#[cfg(test)]
mod tests;
