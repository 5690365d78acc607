//! Reads one row of a list as a point.

use std::collections::{BTreeSet, HashMap};

use rust_decimal::Decimal;

use super::address::{self, Bits, Written};
use super::cell::{self, Readable, is_blank, one_line, pattern, shortened, words};
use super::data_type::{self, DataType, Kind};
use super::header::List;
use super::numbering::Numbering;
use super::options::{DecimalMark, Options, Role, ScaleMeaning};
use super::point::Point;
use super::scale::{self, Scale};
use super::sheet::Row;
use super::{codes, doubts, length, order, unit};
use crate::document::Parsed;
use crate::model::{Span, Table, counted};

const MAX_NAME: usize = 60;
const MAX_DESCRIPTION: usize = 240;

pub(super) struct RowReader<'a> {
    list: &'a List,
    options: &'a Options,
    numbering: Numbering,
    scale_meaning: ScaleMeaning,
    mark: Option<DecimalMark>,
    /// How many bits one step of the length column is.
    length_step: u32,
    usual_width: usize,
    /// Every address as written, to tell how much room a row has.
    listed: BTreeSet<u32>,
    titled_table: Option<Table>,
    /// The latest row with an address, to which bit rows belong.
    above: Option<&'a Row>,
    /// Guesses that concern the whole list.
    pub assumed: Vec<String>,
}

impl<'a> RowReader<'a> {
    pub fn new(list: &'a List, options: &'a Options) -> Parsed<Self> {
        let mut assumed = Vec::new();
        let numbering = Numbering::settle(list, options, &mut assumed)?;
        let numeric =
            [Role::Scale, Role::Offset, Role::Unit].map(|role| list.columns(role)).concat();
        let cells = numeric.iter().flat_map(|&column| list.cells(column));
        let mark = options.decimal.or(cell::decimal_mark(cells));
        let mut widths = HashMap::<usize, usize>::new();
        for row in &list.rows {
            *widths.entry(row.cells.len()).or_default() += 1;
        }
        let usual =
            widths.into_iter().max_by_key(|&(width, rows)| (rows, std::cmp::Reverse(width)));
        Ok(Self {
            list,
            options,
            numbering,
            scale_meaning: scale::settle(list, options, mark, &mut assumed)?,
            mark,
            length_step: length::settle(list, &mut assumed),
            usual_width: usual.map_or(0, |(width, _)| width).max(list.headings.len()),
            listed: list.rows.iter().filter_map(|row| Some(numbering.read(row)?.number)).collect(),
            titled_table: list.titles.iter().rev().find_map(|title| address::table_in_title(title)),
            above: None,
            assumed,
        })
    }

    /// `None` for a title.
    pub fn read(&mut self, row: &'a Row) -> Readable<Option<Point>> {
        let list = self.list;
        if let Some(line) = list.other_header.filter(|_| !list.is_ours(row)) {
            return Err(format!("it has another header; import it with --from-line {line}"));
        }
        if let [title] = row.filled()[..]
            && address::named_bits(title).is_none()
            && !pattern!(r"^\d+$|^0x|[,;|].*[,;|]").is_match(title)
        {
            self.titled_table = address::table_in_title(title).or(self.titled_table);
            self.above = None;
            return Ok(None);
        }
        let mut label = match list.cell(row, Role::Name) {
            "" => list.cell(row, Role::Description),
            name => name,
        };
        let (register, written) = self.address(row, &mut label)?;
        let surplus = row.cells.get(list.headings.len()..).unwrap_or_default();
        if row.cells.len() > self.usual_width || surplus.iter().any(|cell| !cell.is_empty()) {
            return Err("it has more cells than the header, so they may have shifted".into());
        }
        let reserved =
            pattern!("^(reserved?|reserviert|not used|unused|spare|резерв|保留|预留)( ?\\d+)?$");
        if [label, list.cell(row, Role::Type)].iter().any(|cell| reserved.is_match(&words(cell))) {
            return Err("it is reserved".into());
        }
        let write_only = pattern!("^(w|wo|write|write ?only|schreiben|запись|写|只写)$");
        if write_only.is_match(&words(list.cell(row, Role::Access))) {
            return Err("it can only be written".into());
        }
        let mut unit = list.cell(row, Role::Unit);
        if let Some((name, its_unit)) = unit::after_name(label).filter(|_| unit.is_empty()) {
            (label, unit) = (name, its_unit);
        }
        let mut point = self.layout(row, register, written)?;
        point.name = name(label, point.span.start);
        point.written = [label.into(), row.at(self.numbering.column).into()];
        self.meaning(row, unit, &mut point)?;
        Ok(Some(point))
    }

    /// The row that gives the register, which for a bit row is one above, and the address.
    fn address(&mut self, row: &'a Row, label: &mut &'a str) -> Readable<(&'a Row, Written)> {
        let cell = row.at(self.numbering.column);
        let mut bits = match self.list.cell(row, Role::Bit) {
            "" => type_as_bits(self.list.cell(row, Role::Type)),
            text => Some(address::bits(text).ok_or(format!("`{text}` is not a bit"))?),
        };
        if let Some((named, rest)) = address::named_bits(label).filter(|_| bits.is_none()) {
            bits = Some(named);
            *label = if rest.is_empty() { self.list.cell(row, Role::Description) } else { rest };
        }
        let register = match address::named_bits(cell) {
            Some((named, "")) if self.numbering.read(row).is_none() => {
                bits = Some(named);
                self.above
            }
            _ if is_blank(cell) => self.above.filter(|_| bits.is_some()),
            _ => Some(row),
        };
        let register = register.ok_or("it has no address")?;
        let written = self.numbering.read(register);
        let same_register = |above: &Row| {
            self.numbering.read(above).map(|it| it.number) == written.map(|it| it.number)
        };
        let register =
            self.above.filter(|above| bits.is_some() && same_register(above)).unwrap_or(register);
        self.above = Some(register);
        let written = written.ok_or(format!("`{cell}` is not an address"))?;
        Ok((register, Written { bits: bits.or(written.bits), ..written }))
    }

