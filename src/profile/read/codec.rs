//! The keys of a point that say how it is encoded.

use rust_decimal::Decimal;

use super::{Definitions, codes};
use crate::document::{Node, Parsed, Section};
use crate::model::Table;
use crate::profile::codec::{
    BitNames, Codec, Digits, Encoding, Epoch, Kind, TextFormat, TimeLayout, WordOrder,
};

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Bool,
    Unsigned(u8),
    Signed(u8),
    Bcd(u8),
    Float(u8),
    Text,
    Hex,
    Mac,
    Ipv4,
    Time,
}

const TYPES: &[(&str, Type)] = &[
    ("u8", Type::Unsigned(8)),
    ("i8", Type::Signed(8)),
    ("u16", Type::Unsigned(16)),
    ("i16", Type::Signed(16)),
    ("u32", Type::Unsigned(32)),
    ("i32", Type::Signed(32)),
    ("u48", Type::Unsigned(48)),
    ("i48", Type::Signed(48)),
    ("u64", Type::Unsigned(64)),
    ("i64", Type::Signed(64)),
    ("f16", Type::Float(16)),
    ("f32", Type::Float(32)),
    ("f64", Type::Float(64)),
    ("bcd16", Type::Bcd(16)),
    ("bcd32", Type::Bcd(32)),
    ("bcd64", Type::Bcd(64)),
    ("bool", Type::Bool),
    ("string", Type::Text),
    ("hex", Type::Hex),
    ("mac", Type::Mac),
    ("ipv4", Type::Ipv4),
    ("datetime", Type::Time),
];

const ORDERS: &[(&str, WordOrder)] = &[
    ("ABCD", WordOrder { low_word_first: false, low_byte_first: false }),
    ("CDAB", WordOrder { low_word_first: true, low_byte_first: false }),
    ("BADC", WordOrder { low_word_first: false, low_byte_first: true }),
    ("DCBA", WordOrder { low_word_first: true, low_byte_first: true }),
];

const TEXT_ENCODINGS: &[(&str, Encoding)] =
    &[("utf8", Encoding::Utf8), ("latin1", Encoding::Latin1), ("utf16", Encoding::Utf16)];

const NUMBER_KEYS: &[&str] = &["offset", "special", "divisor", "scale_factor"];
const INTEGER_KEYS: &[&str] =
    &["bits", "byte", "exponent_bits", "fraction", "enum", "range", "step"];

pub(super) fn read(row: &Section, table: Table, definitions: &Definitions) -> Parsed<Codec> {
    let is_bit = table.holds_bits() || row.get("bit").is_some();
    let given = row.optional("type", read_type)?;
    if table.holds_bits() {
        let reason = "does not apply to a coil or a discrete input";
        row.forbid(&["bit", "bits", "byte", "order", "exponent_bits", "fraction"], reason)?;
        if given.is_some_and(|given| given != Type::Bool) {
            row.forbid(&["type"], "can only be bool for a coil or a discrete input")?;
        }
    }
    let written = given.unwrap_or(Type::Unsigned(16));
    let order = row.optional("order", |node| node.keyword(ORDERS))?.unwrap_or_default();
    let (kind, words) = kind_and_words(row, written, is_bit)?;
    let (shift, width) = if table.holds_bits() { (0, 1) } else { field(row, written)? };
    let scale = row.optional("scale", read_scale)?.unwrap_or(Decimal::ONE);
    let mut codec = Codec {
        kind,
        words,
        array: row.optional("array", |node| node.integer(1..=2000))?,
        order,
        shift,
        width,
        invalid: Vec::new(),
        named: Vec::new(),
        bit_names: BitNames::default(),
        is_enumeration: row.get("enum").is_some(),
        text: text_format(row, written)?,
        scale,
        scale_is_rounded: false,
        offset: row.optional("offset", Node::decimal)?.unwrap_or_default(),
    };
    if let Some(divisor) = row.get("divisor") {
        divide_scale(&mut codec, divisor)?;
    }
    if let (Some(encoding), false) = (row.get("encoding"), written == Type::Text) {
        codec.kind = Kind::Integer(read_digits(encoding, &codec)?);
    }
    if let Some(epoch) = row.get("epoch") {
        let Kind::Integer(digits @ (Digits::Unsigned | Digits::Signed)) = codec.kind else {
            return Err(epoch.mistake("`epoch` needs a plain integer type, such as u32"));
        };
        codec.kind = Kind::Epoch(Epoch::read(epoch, scale, matches!(digits, Digits::Signed))?);
    }
    if let Some(names) = row.get("bit_names") {
        codec.bit_names.as_list = row.flag("list")?;
        if !matches!(codec.kind, Kind::Integer(Digits::Unsigned)) {
            return Err(names.mistake("`bit_names` needs an unsigned integer type"));
        }
        codec.kind = Kind::Text;
        for (bit, name) in definitions.enumeration(names)?.entries()? {
            codec.bit_names.add(bit.integer(0..=width - 1)?, name.name()?);
        }
        if codec.bit_names.is_empty() {
            return Err(names.mistake("this names no bit"));
        }
    }
    forbid_unused_keys(row, &codec)?;
    for node in invalid_of(row, written, &codec)? {
        codec.invalid.push(codes::read_invalid(node, &codec)?);
    }
    let enumeration = row.optional("enum", |node| definitions.enumeration(node))?;
    if let Some(names) = enumeration.or(row.get("special")) {
        codec.named = codes::read_names(names, &codec)?;
    }
    Ok(codec)
}

