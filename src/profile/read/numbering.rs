//! How a file's addresses become those on the wire.

use crate::document::{Node, Parsed, Section};
use crate::model::Table;

/// The profile's `base`.
#[derive(Clone, Copy, PartialEq)]
enum Base {
    Unstated,
    Zero,
    One,
    /// From 1, after a digit that names the table.
    Prefixed,
}

/// What an address means at one place in the file. Inside a block that has one, it is an offset.
#[derive(Clone, Copy)]
pub(super) struct Numbering {
    registers: Base,
    bits: Base,
    /// The table that the address of a block around this place has named.
    table: Option<Table>,
}

#[derive(Clone, Copy)]
pub(super) struct Address {
    pub table: Table,
    pub offset: u16,
}

impl Numbering {
    pub fn read(file: &Section) -> Parsed<Self> {
        let choices = [
            ("0", Base::Zero),
            ("1", Base::One),
            ("40001", Base::Prefixed),
            ("400001", Base::Prefixed),
        ];
        let help =
            "`base` is the manual's number for the first holding register: 0, 1, 40001 or 400001";
        let base = file.optional("base", |node| node.keyword(&choices));
        let base = base.map_err(|mistake| mistake.help(help))?.unwrap_or(Base::Unstated);
        Ok(Self { registers: base, bits: base, table: None })
    }

    /// `table` is the row's own key, or that of its defaults.
    pub fn address(self, node: &Node, table: Option<Table>) -> Parsed<Address> {
        let base = if table.is_some_and(Table::holds_bits) { self.bits } else { self.registers };
        let (named, offset) = match base {
            Base::Unstated | Base::Zero => (self.table, read_offset(node)?),
            Base::One => {
                let help = "with `base = 1`, addresses run from 1 to 65536";
                let number = node.integer(1..=65_536u32).map_err(|mistake| mistake.help(help))?;
                (None, (number - 1) as u16)
            }
            Base::Prefixed => {
                let address = split_number(node.integer(0..=u32::MAX)?).ok_or_else(|| {
                    node.mistake("this is not a register number of the kind that `base` says").help(
                        "coils count from 1, discrete inputs from 10001, input registers from 30001 and holding registers from 40001",
                    )
                })?;
                (Some(address.table), address.offset)
            }
        };
        // A block's address serves its coils as well as its registers.
        if let (Some(named), Some(table)) = (named, table)
            && named != table
            && (base == Base::Prefixed || named.holds_bits() == table.holds_bits())
        {
            let (named, table) = (named.name(), table.name());
            return Err(
                node.mistake(format!("its number says \"{named}\", but `table` is \"{table}\""))
            );
        }
        Ok(Address { table: table.or(named).unwrap_or(Table::Holding), offset })
    }

    /// Reads a block's `address`, after which the addresses inside it are offsets.
    pub fn enter(&mut self, node: &Node) -> Parsed<u16> {
        let address = self.address(node, None)?;
        if self.registers == Base::Prefixed {
            self.table = Some(address.table);
        }
        (self.registers, self.bits) = (self.registers.inside(), self.bits.inside());
        Ok(address.offset)
    }

    /// The same for its `coil_address`, which is numbered as `outer` says.
    pub fn enter_coils(&mut self, node: &Node, outer: Self) -> Parsed<u16> {
        self.bits = self.bits.inside();
        Ok(Self { registers: outer.bits, table: None, ..outer }.address(node, None)?.offset)
    }

    /// For an address that looks like a manual's register number, in a file without `base`.
    pub fn hint(self, node: &Node) -> Option<String> {
        let is_decimal = !node.text().ok()?.to_lowercase().contains('x');
        let number = node.integer(0..=u32::MAX).ok()?;
        numbering_hint(number).filter(|_| is_decimal && self.registers == Base::Unstated)
    }
}

impl Base {
    fn inside(self) -> Self {
        if self == Self::Unstated { self } else { Self::Zero }
    }
}

/// An address or an offset, with a hint where it looks like a manual's register number.
pub(super) fn read_offset(node: &Node) -> Parsed<u16> {
    node.integer(0..=u16::MAX).map_err(|mistake| match node.integer(0..=u32::MAX) {
        Ok(number) => {
            mistake.help(numbering_hint(number).unwrap_or("addresses end at 65535".into()))
        }
        Err(_) => mistake,
    })
}

fn split_number(number: u32) -> Option<Address> {
    let (table, first) = match number {
        1..=9_999 => (Table::Coil, 1),
        10_001..=19_999 => (Table::Discrete, 10_001),
        30_001..=39_999 => (Table::Input, 30_001),
        40_001..=99_999 => (Table::Holding, 40_001),
        100_001..=165_536 => (Table::Discrete, 100_001),
        300_001..=365_536 => (Table::Input, 300_001),
        400_001..=465_536 => (Table::Holding, 400_001),
        _ => return None,
    };
    Some(Address { table, offset: (number - first) as u16 })
}

fn numbering_hint(number: u32) -> Option<String> {
    let Address { table, offset } =
        split_number(number).filter(|_| matches!(number, 30_001..=49_999 | 100_001..))?;
    Some(format!(
        "addresses count from 0 on the wire; if the manual's numbering starts at {}, put `base = 40001` at the top of the file, or write address = {offset} and table = \"{}\"",
        number - u32::from(offset),
        table.name()
    ))
}
