//! The keys of a point that give some register contents a meaning: `invalid`, `special` and `enum`.

use crate::document::{Node, Parsed, parse_decimal};
use crate::model::Value;
use crate::profile::codec::{Codec, Codes, Digits, Kind, NamedValue, nearest_float, ones};

const SET_KEYS: &[&str] = &["from", "to", "mask", "equals"];

/// Tells `{ u16 = 0xFFFF }` from a range or a mask.
pub(super) fn is_by_type(invalid: &Node) -> bool {
    let is_set_key = |key: &str| SET_KEYS.iter().any(|known| known.eq_ignore_ascii_case(key));
    let entries = invalid.entries();
    entries.is_ok_and(|entries| !entries.iter().any(|(key, _)| key.text().is_ok_and(is_set_key)))
}

pub(super) fn read_invalid(node: &Node, codec: &Codec) -> Parsed<Codes> {
    if !node.is_table() {
        return pattern(node, codec).map(Codes::One);
    }
    let set = node.section(SET_KEYS)?;
    let Some(mask) = set.get("mask") else {
        set.forbid(&["equals"], "needs `mask`")?;
        let (from, to) = (set.require("from")?, set.require("to")?);
        pattern(from, codec).and(pattern(to, codec))?;
        return range(node, from.text()?, to.text()?, codec);
    };
    set.forbid(&["from", "to"], "cannot go with `mask`")?;
    let mask = mask.integer(1..=ones(width(codec)))?;
    let equals = set.require("equals")?.integer(0..=ones(width(codec)))?;
    if equals & !mask != 0 {
        return Err(node.mistake("`equals` has bits outside `mask`, so nothing would match"));
    }
    Ok(Codes::Masked { mask, equals })
}

/// Single codes come first, then ranges, then the default.
pub(super) fn read_names(table: &Node, codec: &Codec) -> Parsed<Vec<NamedValue>> {
    let mut named = Vec::new();
    for (key, name) in table.entries()? {
        let codes = match key.text()?.split_once("..") {
            Some((from, to)) => range(key, from, to, codec)?,
            None if !key.name()?.eq_ignore_ascii_case("default") => {
                Codes::One(pattern(key, codec)?)
            }
            None if codec.is_enumeration => Codes::Others,
            None => return Err(key.mistake("a `default` would leave no number; use `enum`")),
        };
        let name = match name.is_number() {
            true => Value::exact(name.decimal()?),
            false if name.is_table() => {
                let help = "write a range in quotes, as in \"1..5\" = \"starting\"";
                return Err(name.mistake("expected a name").help(help));
            }
            false => Value::text(name.name()?),
        };
        named.push(NamedValue { codes, name });
    }
    named.sort_by_key(|named| named.codes.breadth());
    Ok(named)
}

fn range(node: &Node, from: &str, to: &str, codec: &Codec) -> Parsed<Codes> {
    let number = |text| parse_decimal(text).map_err(|cause| node.mistake(cause));
    let (least, most) = (number(from)?, number(to)?);
    if least > most {
        return Err(node.mistake("this range ends before it begins"));
    }
    if is_float_value(from, codec) || is_float_value(to, codec) {
        // Only on one side of zero do a float's patterns lie in the order of its values.
        let is_one_run = is_float_value(from, codec) == is_float_value(to, codec)
            && least.is_sign_negative() == most.is_sign_negative();
        let bits = |number: rust_decimal::Decimal| nearest_float(&number.to_string(), codec.width);
        let (Some(one), Some(other), true) = (bits(least), bits(most), is_one_run) else {
            return Err(node.mistake("a float's range lies on one side of 0, or is all in hex"));
        };
        return Ok(Codes::Range { first: one.min(other), last: one.max(other) });
    }
    let all = ones(width(codec));
    let (first, last) = (least.normalize().mantissa(), most.normalize().mantissa());
    let fits =
        first >= -(1 << (width(codec) - 1)) && last <= all.into() && last - first <= all.into();
    if !fits || !least.is_integer() || !most.is_integer() {
        return Err(node.mistake(format!("expected whole numbers that fit {} bits", width(codec))));
    }
    if first < 0 && !has_twos_complement(codec) {
        return Err(node.mistake("with this `encoding`, give the range as bit patterns in hex"));
    }
    Ok(Codes::Range { first: first as u64 & all, last: last as u64 & all })
}

/// The bits that a number stands for: a bit pattern, or a signed number, or a float's value.
fn pattern(node: &Node, codec: &Codec) -> Parsed<u64> {
    if is_float_value(node.text()?, codec) {
        let bits = nearest_float(&node.decimal()?.to_string(), codec.width);
        return bits.ok_or_else(|| node.mistake("expected a number"));
    }
    let width = width(codec);
    let number = node.integer(-(1i128 << (width - 1))..=i128::from(ones(width)))?;
    if number < 0 && !has_twos_complement(codec) {
        return Err(node.mistake("with this `encoding`, give the bit pattern in hex"));
    }
    Ok(number as u64 & ones(width))
}

fn has_twos_complement(codec: &Codec) -> bool {
    !matches!(codec.kind, Kind::Integer(Digits::SignMagnitude | Digits::Mod10000 { .. }))
}

fn is_float_value(text: &str, codec: &Codec) -> bool {
    matches!(codec.kind, Kind::Float) && !text.trim().to_lowercase().starts_with("0x")
}

/// A pattern takes in an exponent's bits too.
fn width(codec: &Codec) -> u8 {
    let has_exponent = matches!(codec.kind, Kind::Integer(Digits::Exponent { .. }));
    if has_exponent { 16 * codec.words as u8 } else { codec.width }
}