/// `uint32`, `int16` and `float32` are other names for `u32`, `i16` and `f32`.
fn read_type(node: &Node) -> Parsed<Type> {
    let written = node.text()?.trim().to_lowercase();
    let short = written.replacen("uint", "u", 1).replacen("int", "i", 1).replacen("float", "f", 1);
    match TYPES.iter().find(|(name, _)| *name == short) {
        Some((_, known)) => Ok(*known),
        None => node.keyword(TYPES),
    }
}

/// The row's `invalid` patterns. Those given by type are for whole numbers, and pass over the rest.
fn invalid_of<'a>(row: &Section<'a>, written: Type, codec: &Codec) -> Parsed<&'a [Node]> {
    let is_number = matches!(codec.kind, Kind::Integer(_) | Kind::Float | Kind::Epoch(_));
    let Some(by_type) = row.get("invalid").filter(|node| codes::is_by_type(node)) else {
        if !is_number {
            row.forbid(&["invalid"], "applies only to numbers")?;
        }
        return Ok(row.list("invalid"));
    };
    let is_field = ["bit", "bits", "byte"].iter().any(|key| row.get(key).is_some());
    let mut patterns = &[][..];
    for (name, listed) in by_type.entries()? {
        if read_type(name)? == written && is_number && !is_field && codec.width > 1 {
            patterns = listed.list();
        }
    }
    Ok(patterns)
}

fn divide_scale(codec: &mut Codec, node: &Node) -> Parsed<()> {
    let divisor = node.decimal()?;
    let quotient = codec.scale.checked_div(divisor).filter(|quotient| !quotient.is_zero());
    codec.scale =
        quotient.ok_or_else(|| node.mistake("nothing can be divided by this"))?.normalize();
    // A quotient that never ends takes all the digits that there are.
    codec.scale_is_rounded =
        codec.scale.scale() > 24 || codec.scale.mantissa().abs() > 10i128.pow(24);
    Ok(())
}

/// The `encoding` of a number.
fn read_digits(node: &Node, codec: &Codec) -> Parsed<Digits> {
    let Kind::Integer(plain @ (Digits::Unsigned | Digits::Signed)) = codec.kind else {
        return Err(node.mistake("`encoding` applies only to strings and plain integers"));
    };
    let signed = matches!(plain, Digits::Signed);
    let choices =
        [("sign_magnitude", Digits::SignMagnitude), ("mod10000", Digits::Mod10000 { signed })];
    match node.keyword(&choices)? {
        Digits::SignMagnitude if !signed => {
            Err(node.mistake("this needs a signed type, such as i16"))
        }
        Digits::Mod10000 { .. }
            if codec.words < 2 || u16::from(codec.width) != 16 * codec.words =>
        {
            Err(node.mistake("this needs two whole registers or more, as in type u32"))
        }
        digits => Ok(digits),
    }
}

fn text_format(row: &Section, written: Type) -> Parsed<TextFormat> {
    let encoding = match written {
        Type::Text => {
            row.optional("encoding", |node| node.keyword(TEXT_ENCODINGS))?.unwrap_or_default()
        }
        Type::Hex => Encoding::Hex,
        Type::Mac => Encoding::Mac,
        _ => Encoding::default(),
    };
    if written != Type::Text {
        row.forbid(&["terminated"], "applies only to strings")?;
    }
    Ok(TextFormat { encoding, terminated: row.flag("terminated")? })
}

pub(crate) fn read_scale(node: &Node) -> Parsed<Decimal> {
    Some(node.decimal()?).filter(|scale| !scale.is_zero()).ok_or_else(|| {
        node.mistake("a scale of 0 would make every reading 0")
            .help("a manual's `0` has often lost its decimals")
    })
}

