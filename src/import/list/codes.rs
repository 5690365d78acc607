//! Lists of codes in a cell: `0=Off; 1=On`, `Bit 0: overload`, or the same in JSON.

use std::collections::BTreeMap;

use super::cell::{one_line, pattern};

#[derive(Clone)]
pub(super) struct Codes {
    pub are_bits: bool,
    pub names: BTreeMap<i64, String>,
}

/// `None` unless the whole list is understood, since a code that is missing reads as bad.
pub(super) fn read(cell: &str) -> Option<Codes> {
    let pairs = match serde_json::from_str::<BTreeMap<String, String>>(cell) {
        Ok(pairs) => pairs.into_iter().collect(),
        Err(_) => pairs_in_prose(cell)?,
    };
    let mut codes = Codes { are_bits: false, names: BTreeMap::new() };
    for (index, (key, name)) in pairs.iter().enumerate() {
        let key = key.to_lowercase();
        let code = key.trim_start_matches("bit").trim_start_matches('b').trim();
        if index > 0 && codes.are_bits != (code != key) {
            return None;
        }
        codes.are_bits = code != key;
        let number = match code.strip_prefix("0x").or(code.strip_suffix('h')) {
            Some(hex) => i64::from_str_radix(hex, 16).ok()?,
            None => code.parse().ok()?,
        };
        let name = one_line(name.trim_matches([',', ';', '|', '/', ' ', '\n', '、', '。']));
        if name.is_empty() || codes.names.insert(number, name).is_some() {
            return None;
        }
    }
    // 00, 01, 10, 11 may be binary.
    let is_padded = pairs.iter().any(|(key, _)| pattern!(r"^0\d+$").is_match(key));
    if is_padded && codes.names.contains_key(&10) && !codes.names.contains_key(&9) {
        return None;
    }
    (codes.names.len() >= 2).then_some(codes)
}

fn pairs_in_prose(cell: &str) -> Option<Vec<(String, String)>> {
    // A range of codes, or "others", makes it a number with some special values.
    if pattern!(r"(?i)(\d ?(-|~|\.\.+|…|to) ?\d+|[<>] ?\d+|others?|else) ?[=:]").is_match(cell) {
        return None;
    }
    let with_sign =
        pattern!(r"(?i)(?:^|[\s,;|(/、])((?:bit ?|b)?(?:0x[0-9a-f]+|\d[0-9a-f]*h|-?\d+)) ?[=:]");
    let with_dash = pattern!(r"(?i)(?:^|[,;\n]) ?((?:bit ?)?\d+) ?- ?([^\d\s])");
    let keys = if with_sign.is_match(cell) { with_sign } else { with_dash };
    let found: Vec<_> = keys.captures_iter(cell).collect();
    let mut pairs = Vec::new();
    for (index, key) in found.iter().enumerate() {
        let start = key.get(2).map_or(key.get(0)?.end(), |first| first.start());
        let next = found.get(index + 1).and_then(|next| next.get(0));
        let name = cell.get(start..next.map_or(cell.len(), |next| next.start()))?;
        if name.contains('=') {
            return None;
        }
        pairs.push((key[1].to_owned(), name.to_owned()));
    }
    Some(pairs)
}
