//! Functions 17 and 43/14, in which a unit says what it is. Only the reply tells how long it is.

use serde::{Deserialize, Serialize};

/// The kind of function 43 that reads the device identification.
const MEI_TYPE: u8 = 0x0E;
const MORE_FOLLOWS: u8 = 0xFF;
/// The type, the category, the conformity level, "more follows", the next object and the count.
const PAGE_HEADER_LEN: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Identity {
    /// Function 17.
    ServerId,
    /// Function 43/14. The categories are 1 basic, 2 regular and 3 extended.
    DeviceId { category: u8, first_object: u8 },
}

impl Identity {
    pub(super) fn function(self) -> u8 {
        match self {
            Self::ServerId => 0x11,
            Self::DeviceId { .. } => 0x2B,
        }
    }

    /// The request after its function code.
    pub(super) fn data(self) -> Vec<u8> {
        match self {
            Self::ServerId => Vec::new(),
            Self::DeviceId { category, first_object } => vec![MEI_TYPE, category, first_object],
        }
    }

    /// The length of a reply from its function code on, once enough of it has come to tell.
    pub(super) fn stated_len(self, begun: &[u8]) -> Option<usize> {
        if self == Self::ServerId {
            return Some(2 + usize::from(*begun.get(1)?));
        }
        let mut len = 1 + PAGE_HEADER_LEN;
        for _ in 0..*begun.get(PAGE_HEADER_LEN)? {
            len += 2 + usize::from(*begun.get(len + 1)?);
        }
        Some(len)
    }

    pub(super) fn mismatch(self, reply: &[u8]) -> Option<&'static str> {
        if self.stated_len(reply) != Some(reply.len()) {
            return Some("the wrong length");
        }
        (self != Self::ServerId && reply[1] != MEI_TYPE).then_some("another function")
    }
}

/// One reply to function 43/14.
pub(crate) struct DeviceIdPage {
    /// The highest category that the unit has.
    pub category: u8,
    /// Where to go on, if more follows.
    pub next_object: Option<u8>,
    /// Each with its number.
    pub objects: Vec<(u8, Vec<u8>)>,
}

impl DeviceIdPage {
    /// `data` follows the function code.
    pub fn parse(data: &[u8]) -> Option<Self> {
        let (&[_, _, conformity, more, next, count], mut rest) = data.split_first_chunk()?;
        let mut objects = Vec::new();
        for _ in 0..count {
            let (&[number, len], after) = rest.split_first_chunk()?;
            let (value, after) = after.split_at_checked(len.into())?;
            objects.push((number, value.to_vec()));
            rest = after;
        }
        let next_object = (more == MORE_FOLLOWS).then_some(next);
        Some(Self { category: conformity & 0x7F, next_object, objects })
    }
}
