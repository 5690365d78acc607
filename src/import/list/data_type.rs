//! The usual names of types and word orders.

use super::cell::{Readable, pattern};

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Kind {
    /// An integer whose sign the list does not give.
    #[default]
    Integer,
    Unsigned,
    Signed,
    SignMagnitude,
    Flags,
    Float,
    Bcd,
    Bool,
    Text,
    UnixTime,
    Mac,
}

#[derive(Clone, Copy, Default)]
pub(super) struct DataType {
    pub kind: Kind,
    /// Bits; for text, the number after its name.
    pub size: Option<u32>,
    pub order: Option<&'static str>,
}

/// Whole names, in lower case and without spaces or marks.
const NAMES: &[(&str, Kind, u32)] = &[
    ("bool boolean bit binary digital coil бит логический 布尔 位", Kind::Bool, 1),
    ("byte uchar unsignedchar usint байт 字节", Kind::Unsigned, 8),
    ("sbyte signedchar", Kind::Signed, 8),
    ("word wort ushort unsignedshort unsignedword слово 字", Kind::Unsigned, 16),
    ("short signedshort signedword sword", Kind::Signed, 16),
    ("dword doppelwort udint ulong unsignedlong 双字", Kind::Unsigned, 32),
    ("dint long signedlong slong 长整型", Kind::Signed, 32),
    ("qword lword ulint ulonglong unsignedlonglong", Kind::Unsigned, 64),
    ("lint longlong", Kind::Signed, 64),
    ("single ieee754 floatieee754 ieee754float 单精度浮点 单精度浮点数", Kind::Float, 32),
    ("double lreal 双精度浮点 双精度浮点数", Kind::Float, 64),
    ("sunssf", Kind::Signed, 16),
    ("half", Kind::Float, 16),
    ("unix unixtime unixtime32 unixtimestamp unixepoch", Kind::UnixTime, 32),
    ("mac macaddress eui48", Kind::Mac, 48),
];

/// Names that a size may stand before, within or after.
const FAMILIES: &[(&str, Kind)] = &[
    (
        "u ui uint intu unsigned unsignedint unsignedinteger uinteger intunsigned integerunsigned enum acc hex ohnevorzeichen беззнаковое беззнаковый целоебеззнака 无符号 无符号整型 无符号整数 无符号数",
        Kind::Unsigned,
    ),
    (
        "i s int sint ints signed signedint signedinteger intsigned integersigned mitvorzeichen знаковое знаковый целоесознаком 有符号 有符号整型 有符号整数 有符号数",
        Kind::Signed,
    ),
    (" integer ganzzahl целое целый 整型 整数", Kind::Integer),
    ("sm signmagnitude", Kind::SignMagnitude),
    ("flags bitfield bitmap bitmask bits bitfeld", Kind::Flags),
    (
        "f fp float real floatingpoint gleitkomma fließkomma вещественное вещественный 浮点 浮点数 浮点型",
        Kind::Float,
    ),
    ("bcd", Kind::Bcd),
    ("string str ascii char text utf zeichenkette строка 字符串", Kind::Text),
];

pub(super) fn read(cell: &str) -> Readable<DataType> {
    let unknown = || format!("the type `{cell}` is not known");
    if let Some(format) = pattern!(r"^([<>!])(\d*s|[bBhHiIlLqQfd])$").captures(cell) {
        return python_format(&format[2], &format[1] == "<").ok_or_else(unknown);
    }
    let plain: String = cell.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect();
    let plain = plain.replace("utf8", "utf");
    let suffix = pattern!("^(.+?)(abcd|cdab|badc|dcba|be|le|sw|swap|swapped|t)$").captures(&plain);
    let found = by_name(&plain).or_else(|| {
        let suffix = suffix?;
        Some(DataType { order: order(&suffix[2]).ok(), ..by_name(&suffix[1])? })
    });
    // uint16[4] is an array, and 2 x u16 may be anything.
    let has_count = pattern!(r"\[\d+\]|\d ?[x*] ?\w").is_match(cell);
    found.filter(|found| found.kind == Kind::Text || !has_count).ok_or_else(unknown)
}

fn by_name(name: &str) -> Option<DataType> {
    let among = |names: &str, name: &str| names.split(' ').any(|known| known == name);
    if let Some(&(_, kind, bits)) = NAMES.iter().find(|(names, ..)| among(names, name)) {
        return Some(DataType { kind, size: Some(bits), order: None });
    }
    let parts = pattern!(r"^(\D*)(\d*)(?:bits?|бита?|位)?(\D*?)(?:bit)?$").captures(name)?;
    let (family, size) = (format!("{}{}", &parts[1], &parts[3]), parts[2].parse().ok());
    let has_letters = name.contains(char::is_alphabetic);
    let kind = match family.as_str() {
        "bit" if matches!(size, Some(16 | 32)) => Kind::Flags,
        _ => FAMILIES.iter().find(|(names, _)| among(names, &family))?.1,
    };
    let is_clear = has_letters && (size.is_some() || family.len() > 2);
    is_clear.then_some(DataType { kind, size, order: None })
}

/// The notation of Python's `struct`, such as `>f`.
fn python_format(code: &str, little_endian: bool) -> Option<DataType> {
    let integer = if code == code.to_lowercase() { Kind::Signed } else { Kind::Unsigned };
    let (kind, size) = match code.to_lowercase().as_str() {
        "b" => (integer, 8),
        "h" => (integer, 16),
        "i" | "l" => (integer, 32),
        "q" => (integer, 64),
        "f" => (Kind::Float, 32),
        "d" => (Kind::Float, 64),
        text => (Kind::Text, text.strip_suffix('s')?.parse().ok()?),
    };
    Some(DataType {
        kind,
        size: Some(size),
        order: Some(if little_endian { "DCBA" } else { "ABCD" }),
    })
}

/// What a column "Signed" says.
pub(super) fn sign(cell: &str) -> Readable<Kind> {
    match cell.to_lowercase().as_str() {
        "yes" | "y" | "true" | "1" | "x" | "s" | "signed" | "±" | "ja" | "да" | "有" => {
            Ok(Kind::Signed)
        }
        "no" | "n" | "false" | "0" | "u" | "unsigned" | "nein" => Ok(Kind::Unsigned),
        _ => Err(format!("`{cell}` does not say whether it has a sign")),
    }
}

pub(super) fn order(cell: &str) -> Readable<&'static str> {
    let plain: String = cell.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect();
    match plain.as_str() {
        "abcd" | "ab" | "be" | "big" | "bigendian" | "highwordfirst" | "mswfirst" | "大端" => {
            Ok("ABCD")
        }
        "cdab" | "sw" | "swap" | "swapped" | "wordswap" | "lowwordfirst" | "lswfirst" => Ok("CDAB"),
        "badc" | "ba" | "byteswap" => Ok("BADC"),
        "dcba" | "le" | "little" | "littleendian" | "小端" => Ok("DCBA"),
        _ => Err(format!("the order `{cell}` is not known")),
    }
}
