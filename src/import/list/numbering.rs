//! Settles how a list's numbers become addresses on the wire, or asks.

use super::address::{self, Notation, Written};
use super::cell::{Readable, pattern, words};
use super::header::List;
use super::options::{Base, Options, Role};
use super::sheet::Row;
use crate::document::{Mistake, Parsed};
use crate::model::Table;

const FROM_ZERO: Base = Base { first: 0, has_table_digit: false };
const FROM_ONE: Base = Base { first: 1, has_table_digit: false };
const FROM_40001: Base = Base { first: 1, has_table_digit: true };

#[derive(Clone, Copy)]
pub(super) struct Numbering {
    pub column: usize,
    hex: bool,
    base: Base,
    /// Every `.0` after an address is a spreadsheet's decimal, not a bit.
    has_decimals: bool,
}

pub(super) struct Location {
    /// If the number itself names it.
    pub table: Option<Table>,
    pub address: u16,
}

impl Numbering {
    pub fn settle(list: &List, options: &Options, assumed: &mut Vec<String>) -> Parsed<Self> {
        let columns = list.columns(Role::Address);
        let mut candidates: Vec<_> =
            columns.iter().map(|&at| Self::of(list, at, options)).collect();
        if let Some(proven) = Self::proven(list, &candidates)
            && options.base.is_none_or(|base| base == proven.base || base == FROM_ZERO)
        {
            return Ok(proven);
        }
        // The same numbers twice are hex and decimal.
        let has_hex = candidates.iter().any(|it| it.is_hex(list));
        candidates.dedup_by(|one, other| one.agrees(other, list));
        let [mut numbering] = candidates[..] else {
            let headings: Vec<_> = columns.iter().map(|&at| list.headings[at].as_str()).collect();
            let message = format!("several columns may hold the address: {}", headings.join(", "));
            return Err(Mistake::new(message).help("choose one with --column address=HEADING"));
        };
        let all = numbering.all(list);
        let heading = words(&list.headings[numbering.column]);
        let has = |notation| all.iter().any(|it| it.notation == notation);
        let padded = list.cells(numbering.column).any(|cell| pattern!(r"^0\d{3}$").is_match(cell));
        if !options.hex && numbering.hex && has(Notation::Digits) && !says_hex(&heading) {
            assumed.push("all addresses are hexadecimal, since some have letters".into());
        } else if !numbering.hex && has(Notation::Digits) && (padded || has(Notation::Hex)) {
            assumed.push("addresses without 0x or H are decimal; if not, give --hex".into());
        }
        let lowest = all.iter().map(|it| it.number).min().unwrap_or(1);
        let may_name_table = !has_hex && all.iter().any(|it| it.number >= 30_000);
        numbering.base = if let Some(base) = options.base {
            base
        } else if pattern!(r"(^|\D)(0|zero) ?(based|basiert)|(from|base|ab|с|от) 0|pdu|从0")
            .is_match(&heading)
        {
            FROM_ZERO
        } else if pattern!(r"(^|\D)(1|one) ?(based|basiert)|(from|base|ab|с|от) 1( |$)|从1")
            .is_match(&heading)
            && !may_name_table
        {
            FROM_ONE
        } else if lowest == 0
            && !all
                .iter()
                .any(|it| matches!(it.number, 30_000 | 30_001 | 40_000 | 40_001) && !has_hex)
        {
            FROM_ZERO
        } else if has_hex {
            assumed
                .push("hexadecimal addresses are those on the wire; if not, give --base 1".into());
            FROM_ZERO
        } else {
            return Err(ask_for_base(lowest));
        };
        Ok(numbering)
    }

    fn of(list: &List, column: usize, options: &Options) -> Self {
        let mut numbering = Self { column, hex: false, base: FROM_ZERO, has_decimals: false };
        numbering.hex = options.hex
            || says_hex(&words(&list.headings[column]))
            || numbering.all(list).iter().any(|it| it.notation == Notation::UnmarkedHex);
        let mut with_bits = list
            .cells(column)
            .filter(|cell| address::read(cell, numbering.hex).is_some_and(|it| it.bits.is_some()));
        let is_decimal = |cell| pattern!(r"^\d+\.0+$").is_match(cell);
        numbering.has_decimals = with_bits.all(is_decimal)
            && list
                .cells(column)
                .all(|cell| cell.contains('.') || address::read(cell, false).is_none());
        numbering
    }

