//! What a survey has read, as tables or as JSON.

use std::collections::BTreeMap;
use std::fmt::Display;

use jiff::Timestamp;
use serde::Serialize;

use super::decode::{ORDERS, Pair, Register, is_text};
use super::survey::Survey;
use crate::cli::table::Table as Columns;
use crate::control::Probed;
use crate::model::{Exception, Span, Table, Unit};

pub(super) struct Report {
    time: Timestamp,
    unit: Unit,
    table: Table,
    words: BTreeMap<u16, u16>,
    missing: Vec<Gap>,
}

#[derive(PartialEq, Serialize)]
struct Gap {
    from: u16,
    to: u16,
    reason: String,
}

#[derive(Serialize)]
struct Bit {
    address: u16,
    value: bool,
}

#[derive(Serialize)]
struct Json<'a> {
    time: Timestamp,
    unit: Unit,
    table: Table,
    #[serde(flatten)]
    contents: Contents,
    missing: &'a [Gap],
}

#[derive(Serialize)]
#[serde(untagged)]
enum Contents {
    Bits { bits: Vec<Bit> },
    Registers { registers: Vec<Register>, pairs: Vec<Pair> },
}

/// Why a request brought no values.
pub(super) fn reason(probed: &Probed) -> String {
    match probed {
        Probed::Refused(code) => format!("refused: {}", Exception(*code)),
        Probed::Withheld => "not read: a password or a write-only register".into(),
        Probed::Garbled(cause) => cause.clone(),
        Probed::Words(_) | Probed::Silence | Probed::NotYet => "no reply".into(),
    }
}

impl Report {
    pub fn of(survey: &Survey) -> Self {
        let (mut words, mut missing) = (BTreeMap::new(), Vec::<Gap>::new());
        let asked = survey.range.first..=survey.range.last;
        for piece in &survey.pieces {
            if let Probed::Words(read) = &piece.probed {
                words.extend(piece.span.addresses().zip(read.iter().copied()));
                continue;
            }
            let reason = reason(&piece.probed);
            for address in piece.span.addresses().filter(|address| asked.contains(address)) {
                match missing.last_mut() {
                    Some(gap) if gap.to + 1 == address && gap.reason == reason => gap.to = address,
                    _ => missing.push(Gap { from: address, to: address, reason: reason.clone() }),
                }
            }
        }
        words.retain(|address, _| asked.contains(address));
        Self { time: Timestamp::now(), unit: survey.unit, table: survey.table, words, missing }
    }

    fn word_at(&self, address: Option<u16>) -> Option<u16> {
        self.words.get(&address?).copied()
    }

    /// Of the addresses for which `is_wanted` holds.
    fn contents(&self, is_wanted: impl Fn(u16) -> bool) -> Contents {
        let (mut bits, mut registers, mut pairs) = (Vec::new(), Vec::new(), Vec::new());
        for (&address, &word) in &self.words {
            if self.table.holds_bits() {
                bits.extend(is_wanted(address).then_some(Bit { address, value: word != 0 }));
                continue;
            }
            let (before, after) =
                (self.word_at(address.checked_sub(1)), self.word_at(address.checked_add(1)));
            if is_wanted(address) {
                let is_beside_text = before.is_some_and(is_text) || after.is_some_and(is_text);
                registers.push(Register::new(address, word, is_beside_text));
            }
            if let Some(after) = after.filter(|_| is_wanted(address) || is_wanted(address + 1)) {
                pairs.extend(Pair::in_every_order(address, word, after));
            }
        }
        if self.table.holds_bits() {
            Contents::Bits { bits }
        } else {
            Contents::Registers { registers, pairs }
        }
    }

    pub fn json(&self) -> String {
        let Self { time, unit, table, .. } = *self;
        let json =
            Json { time, unit, table, contents: self.contents(|_| true), missing: &self.missing };
        serde_json::to_string(&json).unwrap_or_default()
    }

    /// After an `earlier` report, only what has changed since.
    pub fn text(&self, earlier: Option<&Self>) -> String {
        let is_new =
            |address| earlier.is_none_or(|old| old.words.get(&address) != self.words.get(&address));
        let tables = match self.contents(is_new) {
            Contents::Bits { bits } => vec![bit_table(&bits)],
            Contents::Registers { registers, pairs } => {
                vec![register_table(&registers), pair_table(&pairs)]
            }
        };
        let mut parts: Vec<_> =
            tables.iter().filter(|table| !table.is_empty()).map(Columns::to_string).collect();
        if earlier.is_none() && !parts.is_empty() && !self.table.holds_bits() {
            parts.push("* marks what looks like a real value".into());
        }
        let mut gaps = Vec::new();
        for gap in
            self.missing.iter().filter(|gap| earlier.is_none_or(|old| !old.missing.contains(gap)))
        {
            let last = if gap.to > gap.from { format!("-{}", gap.to) } else { String::new() };
            gaps.push(format!("{}{last}: {}", Span::new(self.table, gap.from, 1), gap.reason));
        }
        parts.extend((!gaps.is_empty()).then(|| gaps.join("\n")));
        match (earlier, parts.join("\n\n")) {
            (None, text) => text,
            (Some(_), text) if text.is_empty() => format!("{:.0} no change", self.time),
            (Some(_), text) => format!("\n{:.0} changed:\n{text}\n", self.time),
        }
    }
}

fn marked(value: impl Display, kind: &str, plausible: &[&str]) -> String {
    format!("{value}{}", if plausible.contains(&kind) { '*' } else { ' ' })
}

fn bit_table(bits: &[Bit]) -> Columns {
    let mut table = Columns::new(&[">ADDRESS", ">VALUE"]);
    for bit in bits {
        table.row(&[&bit.address, &u8::from(bit.value)]);
    }
    table
}

fn register_table(registers: &[Register]) -> Columns {
    let mut table = Columns::new(&[">ADDRESS", "HEX", ">U16", ">I16 ", "BITS", "TEXT"]);
    for Register { address, hex, u16, i16, bits, text, plausible } in registers {
        let text = marked(format!("\"{text}\""), "text", plausible);
        table.row(&[address, hex, u16, &marked(i16, "i16", plausible), bits, &text]);
    }
    table
}

fn pair_table(pairs: &[Pair]) -> Columns {
    let [a, b, c, d] = ORDERS.map(|order| format!(">{order} "));
    let mut table = Columns::new(&[">PAIR", "TYPE", &a, &b, &c, &d]);
    for orders in pairs.as_chunks::<4>().0 {
        let addresses = format!("{}-{}", orders[0].address, orders[0].address + 1);
        let mut row = |label: &str, kind: &str, value: fn(&Pair) -> String| {
            let [a, b, c, d] =
                orders.each_ref().map(|pair| marked(value(pair), kind, &pair.plausible));
            table.row(&[&label, &kind, &a, &b, &c, &d]);
        };
        row(&addresses, "u32", |pair| pair.u32.to_string());
        row("", "i32", |pair| pair.i32.to_string());
        row("", "f32", |pair| float(pair.f32));
    }
    table
}

fn float(value: f32) -> String {
    let is_short = value == 0.0 || (1e-3..1e9).contains(&value.abs());
    if is_short { value.to_string() } else { format!("{value:.3e}") }
}
