//! Finds comparisons whose sides can never be equal, such as `mode != 'Local'` where the name is
//! `local`. Such a condition would hold whatever the device says.

use std::collections::{HashMap, HashSet};

use super::eval::are_equal;
use super::parse::Template;
use super::{Expr, Formula, Operator};
use crate::document::{Mistake, Parsed};
use crate::model::{Fault, PointId, Value};
use crate::profile::Profile;
use crate::profile::codec::{Codec, Kind};

const NEVER_EQUAL: Fault = Fault::Malformed("the profile compares values that can never be equal");

/// Makes each such formula bad, and returns the warnings. Each formula comes with the point whose
/// register it calls `value`, if it has one. The formulas must not go in a circle.
pub(crate) fn check_comparisons<'a>(
    profile: &'a Profile,
    formulas: Vec<(&'a Formula, Option<PointId>)>,
) -> Vec<Mistake> {
    let mut checker = Checker::new(profile);
    let (mut warnings, mut warned) = (Vec::new(), HashSet::new());
    for (formula, own) in formulas {
        let place = &formula.template.place;
        for warning in checker.check(&formula.template.root, Context { formula, own }) {
            // Repeats, and rows that share `defaults`, have one line to mend.
            if warned.insert((place.offset(), warning.message().to_owned())) {
                warnings.push(warning.at(place));
            }
        }
    }
    warnings
}

/// The same for an alarm's formula, which is refused if it could never be true or false.
pub(super) fn check_condition(
    profile: &Profile,
    formula: &Formula,
    own: Option<PointId>,
) -> Parsed<Option<Mistake>> {
    let Template { root, place, .. } = &*formula.template;
    let (mut checker, context) = (Checker::new(profile), Context { formula, own });
    let mut warnings = checker.check(root, context).into_iter().map(|warning| warning.at(place));
    if formula.lasting_fault().is_some()
        && let Some(mistake) = warnings.next()
    {
        return Err(mistake);
    }
    if !checker.possible(root, context).listed.iter().any(|value| matches!(value, Value::Bool(_))) {
        let mistake = place.mistake("an alarm's formula must be true or false");
        return Err(mistake.help("compare it with something, as in `current_l1 > 100`"));
    }
    Ok(warnings.next())
}

impl Profile {
    pub fn can_be(&self, id: PointId, value: &Value) -> bool {
        Checker::new(self).of_point(id).includes(value)
    }

    pub fn can_be_number(&self, id: PointId) -> bool {
        let possible = Checker::new(self).of_point(id);
        possible.any_number || possible.listed.iter().any(|value| matches!(value, Value::Number(_)))
    }

    /// Its names and special values, or true and false.
    pub fn listed_values(&self, id: PointId) -> Vec<String> {
        Checker::new(self).of_point(id).listed.iter().map(Value::to_string).collect()
    }
}

/// The values that an expression can have.
#[derive(Clone, Default)]
struct Possible<'a> {
    listed: Vec<Value>,
    any_number: bool,
    any_list: bool,
    /// Any string, address or time that one of these decodes to.
    texts: Vec<&'a Codec>,
}

impl<'a> Possible<'a> {
    fn of(listed: impl IntoIterator<Item = Value>) -> Self {
        Self { listed: listed.into_iter().collect(), ..Self::default() }
    }

    fn bit() -> Self {
        Self::of([false, true].map(Value::Bool))
    }

    fn number() -> Self {
        Self { any_number: true, ..Self::default() }
    }

    fn in_registers(codec: &'a Codec) -> Self {
        let names = Self::of(codec.names().cloned());
        match codec.kind {
            _ if codec.array.is_some() || codec.bit_names.as_list => {
                Self { any_list: true, ..Self::default() }
            }
            Kind::Bool { .. } => Self::bit(),
            Kind::Integer(_) | Kind::Float => Self { any_number: !codec.is_enumeration, ..names },
            Kind::Text | Kind::Ipv4 | Kind::Time(_) | Kind::Epoch(_) => {
                Self { texts: vec![codec], ..names }
            }
        }
    }

    fn or(mut self, other: Self) -> Self {
        for value in other.listed {
            if !self.listed.contains(&value) {
                self.listed.push(value);
            }
        }
        self.texts.extend(other.texts);
        self.any_number |= other.any_number;
        self.any_list |= other.any_list;
        self
    }

    fn includes(&self, value: &Value) -> bool {
        let holds_text = |codec: &&Codec| {
            codec.encode(value).is_ok_and(|words| codec.decode(&words).as_ref() == Ok(value))
        };
        (self.any_number && value.as_f64().is_some())
            || self.listed.iter().any(|listed| are_equal(listed, value))
            || self.texts.iter().any(holds_text)
    }

    fn overlaps(&self, other: &Self) -> bool {
        (self.any_number && other.any_number)
            || (self.any_list && other.any_list)
            || (!self.texts.is_empty() && !other.texts.is_empty())
            || self.listed.iter().any(|value| other.includes(value))
            || other.listed.iter().any(|value| self.includes(value))
    }
}

