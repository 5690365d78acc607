//! What an operator can order of a device, and exactly which writes that permits.

use fastrand::Rng;

use super::memory::{Address, Memory, high_word_first};
use super::point::Shape;

/// Bits of a breaker's state register.
const SELECTED: u16 = 1 << 1;
const CLOSED: u16 = 1 << 2;
/// What is written to select, and then to operate.
pub const OPEN: u16 = 0x55;
pub const CLOSE: u16 = 0xAA;

pub enum Control {
    Setting {
        name: &'static str,
        address: Address,
        shape: Shape,
    },
    Breaker(Breaker),
    /// A write-only point of the slot with this number.
    SlotReset {
        number: u16,
        address: Address,
    },
    Erase {
        log: &'static str,
        address: Address,
        shown_by: &'static str,
    },
    /// Two writes, of which the second is out of range.
    ForbiddenRecipe {
        first: Address,
    },
}

#[derive(Clone, Copy)]
pub struct Breaker {
    pub state: Address,
    pub select: Address,
    pub operate: Address,
}

#[derive(Default)]
pub struct Order {
    /// A point, or a command if there is no value.
    pub target: String,
    pub value: Option<String>,
    pub steps: Vec<Step>,
    /// A bit that must be set before anything is written.
    pub requires: Option<String>,
    /// What `confirmed` claims. Without one, it claims that the device took every step.
    pub goal: Option<Goal>,
    pub erases_log: bool,
}

pub struct Step {
    pub address: Address,
    pub words: Vec<u16>,
    /// The bits of each word that are ordered.
    pub mask: u16,
}

pub struct Goal {
    pub point: String,
    pub value: f64,
}

fn whole(address: Address, word: u16) -> Step {
    Step { address, words: vec![word], mask: 0xFFFF }
}

fn goal(point: &str, value: impl Into<f64>) -> Option<Goal> {
    Some(Goal { point: point.into(), value: value.into() })
}

impl Control {
    pub fn order(&self, dice: &mut Rng) -> Order {
        match *self {
            Self::Setting { name, address, shape } => setting(name, address, shape, dice),
            Self::Breaker(Breaker { select, operate, .. }) => {
                let closes = dice.bool();
                let (target, word) = if closes { ("close", CLOSE) } else { ("open", OPEN) };
                Order {
                    target: target.into(),
                    steps: vec![whole(select, word), whole(operate, word)],
                    requires: Some("key_remote".into()),
                    goal: goal("closed", u8::from(closes)),
                    ..Order::default()
                }
            }
            Self::SlotReset { number, address } => Order {
                target: format!("slot.{number}.reset"),
                value: Some("1".into()),
                steps: vec![whole(address, 1)],
                requires: Some(format!("slot.{number}.in_reach")),
                ..Order::default()
            },
            Self::Erase { log, address, shown_by } => Order {
                target: format!("clear_{log}"),
                steps: vec![whole(address, 1)],
                goal: goal(shown_by, 0),
                erases_log: true,
                ..Order::default()
            },
            Self::ForbiddenRecipe { first } => {
                Order { target: "recipe".into(), steps: vec![whole(first, 50)], ..Order::default() }
            }
        }
    }
}

fn setting(name: &str, address: Address, shape: Shape, dice: &mut Rng) -> Order {
    let value = match shape {
        Shape::Bit(_) | Shape::Coil => dice.u32(0..=1),
        Shape::Nibble => dice.u32(0..16),
        Shape::Long => dice.u32(0..1_000_000),
        _ => dice.u32(1..10_000),
    };
    let text = match shape {
        Shape::Bit(_) | Shape::Coil => ["off", "on"][value as usize].into(),
        Shape::Word if dice.bool() => format!("{value:#X}"),
        _ => value.to_string(),
    };
    let word = value as u16;
    let step = match shape {
        Shape::Bit(bit) => Step { address, words: vec![word << bit], mask: 1 << bit },
        Shape::Nibble => Step { address, words: vec![word << 4], mask: 0xF0 },
        Shape::Long => Step { address, words: high_word_first(value).into(), mask: 0xFFFF },
        _ => whole(address, word),
    };
    Order {
        target: name.into(),
        value: Some(text),
        steps: vec![step],
        goal: goal(name, value),
        ..Order::default()
    }
}

impl Breaker {
    /// It moves only when it is operated as it was selected.
    pub fn note_write(self, address: Address, memory: &mut Memory) {
        let mut state = memory.get(self.state);
        if address == self.select {
            state |= SELECTED;
        } else if address == self.operate {
            let order = memory.get(self.operate);
            if state & SELECTED != 0 && order == memory.get(self.select) {
                state = if order == CLOSE { state | CLOSED } else { state & !CLOSED };
            }
            state &= !SELECTED;
        }
        memory.set(self.state, &[state]);
    }
}