fn kind_and_words(row: &Section, written: Type, is_bit: bool) -> Parsed<(Kind, u16)> {
    let words = |bits: u8| u16::from(bits.div_ceil(16));
    let as_bit = |words| match row.get("enum") {
        Some(_) => Ok((Kind::Integer(Digits::Unsigned), words)),
        None => Ok((Kind::Bool { invert: row.flag("invert")? }, words)),
    };
    match written {
        Type::Bool => as_bit(1),
        Type::Unsigned(bits) | Type::Signed(bits) if is_bit => as_bit(words(bits)),
        _ if is_bit => Err(row.require("type")?.mistake("`bit` picks from a plain integer type")),
        Type::Unsigned(bits) => match (row.get("exponent_bits"), row.get("fraction")) {
            (Some(exponent), _) => {
                row.require("bits")?;
                let (shift, width) = bit_range(exponent, bits)?;
                Ok((Kind::Integer(Digits::Exponent { shift, width: width.min(8) }), words(bits)))
            }
            (None, Some(fraction)) => {
                Ok((Kind::Integer(Digits::Fraction(read_scale(fraction)?)), words(bits) + 1))
            }
            (None, None) => Ok((Kind::Integer(Digits::Unsigned), words(bits))),
        },
        Type::Signed(bits) => Ok((Kind::Integer(Digits::Signed), words(bits))),
        Type::Bcd(bits) => Ok((Kind::Integer(Digits::Bcd), words(bits))),
        Type::Float(bits) => Ok((Kind::Float, words(bits))),
        Type::Mac => {
            Ok((Kind::Text, row.optional("length", |node| node.integer(3..=4))?.unwrap_or(3)))
        }
        Type::Text | Type::Hex => {
            let missing =
                |mistake: crate::Mistake| mistake.help("a string needs `length`, in registers");
            Ok((Kind::Text, row.require("length").map_err(missing)?.integer(1..=125)?))
        }
        Type::Ipv4 => {
            let length = row.optional("length", |node| node.keyword(&[("2", 2), ("4", 4)]))?;
            Ok((Kind::Ipv4, length.unwrap_or(2)))
        }
        Type::Time => {
            let layout =
                TimeLayout::read(row.require("parts")?, row.flag("bcd")?, row.flag("short_year")?)?;
            Ok((Kind::Time(layout.clone()), layout.words()))
        }
    }
}

/// The lowest bit and the width of the point's field.
fn field(row: &Section, written: Type) -> Parsed<(u8, u8)> {
    let bits = match written {
        Type::Unsigned(bits) | Type::Signed(bits) | Type::Bcd(bits) | Type::Float(bits) => bits,
        Type::Bool | Type::Text | Type::Hex | Type::Mac | Type::Ipv4 | Type::Time => 16,
    };
    if let Some(bit) = row.get("bit") {
        row.forbid(&["bits", "byte"], "cannot go with `bit`")?;
        return Ok((bit.integer(0..=bits.max(16) - 1)?, 1));
    }
    if let Some(range) = row.get("bits") {
        row.forbid(&["byte"], "cannot go with `bits`")?;
        return bit_range(range, bits);
    }
    let byte = row.optional("byte", |node| node.keyword(&[("high", (8, 8)), ("low", (0, 8))]))?;
    Ok(byte.unwrap_or((0, bits)))
}

fn bit_range(node: &Node, bits: u8) -> Parsed<(u8, u8)> {
    let (one, other) = node.pair()?;
    let top = bits.max(16) - 1;
    let (one, other) = (one.integer(0..=top)?, other.integer(0..=top)?);
    Ok((one.min(other), one.abs_diff(other) + 1))
}

fn forbid_unused_keys(row: &Section, codec: &Codec) -> Parsed<()> {
    let unless = |applies: bool, keys: &[&str], to: &str| match applies {
        true => Ok(()),
        false => row.forbid(keys, &format!("applies only to {to}")),
    };
    let kind = &codec.kind;
    let is_number = matches!(kind, Kind::Integer(_) | Kind::Float) && !codec.is_enumeration;
    unless(is_number || matches!(kind, Kind::Epoch(_)), &["scale"], "numbers")?;
    unless(is_number, NUMBER_KEYS, "numbers")?;
    unless(!codec.bit_names.is_empty(), &["list"], "points with `bit_names`")?;
    unless(matches!(kind, Kind::Integer(_)), INTEGER_KEYS, "integers")?;
    unless(
        matches!(kind, Kind::Integer(Digits::Exponent { .. })),
        &["exponent_bits"],
        "unsigned integers",
    )?;
    unless(
        matches!(kind, Kind::Integer(Digits::Fraction(_))),
        &["fraction"],
        "plain unsigned integers",
    )?;
    unless(matches!(kind, Kind::Bool { .. }), &["invert", "write_coil"], "bits")?;
    unless(
        matches!(kind, Kind::Text | Kind::Ipv4),
        &["length"],
        "strings and addresses; an array takes `array`",
    )?;
    unless(matches!(kind, Kind::Time(_)), &["parts", "bcd", "short_year"], "type datetime")?;
    unless(codec.array.is_none(), &["formula", "writable", "scale_factor", "list"], "single values")
}
