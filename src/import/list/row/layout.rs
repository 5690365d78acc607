//! Where a row's value lies, and how it is encoded.

use rust_decimal::Decimal;

use super::{RowReader, type_as_bits};
use crate::import::list::address::{self, Bits, Written};
use crate::import::list::cell::{Readable, pattern};
use crate::import::list::data_type::{self, DataType, Kind};
use crate::import::list::options::Role;
use crate::import::list::point::Point;
use crate::import::list::scale::{self, Scale};
use crate::import::list::sheet::Row;
use crate::import::list::{length, order};
use crate::model::{Span, Table, counted};

impl RowReader<'_> {
    pub(super) fn layout(
        &mut self,
        row: &Row,
        register: &Row,
        written: Written,
    ) -> Readable<Point> {
        let list = self.list;
        let mut assumed = Vec::new();
        let location = self.numbering.locate(written)?;
        let type_cell = list.cell(row, Role::Type);
        let has_type = !type_cell.is_empty() && type_as_bits(type_cell).is_none();
        let mut given = if has_type { data_type::read(type_cell)? } else { DataType::default() };
        let sign = list.cell(row, Role::Sign);
        if !sign.is_empty() && matches!(given.kind, Kind::Integer | Kind::Unsigned | Kind::Signed) {
            let kind = data_type::sign(sign)?;
            if given.kind != Kind::Integer && given.kind != kind {
                assumed.push(format!("`{}` is right, and not its type", list.heading(Role::Sign)));
            }
            given.kind = kind;
        }
        let is_switch = given.kind == Kind::Bool && written.bits.is_none();
        let table = self.table([row, register], location.table, is_switch, &mut assumed)?;
        let mut bits = written.bits;
        let size = if table.holds_bits() {
            if given.size.is_some_and(|size| size > 8)
                || given.kind == Kind::Float
                || bits.is_some_and(|bits| bits.high > 0)
            {
                return Err(format!("its type does not fit the table `{}`", table.name()));
            }
            if written.count.is_some_and(|count| count > 1) {
                return Err("it is a range of several bits".into());
            }
            (given.kind, bits) = (Kind::Bool, None);
            16
        } else if given.kind == Kind::Text {
            self.text_size(row, written, given, &mut assumed)?
        } else if let Some(field) = &mut bits {
            self.field(register, written, field, &mut given)?
        } else {
            self.number_size(row, written, &mut given, &mut assumed)?
        };
        if size < 16 && given.kind != Kind::Bool {
            bits = Some(Bits { low: 0, high: size - 1 });
            given.kind = if size == 1 { Kind::Bool } else { given.kind };
            assumed.push(format!(
                "it is the lowest {} of the register",
                counted(size as usize, "bit")
            ));
        }
        let count = u16::try_from(size.div_ceil(16)).ok().filter(|count| (1..=125).contains(count));
        let count = count.ok_or("its length is not from 1 to 125 registers")?;
        location.address.checked_add(count - 1).ok_or("it ends beyond address 65535")?;
        let mod10000 = scale::mod10000_order(list.cell(row, Role::Formula));
        if mod10000.is_some()
            && (count != 2 || !matches!(given.kind, Kind::Signed | Kind::Unsigned))
        {
            return Err("mod10k needs an integer of 32 bits".into());
        }
        let listed = if table.holds_bits() { Some("ABCD") } else { order::listed(list, row)? };
        let order = match (mod10000.or(listed).or(given.order), &self.options.order) {
            // With one register, or with text, there are no words to turn.
            (Some("CDAB"), _) | (None, _)
                if count == 1 || matches!(given.kind, Kind::Text | Kind::Mac) =>
            {
                "ABCD"
            }
            (Some(order), _) => order,
            (None, Some(order)) => data_type::order(order)?,
            (None, None) => {
                self.assume("the high word comes first; if not, give --order CDAB");
                "ABCD"
            }
        };
        if order == "DCBA" {
            self.assume("little-endian turns the bytes as well as the words (DCBA, not CDAB)");
        }
        Ok(Point {
            name: String::new(),
            written: Default::default(),
            description: String::new(),
            span: Span::new(table, location.address, count),
            kind: given.kind,
            bits,
            order,
            is_mod10000: mod10000.is_some(),
            scale: Scale::default(),
            exponent: None,
            offset: Decimal::ZERO,
            unit: String::new(),
            codes: None,
            assumed,
        })
    }

    fn table(
        &mut self,
        rows: [&Row; 2],
        by_number: Option<Table>,
        is_switch: bool,
        assumed: &mut Vec<String>,
    ) -> Readable<Table> {
        let cell =
            rows.map(|row| self.list.cell(row, Role::Table)).into_iter().find(|it| !it.is_empty());
        match (cell.map(address::table).transpose()?, by_number) {
            (Some(Table::Holding), Some(Table::Input))
                if cell.is_some_and(|it| it.contains('4')) =>
            {
                return Ok(Table::Input);
            }
            (Some(named), Some(numbered)) if named != numbered => {
                return Err(format!(
                    "its number says {}, but its table is {}",
                    numbered.name(),
                    named.name()
                ));
            }
            (Some(table), _) | (_, Some(table)) => return Ok(table),
            (None, None) => {}
        }
        Ok(if let Some(table) = self.options.table {
            table
        } else if let Some(table) = self.titled_table {
            self.assume("a title that names a table applies to the rows below it");
            table
        } else if is_switch {
            assumed.push("a bit with an address of its own is a coil".into());
            Table::Coil
        } else {
            self.assume(
                "rows that name no table are holding registers; if not, give --table input",
            );
            Table::Holding
        })
    }

    /// In bits, from a range of addresses or from the length column.
    fn listed_size(&self, row: &Row, written: Written) -> Readable<Option<u32>> {
        let cell = self.list.cell(row, Role::Length);
        if written.count.is_some() || cell.is_empty() {
            return Ok(written.count.map(|count| 16 * count));
        }
        let (count, step) = length::read(cell).ok_or(format!("`{cell}` is not a length"))?;
        Ok(Some(count * step.unwrap_or(self.length_step)))
    }

    /// How many addresses on the next row starts.
    fn room(&self, written: Written) -> Option<u32> {
        self.listed.range(written.number + 1..).next().map(|next| next - written.number)
    }

    fn text_size(
        &self,
        row: &Row,
        written: Written,
        given: DataType,
        assumed: &mut Vec<String>,
    ) -> Readable<u32> {
        if let Some(size) = self.listed_size(row, written)? {
            if let Some(room) = self.room(written).filter(|&room| 16 * room < size) {
                assumed
                    .push("it is shorter than listed, and ends where the next row starts".into());
                return Ok(16 * room);
            }
            return Ok(size.max(16));
        }
        let size = given.size.filter(|&size| size <= 250).ok_or("the text has no length")?;
        let room = self.room(written);
        let in_characters = room.is_some_and(|room| room < size)
            || pattern!(r"(?i)^char|^[<>!]").is_match(self.list.cell(row, Role::Type));
        if room != Some(size) && room != Some(size.div_ceil(2)) {
            let counts = if in_characters { "characters" } else { "registers" };
            assumed.push(format!("its length of {size} counts {counts}"));
        }
        Ok(16 * if in_characters { size.div_ceil(2) } else { size }.max(1))
    }

    /// Widens the field to its type, and returns the size of the registers that hold it.
    fn field(
        &mut self,
        register: &Row,
        written: Written,
        field: &mut Bits,
        given: &mut DataType,
    ) -> Readable<u32> {
        if matches!(given.kind, Kind::Float | Kind::Bcd) {
            return Err("bits are picked only from an integer".into());
        }
        let whole = data_type::read(self.list.cell(register, Role::Type)).unwrap_or_default();
        if let Some(width @ 2..16) = given.size.filter(|_| field.low == field.high) {
            field.high = field.low + width - 1;
        }
        given.order = given.order.or(whole.order);
        if field.low == field.high {
            given.kind = Kind::Bool;
        } else if given.kind == Kind::Bool {
            given.kind = Kind::Unsigned;
        }
        let sizes = [whole.size, given.size, written.count.map(|count| 16 * count)];
        let size = sizes.into_iter().flatten().fold(16, u32::max);
        if field.high >= size {
            self.assume("bits count from 0, though the list has one beyond its register");
            return Err(format!(
                "bit {} is not among its {size} bits, which count from 0",
                field.high
            ));
        }
        Ok(size)
    }

    fn number_size(
        &self,
        row: &Row,
        written: Written,
        given: &mut DataType,
        assumed: &mut Vec<String>,
    ) -> Readable<u32> {
        let type_cell = self.list.cell(row, Role::Type);
        if matches!(given.size, Some(2 | 4)) && !pattern!("(?i)bit|бит|位").is_match(type_cell)
        {
            return Err(format!("the type `{type_cell}` may count bytes or bits"));
        }
        let listed = self.listed_size(row, written)?;
        let size = match (given.size, listed) {
            (Some(size), Some(listed)) if size.div_ceil(16) != listed.div_ceil(16) => {
                let mismatch = format!("its type has {size} bits, but its length is {listed}");
                // The first row of a run often carries the length of the whole run.
                if listed < size || self.room(written).is_none_or(|room| room > size.div_ceil(16)) {
                    return Err(mismatch);
                }
                assumed.push(mismatch);
                size
            }
            (Some(size), _) => size,
            (None, Some(listed)) => listed,
            (None, None) if given.kind == Kind::Float => 32,
            (None, None) => {
                assumed.push("it has 16 bits".into());
                16
            }
        };
        let fits = match given.kind {
            Kind::Float => matches!(size, 32 | 64) || given.size == Some(16),
            Kind::Bcd => matches!(size, 16 | 32 | 64),
            _ => matches!(size, 1..=16 | 32 | 48 | 64),
        };
        if !fits {
            return Err(format!("no such number has {size} bits"));
        }
        if given.kind == Kind::Integer && size > 1 {
            let goes_below_zero =
                pattern!(r"^(-|±|\(-\))\d").is_match(self.list.cell(row, Role::Values));
            given.kind = if goes_below_zero { Kind::Signed } else { Kind::Unsigned };
            assumed.push(format!(
                "it is {} integer",
                if goes_below_zero { "a signed" } else { "an unsigned" }
            ));
        }
        Ok(size)
    }
}
