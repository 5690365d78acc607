//! Two-way tables, such as a delay by its row number and the curve in use.

use crate::document::{Node, Parsed, parse_decimal};
use crate::model::{Fault, Reading, Value};

#[derive(Debug)]
pub(crate) struct Lookup {
    pub name: String,
    columns: Vec<Value>,
    /// A row may end early, where the manual leaves its last cells empty.
    rows: Vec<(Value, Vec<Value>)>,
}

impl Lookup {
    pub fn read(name: &Node, table: &Node) -> Parsed<Self> {
        let table = table.section(&["columns", "rows"])?;
        let columns = table.require("columns")?.each(cell)?;
        let row = |(key, cells): &(Node, Node)| {
            if cells.list().len() > columns.len() {
                return Err(
                    cells.mistake(format!("this row is longer than the {} columns", columns.len()))
                );
            }
            Ok((cell(key)?, cells.each(cell)?))
        };
        let rows = table.require("rows")?.entries()?.iter().map(row).collect::<Parsed<_>>()?;
        Ok(Self { name: name.name()?.into(), columns, rows })
    }

    pub fn cells(&self) -> impl Iterator<Item = &Value> {
        self.rows.iter().flat_map(|(_, cells)| cells)
    }

    pub fn get(&self, row: &Value, column: &Value) -> Reading {
        let cells = self.rows.iter().find(|(key, _)| key == row).map(|(_, cells)| cells);
        let column = self.columns.iter().position(|key| key == column);
        let cell = cells.zip(column).and_then(|(cells, column)| cells.get(column));
        cell.cloned().ok_or(Fault::Malformed("the profile's table has no such entry"))
    }
}

fn cell(node: &Node) -> Parsed<Value> {
    let text = node.text()?;
    if node.is_number() || text.chars().all(|c| c.is_ascii_digit() || c == ',') {
        return node.decimal().map(Value::exact);
    }
    Ok(parse_decimal(text).map_or_else(|_| Value::text(text), Value::exact))
}
