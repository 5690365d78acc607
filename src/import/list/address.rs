//! Addresses, bits and tables, as a cell writes them.

use super::cell::{Readable, pattern, words};
use crate::model::Table;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Notation {
    Digits,
    /// `010001`, which is a coil, though `10001` is a discrete input.
    SixDigits,
    /// `0x65` or `0065H`.
    Hex,
    /// `006A`.
    UnmarkedHex,
    /// `4x0101`.
    InTable(Table),
}

/// An address before the list's base is taken off.
#[derive(Clone, Copy)]
pub(super) struct Written {
    pub number: u32,
    pub notation: Notation,
    /// How many addresses a range covers.
    pub count: Option<u32>,
    pub bits: Option<Bits>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Bits {
    pub low: u32,
    pub high: u32,
}

pub(super) fn read(cell: &str, hex: bool) -> Option<Written> {
    let mut text = cell.to_lowercase();
    if pattern!(r"^[1-9]\d{0,2}[ ,.']\d{3}([.,]00?)?$").is_match(&text) {
        text = pattern!(r"[ ,.'](\d{3}).*").replace(&text, "$1").into();
    }
    // 40001 (0x0000): the second is another way to say the first.
    if let Some(both) = pattern!(r"^(\w+)\s*\((0x[0-9a-f]+|[0-9a-f]+h|\d+)\)$").captures(&text) {
        return read(&both[1], hex);
    }
    let parts = pattern!(
        r"^([$#&]?\w+)(?:\s*(?:-|~|\.{2,3}|…| to | bis )\s*(\w+)|(?:[.:]|\s+b|,(0+$))\s*(.*))?$"
    )
    .captures(&text)?;
    let mut written = one_number(&parts[1], hex)?;
    if let Some(last) = parts.get(2) {
        let hex = hex || matches!(written.notation, Notation::Hex | Notation::UnmarkedHex);
        written.count =
            Some(one_number(last.as_str(), hex)?.number.checked_sub(written.number)? + 1);
    }
    if let (Some(suffix), None) = (parts.get(4), parts.get(3)) {
        written.bits = Some(bits(suffix.as_str().trim_start_matches("it"))?);
    }
    Some(written)
}

/// In either radix.
pub(super) fn is_address(cell: &str) -> bool {
    read(cell, false).or(read(cell, true)).is_some()
}

fn one_number(text: &str, hex: bool) -> Option<Written> {
    let marked = pattern!(r"^(?:(?:0x|0х|\$|#|&h)([0-9a-f]+)|([0-9a-f]+)h)$").captures(text);
    let (digits, radix, notation) = if let Some(marked) = marked {
        (marked.get(1).or(marked.get(2))?.as_str(), 16, Notation::Hex)
    } else if pattern!(r"^[134]x\d+$").is_match(text) {
        (&text[2..], 10, Notation::InTable(table_of_digit(text[..1].parse().ok()?)?))
    } else if pattern!(r"^0\d{5}$").is_match(text) && !hex {
        (text, 10, Notation::SixDigits)
    } else if pattern!(r"^\d+$").is_match(text) {
        (text, if hex { 16 } else { 10 }, Notation::Digits)
    } else if pattern!(r"^[0-9a-f]{1,4}$").is_match(text)
        && (hex || text.len() > 2 && text.contains(|c: char| c.is_ascii_digit()))
    {
        (text, 16, Notation::UnmarkedHex)
    } else {
        return None;
    };
    let number = u32::from_str_radix(digits, radix).ok().filter(|&number| number < 1_000_000)?;
    Some(Written { number, notation, count: None, bits: None })
}

pub(super) fn table_of_digit(digit: u32) -> Option<Table> {
    match digit {
        0 => Some(Table::Coil),
        1 => Some(Table::Discrete),
        3 => Some(Table::Input),
        4 => Some(Table::Holding),
        _ => None,
    }
}

/// `3`, `b3`, `Bit 4-7`.
pub(super) fn bits(cell: &str) -> Option<Bits> {
    let text = cell.to_lowercase();
    let found = pattern!(
        r"^(?:bits?|b|d|бит|位)? ?(\d\d?)(?:\.0)?(?: ?(?:-|~|:|\.{2,3}|…) ?(?:bit|b|d)? ?(\d\d?))?$"
    )
    .captures(&text)?;
    let one: u32 = found[1].parse().ok()?;
    let other = found.get(2).map_or(Some(one), |other| other.as_str().parse().ok())?;
    Some(Bits { low: one.min(other), high: one.max(other) })
}

/// Bits that are called so, at the start of a cell, and the text after them.
pub(super) fn named_bits(cell: &str) -> Option<(Bits, &str)> {
    let found = pattern!(r"^((?:[Bb][Ii][Tt]s?|[Бб]ит|b|\.) ?\d\d?(?:[-~]\d\d?)?)(?:$|[ :=-]+)")
        .captures(cell)?;
    Some((bits(found[1].trim_start_matches('.'))?, &cell[found[0].len()..]))
}

/// The table that a title such as "Input registers" announces.
pub(super) fn table_in_title(title: &str) -> Option<Table> {
    let title = words(title);
    let patterns = [
        (Table::Holding, pattern!("holding|halte ?register|хранения|保持")),
        (Table::Input, pattern!("input ?reg|eingangsregister|входные регистры|ввода|输入寄存器")),
        (Table::Discrete, pattern!("discrete ?input|diskrete eing|дискретные вход|离散")),
        (Table::Coil, pattern!("(^| )coils( |$)|^coil( status)?$|^spulen$|катушк|线圈")),
    ];
    let mut named = patterns.iter().filter(|(_, pattern)| pattern.is_match(&title));
    named.next().filter(|_| named.next().is_none()).map(|(table, _)| *table)
}

/// A table's name, or the function codes that reach it.
pub(super) fn table(cell: &str) -> Readable<Table> {
    let text = words(cell);
    match text.as_str() {
        "hr" | "4x" | "4xxxx" | "hold" => return Ok(Table::Holding),
        "ir" | "3x" | "3xxxx" | "input" => return Ok(Table::Input),
        "di" | "1x" | "1xxxx" | "discrete" | "input status" => return Ok(Table::Discrete),
        "co" | "0x" | "0xxxx" | "coil" | "spule" => return Ok(Table::Coil),
        _ => {}
    }
    if let Some(table) = table_in_title(cell) {
        return Ok(table);
    }
    let plain = cell.to_lowercase().replace("0x", "");
    let codes: Vec<u32> =
        pattern!(r"\d+").find_iter(&plain).filter_map(|code| code.as_str().parse().ok()).collect();
    let reads = [Table::Holding, Table::Input, Table::Coil, Table::Discrete];
    let only_codes = pattern!(r"^([^a-z]|fc?|h|r|w|or|and|read|write)*$").is_match(&plain);
    match reads.into_iter().find(|table| codes.contains(&table.read_function().into())) {
        Some(table) if only_codes => Ok(table),
        _ if only_codes && codes.iter().any(|code| matches!(code, 5 | 6 | 10 | 15 | 16)) => {
            Err("it can only be written".into())
        }
        _ => Err(format!("`{cell}` is neither a table nor a function that reads")),
    }
}
