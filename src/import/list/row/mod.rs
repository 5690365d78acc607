//! Reads one row of a list as a point.

mod layout;
mod meaning;

use std::collections::{BTreeSet, HashMap};

use super::address::{self, Bits, Written};
use super::cell::{self, Readable, is_blank, pattern, words};
use super::header::List;
use super::numbering::Numbering;
use super::options::{DecimalMark, Options, Role, ScaleMeaning};
use super::point::Point;
use super::sheet::Row;
use super::{data_type, length, scale, unit};
use crate::document::Parsed;
use crate::model::Table;

const MAX_NAME: usize = 60;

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
