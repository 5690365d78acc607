//! A device's registers and coils.

use std::collections::BTreeMap;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    Coil,
    Holding,
    Input,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub table: Table,
    pub number: u16,
}

impl Address {
    pub fn plus(self, offset: u16) -> Self {
        Self { number: self.number.wrapping_add(offset), ..self }
    }
}

/// As a profile gives it.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = format!("{:?}", self.table).to_lowercase();
        write!(f, "table = '{table}', address = {}", self.number)
    }
}

/// Holds only the addresses that the device has.
#[derive(Default)]
pub struct Memory(BTreeMap<Address, u16>);

impl Memory {
    pub fn has(&self, table: Table) -> bool {
        self.0.keys().any(|address| address.table == table)
    }

    pub fn find(&self, address: Address) -> Option<u16> {
        self.0.get(&address).copied()
    }

    pub fn get(&self, address: Address) -> u16 {
        self.0[&address]
    }

    pub fn set(&mut self, first: Address, words: &[u16]) {
        for (offset, &word) in (0..).zip(words) {
            self.0.insert(first.plus(offset), word);
        }
    }

    pub fn flip(&mut self, address: Address, bits: u16) {
        self.set(address, &[self.get(address) ^ bits]);
    }
}

pub fn high_word_first(long: u32) -> [u16; 2] {
    [(long >> 16) as u16, long as u16]
}
