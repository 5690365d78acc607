//! Amounts of bytes, as people write them.

use std::fmt;
use std::ops::RangeInclusive;

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use crate::document::{Node, Parsed, parse_decimal};

const UNITS: [(&str, u64); 8] = [
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("TB", 1_000_000_000_000),
    ("GB", 1_000_000_000),
    ("MB", 1_000_000),
    ("kB", 1000),
    ("B", 1),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Size(pub u64);

impl Size {
    pub(super) fn read(node: &Node, range: RangeInclusive<Self>) -> Parsed<Self> {
        let written = node.name()?.to_lowercase();
        let split = |(unit, bytes): (&str, u64)| {
            written.strip_suffix(&unit.to_lowercase()).map(|amount| (amount, bytes))
        };
        let (amount, bytes) = UNITS.into_iter().find_map(split).ok_or_else(|| {
            node.mistake("expected a size with its unit").help("write \"500MB\" or \"2GiB\"")
        })?;
        let amount = parse_decimal(amount).map_err(|cause| node.mistake(cause))?;
        let size = amount.checked_mul(Decimal::from(bytes)).and_then(|size| size.to_u64());
        size.map(Self).filter(|size| range.contains(size)).ok_or_else(|| {
            node.mistake(format!("expected a size from {} to {}", range.start(), range.end()))
        })
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fits = |(_, bytes): &(&str, u64)| bytes.is_multiple_of(1000) && *bytes <= self.0;
        let (unit, bytes) = UNITS.into_iter().find(fits).unwrap_or(("B", 1));
        write!(f, "{} {unit}", (self.0 as f64 / bytes as f64 * 10.0).round() / 10.0)
    }
}
