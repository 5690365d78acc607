//! The words and numbers in a cell.

use regex_lite::Regex;
use rust_decimal::Decimal;

use super::options::DecimalMark;

/// A value, or the reason why its row stays a comment.
pub(super) type Readable<T> = Result<T, String>;

/// A regular expression that is compiled once.
macro_rules! pattern {
    ($text:expr) => {{
        static PATTERN: std::sync::LazyLock<regex_lite::Regex> =
            std::sync::LazyLock::new(|| $crate::import::list::cell::compile($text));
        &*PATTERN
    }};
}
pub(super) use pattern;

#[expect(clippy::expect_used, reason = "every pattern is a constant")]
pub(super) fn compile(pattern: &str) -> Regex {
    Regex::new(pattern).expect("a valid pattern")
}

/// Undoes what typing and word processors do to plain characters. Line breaks stay.
pub(super) fn clean(text: &str) -> String {
    let mut cleaned = String::new();
    for c in text.chars() {
        match c {
            '\u{FEFF}' | '\u{AD}' | '\u{200B}'..='\u{200F}' => {}
            '\u{2010}'..='\u{2015}' | '\u{2212}' => cleaned.push('-'),
            // Full-width forms of ASCII.
            '\u{FF01}'..='\u{FF5E}' => cleaned.extend(char::from_u32(c as u32 - 0xFEE0)),
            '\n' => cleaned.push(c),
            _ if c.is_whitespace() => cleaned.push(' '),
            _ => cleaned.push(c),
        }
    }
    let cleaned = cleaned.trim();
    // Spreadsheets keep leading zeros as ="0010" or '0010.
    match pattern!(r#"^(?:="([^"]*)"|'(-?\d[^']*))$"#).captures(cleaned) {
        Some(found) => found.get(1).or(found.get(2)).map_or("", |inner| inner.as_str()).into(),
        None => cleaned.into(),
    }
}

/// The ways in which lists say that a cell has nothing.
pub(super) fn is_blank(text: &str) -> bool {
    pattern!(r"(?i)^([-/\\_. ]*|#?n/a|n\.a\.|na|nan|none|null|无|нет)$").is_match(text)
}

/// Lower-case words with single spaces between them. `PhaseVoltage` is two words, `kWh` is one.
pub(super) fn words(text: &str) -> String {
    let chars: Vec<_> = text.chars().collect();
    let is = |at: Option<usize>, test: fn(char) -> bool| {
        at.and_then(|at| chars.get(at)).is_some_and(|&c| test(c))
    };
    let mut spaced = String::new();
    for (at, &c) in chars.iter().enumerate() {
        let lower_before = |back| is(at.checked_sub(back), char::is_lowercase);
        let lower_after = |ahead| is(Some(at + ahead), char::is_lowercase);
        let ends_word = lower_before(1) && is(at.checked_sub(2), char::is_alphabetic);
        let starts_word =
            is(at.checked_sub(1), char::is_alphanumeric) && lower_after(1) && lower_after(2);
        if c.is_uppercase() && (ends_word || starts_word) {
            spaced.push(' ');
        }
        let is_accent = matches!(c, '\u{300}'..='\u{36F}');
        if c.is_alphanumeric() || is_accent {
            spaced.extend(c.to_lowercase());
        } else {
            spaced.push(' ');
        }
    }
    one_line(&spaced)
}

pub(super) fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

pub(super) fn shortened(text: &str, length: usize) -> String {
    match text.char_indices().nth(length) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// 1,000 is one or a thousand.
fn is_ambiguous(number: &str) -> bool {
    pattern!(r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$").is_match(number)
}

/// The decimal mark, if the numbers that leave no doubt all have the same one.
pub(super) fn decimal_mark<'a>(cells: impl Iterator<Item = &'a str>) -> Option<DecimalMark> {
    let mut marks = Vec::new();
    for cell in cells {
        let found = pattern!(r"^-?\d+([.,])\d+").captures(cell);
        if let Some(found) = found.filter(|found| !is_ambiguous(&found[0]))
            && !cell[found[0].len()..].starts_with(['.', ','])
        {
            marks.push(if &found[1] == "," { DecimalMark::Comma } else { DecimalMark::Point });
        }
    }
    marks.dedup();
    (marks.len() == 1).then(|| marks[0])
}

pub(super) fn number(text: &str, mark: Option<DecimalMark>) -> Readable<Decimal> {
    let text = text.trim();
    let in_thousands = if is_ambiguous(text) {
        let mark = mark.ok_or_else(|| {
            format!("`{text}` may have a decimal mark or a thousands mark; give --decimal")
        })?;
        text.contains(',') != (mark == DecimalMark::Comma)
    } else {
        pattern!(r"^[-+]?[1-9]\d{0,2}([ ',.]\d{3})+$").is_match(text)
    };
    let marks: String = text.chars().filter(|c| matches!(c, ',' | '.')).collect();
    let plain = match marks.as_str() {
        ",." | ".," => return Err(format!("`{text}` has two kinds of mark")),
        _ if in_thousands => text.replace([' ', '\'', ',', '.'], ""),
        _ => text.replace(',', "."),
    };
    let parsed = if pattern!(r"^[-+]?\d*\.?\d+[eE][-+]?\d\d?$").is_match(&plain) {
        Decimal::from_scientific(&plain).ok()
    } else {
        Decimal::from_str_exact(&plain).ok().filter(|_| !plain.contains('_'))
    };
    parsed.map(|number| number.normalize()).ok_or_else(|| format!("`{text}` is not a number"))
}
