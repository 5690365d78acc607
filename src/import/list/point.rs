//! One point of the profile, and its line of TOML.

use rust_decimal::Decimal;

use super::address::Bits;
use super::codes::Codes;
use super::data_type::Kind;
use super::scale::Scale;
use crate::model::{Span, Table, printable};

#[derive(Clone)]
pub(super) struct Point {
    pub name: String,
    /// Its name and address as the list writes them, by which other rows refer to it.
    pub written: [String; 2],
    pub description: String,
    pub span: Span,
    pub kind: Kind,
    /// If it is only a part of its registers.
    pub bits: Option<Bits>,
    pub order: &'static str,
    /// Each register holds four decimal digits.
    pub is_mod10000: bool,
    pub scale: Scale,
    /// The name of the point that holds the scale's power of ten.
    pub exponent: Option<String>,
    pub offset: Decimal,
    pub unit: String,
    pub codes: Option<Codes>,
    pub assumed: Vec<String>,
}

/// A TOML string that shows as it is, on one line.
pub(super) fn quoted(text: &str) -> String {
    format!("\"{}\"", printable(text).replace('\\', "\\\\").replace('"', "\\\""))
}

impl Point {
    /// A field inside a register that is also listed whole is no conflict.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        match (self.bits, other.bits) {
            _ if !self.span.overlaps(other.span) => false,
            (Some(one), Some(two)) => {
                self.span != other.span || one.low <= two.high && two.low <= one.high
            }
            (Some(_), None) => self.span.hull(other.span) != other.span,
            (None, Some(_)) => self.span.hull(other.span) != self.span,
            (None, None) => true,
        }
    }

    pub fn to_toml(&self, hex: bool) -> String {
        let mut keys = Vec::new();
        let mut put = |key: &str, value: String| keys.push(format!("{key} = {value}"));
        let address = self.span.start;
        // In decimal, the loader would take these for a manual's numbers and warn.
        let hex = hex || (30_001..50_000).contains(&address);
        put("address", if hex { format!("0x{address:04X}") } else { address.to_string() });
        put("name", quoted(&self.name));
        if self.span.table != Table::Holding {
            put("table", quoted(self.span.table.name()));
        }
        let type_name = self.type_name();
        if type_name != "u16" && !self.span.table.holds_bits() {
            put("type", quoted(&type_name));
        }
        if self.kind == Kind::Text {
            put("length", self.span.count.to_string());
        }
        match self.bits {
            Some(Bits { low, .. }) if self.kind == Kind::Bool => put("bit", low.to_string()),
            Some(Bits { low, high }) => put("bits", format!("[{low}, {high}]")),
            None => {}
        }
        if self.order != "ABCD" {
            put("order", quoted(self.order));
        }
        match self.kind {
            Kind::SignMagnitude => put("encoding", quoted("sign_magnitude")),
            Kind::UnixTime => put("epoch", quoted("unix")),
            _ if self.is_mod10000 => put("encoding", quoted("mod10000")),
            _ => {}
        }
        if let Some(formula) = self.formula() {
            put("formula", quoted(&formula));
        } else {
            for (key, number) in [("scale", self.scale.factor), ("divisor", self.scale.divisor)] {
                if number != Decimal::ONE {
                    put(key, number.to_string());
                }
            }
            if !self.offset.is_zero() {
                put("offset", self.offset.to_string());
            }
        }
        if let Some(codes) = &self.codes {
            let names = codes.names.iter().map(|(code, name)| format!("{code} = {}", quoted(name)));
            let names = format!("{{ {} }}", names.collect::<Vec<_>>().join(", "));
            put(if codes.are_bits { "bit_names" } else { "enum" }, names);
        }
        let assumed = self.assumed.join("; ");
        for (key, text) in
            [("unit", &self.unit), ("description", &self.description), ("assumed", &assumed)]
        {
            if !text.is_empty() {
                put(key, quoted(text));
            }
        }
        format!("{{ {} }}", keys.join(", "))
    }

    fn type_name(&self) -> String {
        let size = 16 * u32::from(self.span.count);
        match self.kind {
            Kind::Text => "string".into(),
            Kind::Bool if self.bits.is_none() => "bool".into(),
            Kind::Mac => "mac".into(),
            Kind::Signed | Kind::SignMagnitude => format!("i{size}"),
            Kind::Float => format!("f{size}"),
            Kind::Bcd => format!("bcd{size}"),
            _ => format!("u{size}"),
        }
    }

    /// For a scale that another row holds.
    fn formula(&self) -> Option<String> {
        let name = self.exponent.as_ref()?;
        let mut formula = match self.scale.exponent.as_ref()?.plus {
            0 => format!("value * 10 ^ {name}"),
            plus @ ..0 => format!("value * 10 ^ ({name} - {})", -plus),
            plus => format!("value * 10 ^ ({name} + {plus})"),
        };
        if !self.offset.is_zero() {
            formula += &format!(" + {}", self.offset);
        }
        Some(formula)
    }
}
