//! A formula's text to its tree.

use std::sync::Arc;

use super::{Expr, Function, Lookup, Operator};
use crate::document::{Mistake, Node, Parsed, Place, parse_decimal};
use crate::model::Value;

const MAX_TOKENS: usize = 200;

/// Spelling, meaning and binding strength. Longer spellings come before their beginnings.
const OPERATORS: [(&str, Operator, u8); 19] = [
    ("or", Operator::Or, 1),
    ("and", Operator::And, 2),
    ("|", Operator::BitOr, 5),
    ("xor", Operator::BitXor, 6),
    ("&", Operator::BitAnd, 7),
    ("<<", Operator::ShiftLeft, 8),
    (">>", Operator::ShiftRight, 8),
    ("==", Operator::Equal, COMPARE_STRENGTH),
    ("!=", Operator::Unequal, COMPARE_STRENGTH),
    ("<=", Operator::AtMost, COMPARE_STRENGTH),
    (">=", Operator::AtLeast, COMPARE_STRENGTH),
    ("<", Operator::Less, COMPARE_STRENGTH),
    (">", Operator::Greater, COMPARE_STRENGTH),
    ("+", Operator::Add, 9),
    ("-", Operator::Subtract, 9),
    ("*", Operator::Multiply, 10),
    ("/", Operator::Divide, 10),
    ("%", Operator::Remainder, 10),
    ("^", Operator::Power, 12),
];
const NOT_STRENGTH: u8 = 3;
const COMPARE_STRENGTH: u8 = 4;
const NEGATE_STRENGTH: u8 = 11;

const FUNCTIONS: [(&str, Operator); 4] = [
    ("min", Operator::Min),
    ("max", Operator::Max),
    ("round", Operator::Round),
    ("bit", Operator::Bit),
];

const FUNCTIONS_OF_ONE: [(&str, Function); 3] =
    [("abs", Function::Abs), ("sqrt", Function::Sqrt), ("floor", Function::Floor)];

/// A formula as its profile row has it, before its names are resolved for each repeat.
#[derive(Debug)]
pub(crate) struct Template {
    pub(super) root: Expr,
    pub text: String,
    pub names: Vec<String>,
    pub uses_own_value: bool,
    pub place: Place,
}

impl Template {
    pub fn read(node: &Node, lookups: &[Arc<Lookup>]) -> Parsed<Arc<Self>> {
        let text = node.text()?.trim();
        let parse = || {
            let mut parser =
                Parser { tokens: tokens(text)?, lookups, names: Vec::new(), uses_own_value: false };
            parser.tokens.reverse();
            let root = parser.expression(0)?;
            if let Some(token) = parser.tokens.pop() {
                return Err(unexpected(token));
            }
            let Parser { names, uses_own_value, .. } = parser;
            Ok(Self { root, text: text.into(), names, uses_own_value, place: node.place.clone() })
        };
        parse().map(Arc::new).map_err(|mistake| mistake.at(&node.place))
    }

    /// What `scale_factor` stands for.
    pub fn scaled_by(factor: &Node) -> Parsed<Arc<Self>> {
        let name = factor.name()?;
        if name.contains('*') {
            return Err(factor.mistake("a scale factor is one point"));
        }
        Ok(Arc::new(Self {
            root: Expr::Binary(Operator::ScaleBy, Box::new([Expr::Own, Expr::Point(0)])),
            text: format!("value * 10 ^ {name}"),
            names: vec![name.into()],
            uses_own_value: true,
            place: factor.place.clone(),
        }))
    }

    /// Its names, with the number of a repeat or a phase in place of each `#`.
    pub fn names_in_repeat(&self, number: u32) -> impl Iterator<Item = String> {
        self.names.iter().map(move |name| name.replace('#', &number.to_string()))
    }
}

fn tokens(mut text: &str) -> Parsed<Vec<&str>> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let length = if first == '"' || first == '\'' {
            2 + text[1..]
                .find(first)
                .ok_or_else(|| Mistake::new("a quote in this formula is not closed"))?
        } else if first.is_alphanumeric() || first == '_' {
            let goes_on = |at: usize, c: char| {
                c.is_alphanumeric()
                    || c == '_'
                    || c == '.'
                    || c == '#'
                    || (c == '*'
                        && (text[..at].ends_with('.')
                            || text[at + 1..].trim_start().starts_with(')')))
            };
            text.char_indices().find(|&(at, c)| !goes_on(at, c)).map_or(text.len(), |(at, _)| at)
        } else {
            let operator = OPERATORS.iter().find(|(spelling, ..)| text.starts_with(spelling));
            operator.map_or(first.len_utf8(), |(spelling, ..)| spelling.len())
        };
        tokens.push(&text[..length]);
        text = text[length..].trim_start();
        if tokens.len() > MAX_TOKENS {
            return Err(Mistake::new(format!("a formula may have {MAX_TOKENS} parts at most")));
        }
    }
    Ok(tokens)
}

fn unexpected(token: &str) -> Mistake {
    let mistake = Mistake::new(format!("`{token}` is out of place in this formula"));
    match token {
        "," => mistake.help("a decimal comma is ambiguous; write a point, as in 0.1"),
        "=" => mistake.help("compare with =="),
        "&" | "|" => mistake.help("join conditions with `and` and `or`"),
        _ => mistake,
    }
}

struct Parser<'a> {
    /// Those still to be read, the next one last.
    tokens: Vec<&'a str>,
    lookups: &'a [Arc<Lookup>],
    names: Vec<String>,
    uses_own_value: bool,
}

