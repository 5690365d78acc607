//! Aligned columns for a terminal. Every cell stays on its line, whatever it holds.

use std::fmt;

use unicode_width::UnicodeWidthStr;

use crate::model::printable;

pub(super) struct Table {
    rows: Vec<Vec<String>>,
    right_aligned: Vec<bool>,
}

impl Table {
    /// A heading that begins with `>` has its column aligned right.
    pub fn new(headings: &[&str]) -> Self {
        Self {
            rows: vec![
                headings.iter().map(|heading| heading.trim_start_matches('>').into()).collect(),
            ],
            right_aligned: headings.iter().map(|heading| heading.starts_with('>')).collect(),
        }
    }

    pub fn row(&mut self, cells: &[&dyn fmt::Display]) {
        self.rows.push(
            cells
                .iter()
                .take(self.right_aligned.len())
                .map(|cell| printable(&cell.to_string()).into_owned())
                .collect(),
        );
    }

    pub fn is_empty(&self) -> bool {
        self.rows.len() == 1
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width_of = |column| {
            self.rows
                .iter()
                .filter_map(|row| row.get(column))
                .map(|cell: &String| cell.width())
                .max()
        };
        let widths: Vec<_> =
            (0..self.right_aligned.len()).map(|column| width_of(column).unwrap_or(0)).collect();
        let line = |row: &Vec<String>| {
            let padded =
                row.iter().zip(&widths).zip(&self.right_aligned).map(|((cell, width), right)| {
                    let padding = " ".repeat(width - cell.width());
                    if *right { padding + cell } else { format!("{cell}{padding}") }
                });
            padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
        };
        f.write_str(&self.rows.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_characters_and_line_breaks_keep_the_columns() {
        let mut table = Table::new(&["POINT", ">VALUE", "UNIT"]);
        table.row(&[&"电压", &230.1, &"V"]);
        table.row(&[&"a\nb", &7, &""]);
        assert_eq!(table.to_string(), "POINT  VALUE  UNIT\n电压   230.1  V\na\\nb       7");
    }
}
