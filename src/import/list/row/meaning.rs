//! What a row's value means: its scale, unit, codes and description.

use rust_decimal::Decimal;

use super::RowReader;
use crate::import::list::cell::{self, Readable, one_line, shortened};
use crate::import::list::data_type::Kind;
use crate::import::list::options::Role;
use crate::import::list::point::Point;
use crate::import::list::scale::{self, Scale};
use crate::import::list::sheet::Row;
use crate::import::list::{codes, doubts, unit};

const MAX_DESCRIPTION: usize = 240;

impl RowReader<'_> {
    pub(super) fn meaning(&self, row: &Row, unit_cell: &str, point: &mut Point) -> Readable<()> {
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