    /// A column of register numbers beside one of addresses shows what both count from.
    fn proven(list: &List, candidates: &[Self]) -> Option<Self> {
        for wire in candidates {
            for other in candidates.iter().filter(|other| other.column != wire.column) {
                let (from_40001, from_one) =
                    (Self { base: FROM_40001, ..*other }, Self { base: FROM_ONE, ..*other });
                let names_tables = other.all(list).iter().any(|it| it.number > 30_000);
                if names_tables && from_40001.agrees(wire, list) {
                    return Some(from_40001);
                } else if from_one.agrees(wire, list) && !names_one_end(&list.headings[wire.column])
                {
                    return Some(*wire);
                }
            }
        }
        None
    }

    fn agrees(&self, other: &Self, list: &List) -> bool {
        let address =
            |numbering: &Self, written| numbering.locate(written).ok().map(|it| it.address);
        let mut compared = 0;
        for row in list.rows.iter().filter(|row| list.is_ours(row)) {
            if let (Some(one), Some(two)) = (self.read(row), other.read(row)) {
                if address(self, one) != address(other, two) {
                    return false;
                }
                compared += 1;
            }
        }
        compared > 0
    }

    fn is_hex(&self, list: &List) -> bool {
        self.hex || self.all(list).iter().all(|it| it.notation == Notation::Hex)
    }

    fn all(&self, list: &List) -> Vec<Written> {
        list.cells(self.column).filter_map(|cell| address::read(cell, self.hex)).collect()
    }

    pub fn read(&self, row: &Row) -> Option<Written> {
        let mut written = address::read(row.at(self.column), self.hex)?;
        written.bits.take_if(|_| self.has_decimals);
        Some(written)
    }

    pub fn locate(&self, written: Written) -> Readable<Location> {
        let Written { number, notation, .. } = written;
        let (table, rest) = match notation {
            Notation::InTable(_) if self.base.has_table_digit && number >= 30_000 => {
                return Err(format!("{number} may or may not repeat the table's digit"));
            }
            Notation::InTable(table) => (Some(table), number),
            _ if !self.base.has_table_digit => (None, number),
            Notation::SixDigits => (Some(Table::Coil), number),
            Notation::Digits if !self.hex => {
                let size = if number < 100_000 { 10_000 } else { 100_000 };
                let table = address::table_of_digit(number / size);
                (
                    Some(table.ok_or(format!("{number} is in no table with this --base"))?),
                    number % size,
                )
            }
            _ => return Err("a hexadecimal address needs --base 0 or 1".into()),
        };
        let address = rest.checked_sub(self.base.first).and_then(|at| u16::try_from(at).ok());
        let address = address.ok_or(format!("{number} is not an address with this --base"))?;
        Ok(Location { table, address })
    }
}

/// The first and the last register of 32-bit values also differ by one, and prove nothing.
fn names_one_end(heading: &str) -> bool {
    pattern!(
        "start|first|anfang|начал|起始|(^| )(hi|high|lo|low|[ml]sw)( |$)|^(from|von) | (from|von)$"
    )
    .is_match(&words(heading))
}

fn says_hex(heading: &str) -> bool {
    pattern!("hex|шестн|十六进制|16进制| h$").is_match(heading)
        && !pattern!("(^| )de[cz]").is_match(heading)
}

fn ask_for_base(lowest: u32) -> Mistake {
    let mut help = format!(
        "give --base 0 if {lowest} is address {lowest} on the wire, or --base 1 if it is {}",
        lowest.saturating_sub(1)
    );
    help += ", or --base 40001 if 40001 is holding register 0 and 30001 is input register 0";
    Mistake::new("the list does not say what its addresses count from, so --base is needed")
        .help(help)
}
