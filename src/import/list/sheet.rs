//! Rows of cells, and how they are got from a text file.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::cell::{clean, pattern};
use super::options::Options;
use crate::document::{Mistake, Parsed};

#[derive(Default)]
pub(super) struct Sheet {
    pub name: String,
    pub rows: Vec<Row>,
    /// The line of a quote that is never closed, and so hides the rows after it.
    pub open_quote: Option<usize>,
}

#[derive(Clone)]
pub(super) struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

impl Sheet {
    /// Empty rows and ruled lines are dropped.
    pub fn push(&mut self, line: usize, cells: impl Iterator<Item = impl AsRef<str>>) {
        let cells: Vec<_> = cells.map(|cell| clean(cell.as_ref())).collect();
        if cells.iter().any(|cell| cell.contains(char::is_alphanumeric)) {
            self.rows.push(Row { line, cells });
        }
    }
}

impl Row {
    pub fn at(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub fn filled(&self) -> Vec<&str> {
        self.cells.iter().map(String::as_str).filter(|cell| !cell.is_empty()).collect()
    }
}

/// The text as each likely separator would split it. The header decides among them.
pub(super) fn read_text(bytes: &[u8], options: &Options) -> Parsed<Vec<Sheet>> {
    let text = decode(bytes, options.encoding.as_deref())?;
    let text = pattern!(r"\r*\n|\r").replace_all(&text, "\n");
    if text.trim().is_empty() {
        return Err(Mistake::new("the file is empty"));
    }
    let declared = pattern!(r#"^"?sep=(.)"#).captures(&text).and_then(|at| at[1].chars().next());
    let separators = match options.separator.or(declared) {
        Some(separator) => vec![separator],
        None => vec!['\t', ';', ',', '|', '，', '；', ':', '^', '~'],
    };
    Ok(separators.into_iter().map(|separator| split(&text, separator)).collect())
}

fn decode(bytes: &[u8], label: Option<&str>) -> Parsed<String> {
    let given = label.map(|label| {
        Encoding::for_label_no_replacement(label.replace("cp936", "gbk").as_bytes()).ok_or_else(
            || {
                Mistake::new(format!("there is no encoding `{label}`"))
                    .help("examples are windows-1252, windows-1251, koi8-r, gbk and shift_jis")
            },
        )
    });
    let zeros = |from| bytes.iter().skip(from).step_by(2).filter(|&&byte| byte == 0).count();
    let (encoding, mark) = match (Encoding::for_bom(bytes), given.transpose()?) {
        (Some(marked), _) => marked,
        (None, Some(given)) => (given, 0),
        // In UTF-16 every digit and separator has a zero byte.
        (None, None) if zeros(1) > zeros(0).max(bytes.len() / 16) => (UTF_16LE, 0),
        (None, None) if zeros(0) > bytes.len() / 16 => (UTF_16BE, 0),
        (None, None) => (UTF_8, 0),
    };
    let (text, has_errors) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if has_errors {
        let line = 1 + text.chars().take_while(|&c| c != '\u{FFFD}').filter(|&c| c == '\n').count();
        return Err(Mistake::new(format!("line {line} is not {} text", encoding.name()))
            .help("name the code page, such as --encoding windows-1252, windows-1251 or gbk"));
    }
    let text = text.trim_end_matches(['\0', '\x1A']);
    if text.contains('\0') {
        return Err(Mistake::new("this is neither a workbook nor text in UTF-8 or UTF-16")
            .help("save it as XLSX or as CSV"));
    }
    Ok(text.into())
}

fn split(text: &str, separator: char) -> Sheet {
    const UNIT_SEPARATOR: char = '\x1F';
    // The reader splits at one byte, and takes a quote only straight after it.
    let byte = if separator.is_ascii() { separator } else { UNIT_SEPARATOR };
    let text = text
        .replace(separator, &byte.to_string())
        .replace(&format!("{byte} \""), &format!("{byte}\""));
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(byte as u8)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let (mut sheet, mut record) = (Sheet::default(), csv::StringRecord::new());
    let (mut start, mut line) = (0, 1);
    while reader.read_record(&mut record).unwrap_or(false) {
        let end = reader.position().byte() as usize;
        let written = text.get(start..end).unwrap_or_default();
        let first_line = line + written.len() - written.trim_start_matches('\n').len();
        if written.trim().contains('\n') && written.matches('"').count() % 2 == 1 {
            sheet.open_quote.get_or_insert(first_line);
        }
        let cells = record.iter().map(|cell| cell.replace(byte, &separator.to_string()));
        sheet.push(first_line, cells);
        (start, line) = (end, line + written.matches('\n').count());
    }
    sheet
}
