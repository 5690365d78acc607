//! Where things are on a Modbus line: units, tables and runs of addresses.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A device's address on its bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Unit(pub u8);

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Table {
    Coil,
    Discrete,
    Holding,
    Input,
}

impl Table {
    pub const ALL: [Self; 4] = [Self::Coil, Self::Discrete, Self::Holding, Self::Input];

    pub fn name(self) -> &'static str {
        match self {
            Self::Coil => "coil",
            Self::Discrete => "discrete",
            Self::Holding => "holding",
            Self::Input => "input",
        }
    }

    pub fn holds_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }

    pub fn read_function(self) -> u8 {
        self as u8 + 1
    }

    /// How many bytes carry `count` of this table's entries.
    pub fn bytes(self, count: u16) -> usize {
        let count = usize::from(count);
        if self.holds_bits() { count.div_ceil(8) } else { 2 * count }
    }
}

/// A run of addresses in one table. Addresses are those on the wire, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Span {
    pub table: Table,
    pub start: u16,
    pub count: u16,
}

impl Span {
    pub const fn new(table: Table, start: u16, count: u16) -> Self {
        Self { table, start, count }
    }

    /// One past the last address, which may be 65536.
    pub fn end(self) -> u32 {
        u32::from(self.start) + u32::from(self.count)
    }

    pub fn addresses(self) -> impl Iterator<Item = u16> {
        (u32::from(self.start)..self.end()).map(|address| address as u16)
    }

    pub fn contains(self, other: Self) -> bool {
        self.table == other.table && self.start <= other.start && other.end() <= self.end()
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.table == other.table
            && u32::from(self.start) < other.end()
            && u32::from(other.start) < self.end()
    }

    /// The shortest span of this table that covers both.
    pub fn hull(self, other: Self) -> Self {
        let start = self.start.min(other.start);
        let count = self.end().max(other.end()) - u32::from(start);
        Self::new(self.table, start, u16::try_from(count).unwrap_or(u16::MAX))
    }

    /// The addresses after this span and before a later one, if there are any.
    pub fn gap_to(self, later: Self) -> Option<Self> {
        let start = u16::try_from(self.end()).ok()?;
        (later.start > start).then(|| Self::new(self.table, start, later.start - start))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.table.name(), self.start)?;
        if self.count > 1 {
            write!(f, "-{}", self.end() - 1)?;
        }
        Ok(())
    }
}

/// Raw contents of a span: one word for each register, or 0 or 1 for each bit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Block {
    pub span: Span,
    pub words: Vec<u16>,
}

impl Block {
    /// The words of `span`, if this block holds them all.
    #[inline]
    pub fn slice(&self, span: Span) -> Option<&[u16]> {
        let offset = self.span.contains(span).then(|| usize::from(span.start - self.span.start))?;
        self.words.get(offset..offset + usize::from(span.count))
    }
}