    fn assume(&mut self, guess: &str) {
        if !self.assumed.iter().any(|known| known == guess) {
            self.assumed.push(guess.into());
        }
    }

    /// Where the value lies, and how it is encoded.
    fn layout(&mut self, row: &Row, register: &Row, written: Written) -> Readable<Point> {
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

    /// The scale, unit, codes and description.
    fn meaning(&self, row: &Row, unit_cell: &str, point: &mut Point) -> Readable<()> {
        let cell = |role| self.list.cell(row, role);
        let mut prose = vec![cell(Role::Description), cell(Role::Notes)];
        if prose[0].is_empty() && point.written[0] != point.name {
            prose[0] = &point.written[0];
        }
        let mut prose: Vec<_> = prose.into_iter().map(String::from).collect();
        if !matches!(point.kind, Kind::Text | Kind::Bool | Kind::Mac) {
            let unit = unit::read(unit_cell, self.mark)?;
            if unit.is_none() {
                prose.push(unit_cell.into());
            }
            self.scale(row, unit.unwrap_or_default(), point)?;
        }
        if point.kind == Kind::UnixTime {
            if !matches!(point.unit.as_str(), "" | "s") {
                return Err(format!("it is a time, but its unit is {}", point.unit));
            }
            point.unit.clear();
        }
        let is_count =
            point.scale.is_one() && point.offset.is_zero() && unit::standard(&point.unit).is_none();
        if is_count && !matches!(point.kind, Kind::Text | Kind::Float | Kind::SignMagnitude) {
            for role in [Role::Values, Role::Unit, Role::Description, Role::Notes] {
                let codes = codes::read(cell(role));
                point.codes = codes.filter(|codes| codes.are_bits || point.kind != Kind::Flags);
                if point.codes.is_some() {
                    prose.retain(|text| text != cell(role));
                    point.unit.clear();
                    break;
                }
            }
        }
        if point.codes.is_none() && cell(Role::Values).contains(['=', ':']) {
            prose.push(cell(Role::Values).into());
        }
        prose.retain(|text| !text.is_empty());
        let doubts =
            doubts::raised_by(&format!("{}; {}", point.written[0], prose.join("; ")), point);
        point.assumed.extend(doubts);
        point.description = shortened(&one_line(&prose.join("; ")), MAX_DESCRIPTION);
        Ok(())
    }

    fn scale(&self, row: &Row, unit: unit::Unit, point: &mut Point) -> Readable<()> {
        let cell = |role| self.list.cell(row, role);
        let column = scale::read(cell(Role::Scale), self.scale_meaning, self.mark)?;
        point.unit = if unit.name.is_empty() { column.unit.clone() } else { unit.name };
        if !column.unit.is_empty() && column.unit != point.unit {
            return Err(format!("its scale is in {}, but its unit is {}", column.unit, point.unit));
        }
        if point.name.contains("temp") && matches!(point.unit.as_str(), "c" | "C" | "F") {
            point.unit = format!("°{}", point.unit.to_uppercase());
        }
        let in_unit = unit.scale.map(Scale::times).unwrap_or_default();
        let formula = if point.is_mod10000 { "" } else { cell(Role::Formula) };
        let mut scales = vec![column, scale::formula(formula, self.mark)?, in_unit];
        scales.retain(|scale| !scale.is_one());
        match &scales[..] {
            [] | [_] => {}
            [one, two] if one.factor == two.factor && one.factor != Decimal::ONE => {
                point.assumed.push("the scale that is given twice applies once".into());
            }
            _ => return Err("it has several scales that differ".into()),
        }
        point.scale = scales.pop().unwrap_or_default();
        let is_measurement = point.kind != Kind::Float && unit::standard(&point.unit).is_some();
        let lacks_scale =
            !self.list.heading(Role::Scale).is_empty() && cell(Role::Scale).is_empty();
        if is_measurement && lacks_scale && point.scale.is_one() {
            point.assumed.push("its scale, which the list does not give, is 1".into());
        }
        if point.scale.factor.is_zero() {
            return Err("its scale is 0".into());
        }
        if !cell(Role::Offset).is_empty() {
            point.offset = cell::number(cell(Role::Offset), self.mark)?;
        }
        if !point.offset.is_zero() {
            point.assumed.push("the offset is added to the value, after the scale".into());
        }
        Ok(())
    }
}

/// `Bit 3` in the type's column. `bit16` and `bit32` are types.
fn type_as_bits(cell: &str) -> Option<Bits> {
    address::named_bits(cell).filter(|_| data_type::read(cell).is_err()).map(|(bits, _)| bits)
}

/// Snake case, in the label's own alphabet, and usable in a formula.
fn name(label: &str, address: u16) -> String {
    let mut name = String::new();
    // Import and export often differ only by a sign.
    let signed = pattern!(r"\+").replace_all(label, " plus ");
    for word in words(&signed).split(' ') {
        if !name.is_empty() && name.chars().count() + word.chars().count() >= MAX_NAME {
            break;
        }
        name += if name.is_empty() { "" } else { "_" };
        name.extend(word.chars().take(MAX_NAME));
    }
    let is_keyword =
        matches!(name.as_str(), "value" | "number" | "and" | "or" | "not" | "true" | "false");
    if name.is_empty() {
        format!("register_{address}")
    } else if is_keyword || !name.starts_with(char::is_alphabetic) {
        format!("point_{name}")
    } else {
        name
    }
}
