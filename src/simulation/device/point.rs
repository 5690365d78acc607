//! A point: how a profile describes it, and what is true of it. No codec of the gateway's is used.

use super::memory::{Address, Memory};
use crate::simulation::frame::Version;

#[derive(Clone, Copy)]
pub enum Shape {
    Word,
    SignedTenths,
    Long,
    LongLowWordFirst,
    Float,
    Coil,
    Bit(u16),
    /// Bits 4 to 7.
    Nibble,
    TimesRatio(Address),
    LowHalf {
        high: Address,
    },
}

impl Shape {
    pub fn profile_keys(self) -> String {
        match self {
            Self::Word => "type = 'u16'".into(),
            Self::SignedTenths => "type = 'i16', scale = 0.1".into(),
            Self::Long => "type = 'u32'".into(),
            Self::LongLowWordFirst => "type = 'u32', order = 'CDAB'".into(),
            Self::Float => "type = 'f32'".into(),
            Self::Coil => "type = 'bool'".into(),
            Self::Bit(bit) => format!("bit = {bit}"),
            Self::Nibble => "bits = [4, 7]".into(),
            Self::TimesRatio(_) => "formula = 'value * ratio'".into(),
            Self::LowHalf { .. } => "formula = 'value + energy_high * 65536'".into(),
        }
    }
}

/// The bits of a slot's state that must all be set for a point to have a value.
#[derive(Clone, Copy)]
pub struct Guard {
    pub state: Address,
    pub bits: u16,
}

pub struct Point {
    pub name: String,
    pub address: Address,
    pub shape: Shape,
    pub guard: Option<Guard>,
    pub is_polled: bool,
    history: Vec<Period>,
}

struct Period {
    since: Version,
    truth: Option<f64>,
}

impl Point {
    pub fn new(name: &str, address: Address, shape: Shape) -> Self {
        Self { name: name.into(), address, shape, guard: None, is_polled: true, history: vec![] }
    }

    /// A bit is 0 or 1. A point of a slot that is empty or out of reach has no value.
    pub fn truth(&self) -> Option<f64> {
        self.history.last()?.truth
    }

    pub fn was_true_since(&self, value: f64, version: Version) -> bool {
        for period in self.history.iter().rev() {
            if period.truth == Some(value) {
                return true;
            }
            if period.since <= version {
                break;
            }
        }
        false
    }

    pub fn remember(&mut self, memory: &Memory, since: Version) {
        let has_value =
            self.guard.is_none_or(|slot| memory.get(slot.state) & slot.bits == slot.bits);
        let truth = has_value.then(|| self.decode(memory));
        if self.history.is_empty() || self.truth() != truth {
            self.history.push(Period { since, truth });
        }
    }

    fn decode(&self, memory: &Memory) -> f64 {
        let word = memory.get(self.address);
        let next = || memory.get(self.address.plus(1));
        let join = |high: u16, low: u16| u32::from(high) << 16 | u32::from(low);
        match self.shape {
            Shape::Word | Shape::Coil => word.into(),
            Shape::SignedTenths => f64::from(word.cast_signed()) / 10.0,
            Shape::Long => join(word, next()).into(),
            Shape::LongLowWordFirst => join(next(), word).into(),
            Shape::Float => f32::from_bits(join(word, next())).into(),
            Shape::Bit(bit) => (word >> bit & 1).into(),
            Shape::Nibble => (word >> 4 & 0xF).into(),
            Shape::TimesRatio(ratio) => f64::from(word) * f64::from(memory.get(ratio)),
            Shape::LowHalf { high } => join(memory.get(high), word).into(),
        }
    }
}