#[derive(Clone, Copy)]
struct Context<'a> {
    formula: &'a Formula,
    own: Option<PointId>,
}

struct Checker<'a> {
    profile: &'a Profile,
    of_points: HashMap<PointId, Possible<'a>>,
}

impl<'a> Checker<'a> {
    fn new(profile: &'a Profile) -> Self {
        Self { profile, of_points: HashMap::new() }
    }

    fn check(&mut self, expr: &Expr, context: Context<'a>) -> Vec<Mistake> {
        let mut warnings = Vec::new();
        let parts: Vec<&Expr> = match expr {
            Expr::Negate(inner) | Expr::Not(inner) | Expr::Call(_, inner) => vec![inner],
            Expr::Binary(_, parts) | Expr::Lookup(_, parts) => parts.iter().collect(),
            Expr::If(parts) => parts.iter().collect(),
            Expr::Compare(first, links) => {
                let mut parts = vec![&**first];
                for (operator, right) in links {
                    if operator.is_equality() {
                        warnings.extend(self.check_pair(parts[parts.len() - 1], right, context));
                    }
                    parts.push(right);
                }
                if links.len() > 1 && links.iter().any(|(operator, _)| operator.is_equality()) {
                    let warning = Mistake::new("this chain compares each value with the next");
                    warnings.push(warning.help(
                        "write `a == b and b == c`, or `(a == b) == c`, to show which is meant",
                    ));
                }
                parts
            }
            Expr::Constant(_)
            | Expr::Own
            | Expr::Number
            | Expr::Point(_)
            | Expr::Over(..)
            | Expr::Good(_) => Vec::new(),
        };
        for part in parts {
            warnings.extend(self.check(part, context));
        }
        warnings
    }

    fn check_pair(&mut self, left: &Expr, right: &Expr, context: Context<'a>) -> Option<Mistake> {
        let (subject, other) = match (left, right) {
            (Expr::Constant(_), Expr::Constant(_)) => return None,
            (Expr::Constant(_), _) => (right, left),
            _ => (left, right),
        };
        let possible = self.possible(subject, context);
        if possible.overlaps(&self.possible(other, context)) {
            return None;
        }
        context.formula.fault.get_or_init(|| NEVER_EQUAL);
        let name = |expr: &Expr| match expr {
            Expr::Point(name) => format!("`{}`", context.formula.template.names[*name]),
            Expr::Own => "`value`".into(),
            Expr::Constant(Value::Text(text)) => format!("'{text}'"),
            Expr::Constant(value) => value.to_string(),
            _ => "a computed value".into(),
        };
        let warning = Mistake::new(format!(
            "{} never equals {}, so this formula is always bad",
            name(subject),
            name(other)
        ));
        let Expr::Constant(written) = other else { return Some(warning) };
        let choices: Vec<_> = possible.listed.iter().map(Value::to_string).collect();
        let help = match written {
            Value::Text(_) if !possible.texts.is_empty() => {
                "write it exactly as `pollgate read` shows it"
            }
            _ => "only names are written in quotes; numbers, true and false are not",
        };
        let written = written.to_string();
        if choices.contains(&written) {
            return Some(warning.help(help));
        }
        Some(warning.help(help).suggest(&written, choices.iter().map(String::as_str)))
    }

    fn possible(&mut self, expr: &Expr, context: Context<'a>) -> Possible<'a> {
        match expr {
            Expr::Constant(value) => Possible::of([value.clone()]),
            Expr::Own => {
                let Some(id) = context.own else { return Possible::default() };
                let point = self.profile.point(id);
                // To a point's formula `value` is the register, and to an alarm's it is the result.
                if point.formula().is_some_and(|own| std::ptr::eq(own, context.formula)) {
                    Possible::in_registers(&point.row.codec)
                } else {
                    self.of_point(id)
                }
            }
            Expr::Point(name) => self.of_point(context.formula.bindings[*name][0]),
            Expr::If(parts) => {
                self.possible(&parts[1], context).or(self.possible(&parts[2], context))
            }
            Expr::Lookup(lookup, _) => Possible::of(lookup.cells().cloned()),
            Expr::Good(_)
            | Expr::Not(_)
            | Expr::Compare(..)
            | Expr::Binary(Operator::And | Operator::Or | Operator::Bit, _) => Possible::bit(),
            Expr::Number | Expr::Over(..) | Expr::Call(..) | Expr::Negate(_) | Expr::Binary(..) => {
                Possible::number()
            }
        }
    }

    fn of_point(&mut self, id: PointId) -> Possible<'a> {
        let point = self.profile.point(id);
        let codec = &point.row.codec;
        let Some(formula) = point.formula() else { return Possible::in_registers(codec) };
        if let Some(known) = self.of_points.get(&id) {
            return known.clone();
        }
        let special = codec.names().filter(|name| codec.is_special(name)).cloned();
        let computed = self.possible(&formula.template.root, Context { formula, own: Some(id) });
        let possible = computed.or(Possible::of(special));
        self.of_points.insert(id, possible.clone());
        possible
    }
}
