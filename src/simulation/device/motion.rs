//! How a device's registers change by themselves.

use super::memory::{Address, Memory, high_word_first};
use crate::simulation::timeline::{Millis, Timeline};

/// Bits of a slot's state register.
pub const FITTED: u16 = 1;
pub const IN_REACH: u16 = 2;
/// A slot that changed and changed back between two reads of its state could not be noticed.
const SLOT_REST: Millis = 20_000;

pub enum Motion {
    /// Any words at all, so that one point's value never passes for another's.
    Words {
        first: Address,
        count: u16,
    },
    Float(Address),
    Ratio(Address),
    Counter {
        low: Address,
        high: Address,
    },
    Bit {
        address: Address,
        bit: u16,
    },
    /// `value` is followed by the slot's alarm.
    Slot {
        state: Address,
        value: Address,
        rests_until: Millis,
    },
}

impl Motion {
    /// Measurements go on moving in the calm, and all else comes to rest.
    pub fn step(&mut self, memory: &mut Memory, time: &mut Timeline) {
        let is_restless = !time.is_calm;
        match self {
            Self::Words { first, count } => {
                let words: Vec<_> = (0..*count).map(|_| time.dice.u16(..)).collect();
                memory.set(*first, &words);
            }
            Self::Float(address) => {
                let halves = f32::from(time.dice.i16(..)) / 2.0;
                memory.set(*address, &high_word_first(halves.to_bits()));
            }
            Self::Ratio(address) if is_restless && time.chance(0.05) => {
                memory.set(*address, &[time.dice.u16(1..10_000)]);
            }
            Self::Counter { low, high } => {
                let step = time.dice.u16(..if is_restless { 30_000 } else { 100 });
                let (sum, rolls_over) = memory.get(*low).overflowing_add(step);
                memory.set(*low, &[sum]);
                memory.set(*high, &[memory.get(*high) + u16::from(rolls_over)]);
            }
            Self::Bit { address, bit } if is_restless && time.chance(0.04) => {
                memory.flip(*address, 1 << *bit);
            }
            Self::Slot { state, value, rests_until } => {
                if time.is_calm && time.now >= *rests_until && memory.get(*state) == FITTED {
                    memory.flip(*state, IN_REACH);
                } else if is_restless && time.now >= *rests_until && time.chance(0.03) {
                    *rests_until = time.now + SLOT_REST;
                    let states = [0, FITTED, FITTED | IN_REACH, FITTED | IN_REACH];
                    memory.set(*state, &[time.dice.choice(states).unwrap()]);
                }
                if memory.get(*state) == FITTED | IN_REACH {
                    let alarm_flips = is_restless && time.chance(0.05);
                    memory.set(*value, &[time.dice.u16(1..)]);
                    memory.flip(value.plus(1), alarm_flips.into());
                } else {
                    memory.set(*value, &[0, 0]);
                }
            }
            Self::Ratio(_) | Self::Bit { .. } => {}
        }
    }
}
