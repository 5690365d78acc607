//! The Modbus side of a device: which requests it takes, and what it answers.

use fastrand::Rng;

use super::memory::{Address, Memory, Table};
use crate::simulation::frame::word_at;

const ILLEGAL_FUNCTION: u8 = 1;
const ILLEGAL_ADDRESS: u8 = 2;
const ILLEGAL_VALUE: u8 = 3;
pub const BUSY: u8 = 6;

pub struct Write {
    pub address: Address,
    pub words: Vec<u16>,
}

impl Write {
    pub fn parse(pdu: &[u8]) -> Option<Self> {
        let (table, words) = match pdu[0] {
            0x05 => (Table::Coil, vec![(word_at(pdu, 3) == 0xFF00).into()]),
            0x06 => (Table::Holding, vec![word_at(pdu, 3)]),
            0x0F => {
                let bit = |index: usize| u16::from(pdu[6 + index / 8] >> (index % 8) & 1);
                (Table::Coil, (0..word_at(pdu, 3).into()).map(bit).collect())
            }
            0x10 => (Table::Holding, pdu[6..].chunks(2).map(|word| word_at(word, 0)).collect()),
            _ => return None,
        };
        Some(Self { address: Address { table, number: word_at(pdu, 1) }, words })
    }
}

pub fn refusal(pdu: &[u8], exception: u8) -> Vec<u8> {
    vec![pdu[0] | 0x80, exception]
}

#[derive(Debug)]
pub struct Server {
    /// In registers. Its profile may not know of this.
    pub largest_read: u16,
    /// It is silent where others answer with an exception.
    pub ignores_unknown_functions: bool,
    pub reads_gaps_as_zero: bool,
    /// Otherwise it has only the functions that its profile needs.
    pub has_all_reads: bool,
}

impl Server {
    pub fn new(dice: &mut Rng) -> Self {
        Self {
            largest_read: dice.choice([125, 125, 60, 16]).unwrap(),
            ignores_unknown_functions: dice.bool(),
            reads_gaps_as_zero: dice.bool(),
            has_all_reads: dice.bool(),
        }
    }

    /// Answers anything but a write.
    pub fn answer(&self, pdu: &[u8], memory: &Memory) -> Option<Vec<u8>> {
        let table = match pdu[0] {
            0x01 => Some(Table::Coil),
            0x03 => Some(Table::Holding),
            0x04 => Some(Table::Input),
            _ => None,
        };
        let Some(table) = table.filter(|&table| self.has_all_reads || memory.has(table)) else {
            return (!self.ignores_unknown_functions).then(|| refusal(pdu, ILLEGAL_FUNCTION));
        };
        let (first, count) = (Address { table, number: word_at(pdu, 1) }, word_at(pdu, 3));
        if count > self.largest_read {
            return Some(refusal(pdu, ILLEGAL_VALUE));
        }
        let gap = self.reads_gaps_as_zero.then_some(0);
        let words = (0..count).map(|offset| memory.find(first.plus(offset)).or(gap));
        let Some(words) = words.collect::<Option<Vec<_>>>() else {
            return Some(refusal(pdu, ILLEGAL_ADDRESS));
        };
        let pack = |bits: &[u16]| bits.iter().rev().fold(0, |byte, &bit| byte << 1 | bit as u8);
        let data: Vec<_> = match table {
            Table::Coil => words.chunks(8).map(pack).collect(),
            Table::Holding | Table::Input => words.into_iter().flat_map(u16::to_be_bytes).collect(),
        };
        Some([&[pdu[0], data.len() as u8], &data[..]].concat())
    }
}
