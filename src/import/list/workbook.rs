//! Sheets from an XLSX file. No other file uses calamine.

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{Data, Reader, Xlsx, XlsxError};

use super::sheet::Sheet;
use crate::document::{Mistake, Parsed};

const ZIP: &[u8] = b"PK\x03\x04";
/// XLS, or XLSX with a password.
const COMPOUND_FILE: &[u8] = b"\xD0\xCF\x11\xE0";
const MAX_COLUMNS: usize = 256;

pub(super) fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(ZIP) || bytes.starts_with(COMPOUND_FILE)
}

pub(super) fn read(bytes: &[u8]) -> Parsed<Vec<Sheet>> {
    read_sheets(bytes).map_err(|error| {
        Mistake::new(format!("this cannot be read as an XLSX workbook: {error}"))
            .help("save it as XLSX without a password, or as CSV")
    })
}

fn read_sheets(bytes: &[u8]) -> Result<Vec<Sheet>, XlsxError> {
    let mut workbook = Xlsx::new(Cursor::new(bytes))?;
    let mut sheets = Vec::new();
    for name in workbook.sheet_names() {
        // Cell by cell: one stray cell in a far corner would make the whole range huge.
        let mut cells = match workbook.worksheet_cells_reader(&name) {
            Err(XlsxError::NotAWorksheet(_)) => continue,
            cells => cells?,
        };
        let mut rows = BTreeMap::<u32, Vec<String>>::new();
        while let Some(cell) = cells.next_cell()? {
            let (row, column) = (cell.get_position().0, cell.get_position().1 as usize);
            let text = match Data::from(cell.get_value().clone()) {
                // A range such as 1-2 that was turned into a date must not pass for a number.
                Data::DateTime(_) => "(a date)".into(),
                // Spreadsheets show 15 digits, and the rest is binary noise.
                Data::Float(number) => {
                    format!("{number:.14e}").parse().unwrap_or(number).to_string()
                }
                other => other.to_string(),
            };
            if !text.is_empty() && column < MAX_COLUMNS {
                let row = rows.entry(row).or_default();
                row.resize(row.len().max(column + 1), String::new());
                row[column] = text;
            }
        }
        let width = rows.values().map(Vec::len).max().unwrap_or(0);
        let mut sheet = Sheet { name, ..Sheet::default() };
        for (row, mut cells) in rows {
            cells.resize(width, String::new());
            sheet.push(row as usize + 1, cells.iter());
        }
        sheets.push(sheet);
    }
    Ok(sheets)
}
