//! `version` and `qos`.

use std::fmt;

use crate::document::{Node, Parsed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    V311,
    V5,
}

impl Version {
    /// `None` leaves the choice to the gateway.
    pub(super) fn read(node: &Node) -> Parsed<Option<Self>> {
        match node.name()? {
            "auto" => Ok(None),
            "5" | "5.0" => Ok(Some(Self::V5)),
            "3.1.1" => Ok(Some(Self::V311)),
            _ => Err(node.mistake("expected \"auto\", \"5\" or \"3.1.1\"")),
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V311 => "3.1.1",
            Self::V5 => "5",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Qos {
    Zero,
    One,
}

impl Qos {
    pub(super) fn read(node: &Node) -> Parsed<Self> {
        Ok(if node.integer(0..=1_u8)? == 0 { Self::Zero } else { Self::One })
    }
}
