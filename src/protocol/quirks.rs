//! The fields of the Modbus TCP header that a device gets wrong, and that are therefore not checked.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
#[value(rename_all = "snake_case")]
pub(crate) enum Quirk {
    TransactionId,
    UnitId,
    Length,
}

impl Quirk {
    pub const NAMED: [(&str, Self); 3] = [
        ("transaction_id", Self::TransactionId),
        ("unit_id", Self::UnitId),
        ("length", Self::Length),
    ];
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Quirks {
    pub transaction_id: bool,
    pub unit_id: bool,
    /// It covers the protocol id too.
    pub length: bool,
}

impl Quirks {
    /// These and each set that includes them. No set comes before one that it includes.
    pub fn and_wider(self) -> impl Iterator<Item = Self> {
        (0..8).map(move |bits| Self {
            transaction_id: self.transaction_id || bits & 4 != 0,
            unit_id: self.unit_id || bits & 2 != 0,
            length: self.length || bits & 1 != 0,
        })
    }

    pub fn names(self) -> Vec<&'static str> {
        let has = |quirk| match quirk {
            Quirk::TransactionId => self.transaction_id,
            Quirk::UnitId => self.unit_id,
            Quirk::Length => self.length,
        };
        Quirk::NAMED.into_iter().filter(|&(_, quirk)| has(quirk)).map(|(name, _)| name).collect()
    }
}

impl FromIterator<Quirk> for Quirks {
    fn from_iter<I: IntoIterator<Item = Quirk>>(listed: I) -> Self {
        let mut quirks = Self::default();
        for quirk in listed {
            match quirk {
                Quirk::TransactionId => quirks.transaction_id = true,
                Quirk::UnitId => quirks.unit_id = true,
                Quirk::Length => quirks.length = true,
            }
        }
        quirks
    }
}

/// The line of a config.
impl fmt::Display for Quirks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "quirks = {:?}", self.names())
    }
}