impl<'a> Parser<'a> {
    fn next(&mut self) -> Parsed<&'a str> {
        self.tokens.pop().ok_or_else(|| Mistake::new("this formula ends too soon"))
    }

    fn skip(&mut self, expected: &str) -> Parsed<()> {
        let token = self.next()?;
        if token == expected { Ok(()) } else { Err(unexpected(token)) }
    }

    /// Reads on for as long as the operators bind more strongly than `floor`.
    fn expression(&mut self, floor: u8) -> Parsed<Expr> {
        let mut left = self.operand()?;
        // False for a comparison in brackets, which is a value of its own.
        let mut in_chain = false;
        while let Some(&(_, operator, strength)) = self.tokens.last().and_then(|token| {
            OPERATORS.iter().find(|(spelling, _, strength)| {
                spelling.eq_ignore_ascii_case(token) && *strength > floor
            })
        }) {
            self.tokens.pop();
            let right = self.expression(strength - u8::from(operator == Operator::Power))?;
            let compares = strength == COMPARE_STRENGTH;
            // In `a > 5 == true`, it is the comparison that is true, not the 5.
            let tests_truth =
                operator.is_equality() && matches!(right, Expr::Constant(Value::Bool(_)));
            match &mut left {
                Expr::Compare(_, links) if compares && in_chain && !tests_truth => {
                    links.push((operator, right))
                }
                _ if compares => left = Expr::Compare(Box::new(left), vec![(operator, right)]),
                _ => left = Expr::Binary(operator, Box::new([left, right])),
            }
            in_chain = compares;
        }
        Ok(left)
    }

    fn operand(&mut self) -> Parsed<Expr> {
        let token = self.next()?;
        Ok(match token.to_lowercase().as_str() {
            "(" => {
                let inner = self.expression(0)?;
                self.skip(")")?;
                inner
            }
            "-" => Expr::Negate(Box::new(self.expression(NEGATE_STRENGTH)?)),
            "not" => Expr::Not(Box::new(self.expression(NOT_STRENGTH)?)),
            "true" => Expr::Constant(Value::Bool(true)),
            "false" => Expr::Constant(Value::Bool(false)),
            "number" => Expr::Number,
            "value" => {
                self.uses_own_value = true;
                Expr::Own
            }
            _ if token.starts_with(['"', '\'']) => {
                Expr::Constant(Value::text(&token[1..token.len() - 1]))
            }
            _ if token.starts_with(|c: char| c.is_ascii_digit()) => {
                Expr::Constant(Value::exact(parse_decimal(token).map_err(Mistake::new)?))
            }
            _ if !token.starts_with(|c: char| c.is_alphabetic() || c == '_') => {
                return Err(unexpected(token));
            }
            _ if self.tokens.last() == Some(&"(") => self.call(token)?,
            _ => Expr::Point(self.name(token, false)?),
        })
    }

    fn name(&mut self, name: &str, may_be_many: bool) -> Parsed<usize> {
        if name.contains('*') && !may_be_many {
            return Err(Mistake::new(format!("`{name}` names many points"))
                .help("put it in sum(), min() or max()"));
        }
        self.names.push(name.into());
        Ok(self.names.len() - 1)
    }

    fn call(&mut self, function: &str) -> Parsed<Expr> {
        let lower = function.to_lowercase();
        if let Some(lookup) = self.lookups.iter().find(|lookup| lookup.name == function) {
            return Ok(Expr::Lookup(Arc::clone(lookup), self.arguments(function)?));
        }
        if let Some((_, of_one)) = FUNCTIONS_OF_ONE.iter().find(|(name, _)| *name == lower) {
            let [argument] = *self.arguments(function)?;
            return Ok(Expr::Call(*of_one, Box::new(argument)));
        }
        if let Some(&(_, operator)) = FUNCTIONS.iter().find(|(name, _)| *name == lower) {
            let has_many = matches!(self.tokens[..], [.., ")", name, "("] if name.contains('*'));
            if has_many && matches!(operator, Operator::Min | Operator::Max) {
                return Ok(Expr::Over(operator, self.name_in_brackets(true)?));
            }
            return Ok(Expr::Binary(operator, self.arguments(function)?));
        }
        match lower.as_str() {
            "if" => Ok(Expr::If(self.arguments(function)?)),
            "sum" => Ok(Expr::Over(Operator::Add, self.name_in_brackets(true)?)),
            "good" => Ok(Expr::Good(self.name_in_brackets(false)?)),
            _ => {
                let tables = self.lookups.iter().map(|lookup| lookup.name.as_str());
                let known = FUNCTIONS
                    .map(|(name, _)| name)
                    .into_iter()
                    .chain(["if", "sum", "good"])
                    .chain(FUNCTIONS_OF_ONE.map(|(name, _)| name));
                Err(Mistake::new(format!("there is no function or table `{function}`"))
                    .suggest(function, known.chain(tables)))
            }
        }
    }

    fn name_in_brackets(&mut self, may_be_many: bool) -> Parsed<usize> {
        self.skip("(")?;
        let name = self.next()?;
        let name = self.name(name, may_be_many)?;
        self.skip(")")?;
        Ok(name)
    }

    fn arguments<const N: usize>(&mut self, function: &str) -> Parsed<Box<[Expr; N]>> {
        self.skip("(")?;
        let mut arguments = vec![self.expression(0)?];
        while self.tokens.pop_if(|token| *token == ",").is_some() {
            arguments.push(self.expression(0)?);
        }
        self.skip(")")?;
        let values = if N == 1 { "value" } else { "values" };
        arguments.try_into().map_err(|_| Mistake::new(format!("{function}() takes {N} {values}")))
    }
}
