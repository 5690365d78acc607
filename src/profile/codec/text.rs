//! Registers that hold text, or bytes that are shown as text.

use crate::model::Fault;

const CUT_SHORT: Fault = Fault::Malformed(
    "the text goes on after a zero; the profile may need `encoding = \"utf16\"` or `terminated`",
);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TextFormat {
    pub encoding: Encoding,
    /// What follows the first zero is left over from earlier text.
    pub terminated: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Encoding {
    #[default]
    Utf8,
    Latin1,
    /// One character to a register.
    Utf16,
    Hex,
    Mac,
}

impl TextFormat {
    /// It shows bytes as hex digits.
    pub fn is_binary(self) -> bool {
        matches!(self.encoding, Encoding::Hex | Encoding::Mac)
    }

    pub(super) fn decode(self, words: &[u16]) -> Result<String, Fault> {
        let bytes: Vec<_> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
        let hex = || bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>();
        let text = match self.encoding {
            Encoding::Hex => hex().concat(),
            Encoding::Mac => hex().join(":"),
            Encoding::Utf8 => str::from_utf8(self.unpadded(&bytes)?)
                .map_err(|_| Fault::Malformed("not ASCII or UTF-8 text"))?
                .into(),
            Encoding::Latin1 => self.unpadded(&bytes)?.iter().copied().map(char::from).collect(),
            Encoding::Utf16 => String::from_utf16(self.unpadded(words)?)
                .map_err(|_| Fault::Malformed("not UTF-16 text"))?,
        };
        Ok(text.trim_start_matches(' ').into())
    }

    fn unpadded<T: Copy + Into<u16>>(self, mut units: &[T]) -> Result<&[T], Fault> {
        let first_zero = units.iter().position(|&unit| unit.into() == 0);
        if let Some(end) = first_zero.filter(|_| self.terminated && !is_spread(units)) {
            units = &units[..end];
        }
        while let [rest @ .., last] = units
            && matches!((*last).into(), 0 | 0x20 | 0xFF | 0xFFFF)
        {
            units = rest;
        }
        if first_zero.is_some_and(|zero| zero < units.len()) { Err(CUT_SHORT) } else { Ok(units) }
    }

    pub(super) fn encode(self, text: &str, registers: u16) -> Result<Vec<u16>, String> {
        let room = 2 * usize::from(registers);
        let mut bytes = match self.encoding {
            Encoding::Utf8 => text.as_bytes().to_vec(),
            Encoding::Latin1 => {
                let bytes: Result<_, _> = text.chars().map(u8::try_from).collect();
                bytes.map_err(|_| "the registers hold only Latin-1 text")?
            }
            Encoding::Utf16 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            Encoding::Hex | Encoding::Mac => from_hex(text)
                .filter(|bytes| bytes.len() == room)
                .ok_or_else(|| format!("the registers hold exactly {} hex digits", 2 * room))?,
        };
        if bytes.len() > room || text.contains('\0') {
            return Err(match self.encoding {
                Encoding::Utf16 => format!("the registers hold {registers} characters at most"),
                _ => format!("the registers hold text of {room} bytes at most"),
            });
        }
        bytes.resize(room, 0);
        let words: Vec<_> = bytes.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect();
        if !self.is_binary() && self.decode(&words).as_deref() != Ok(text.trim_matches(' ')) {
            return Err("its last character would be taken for padding".into());
        }
        Ok(words)
    }
}

/// Two characters or more, with a zero beside each: its first zero is not the end of the text.
fn is_spread<T: Copy + Into<u16>>(units: &[T]) -> bool {
    let is_zero = |unit: T| unit.into() == 0;
    match *units {
        [a, b, c, d, ..] => [[true, false, true, false], [false, true, false, true]]
            .contains(&[a, b, c, d].map(is_zero)),
        _ => false,
    }
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digits = text.chars().filter(|c| !":- ".contains(*c)).map(|c| c.to_digit(16));
    let digits: Vec<_> = digits.collect::<Option<_>>()?;
    let (pairs, []) = digits.as_chunks() else { return None };
    Some(pairs.iter().map(|[high, low]| (high << 4 | low) as u8).collect())
}
