//! Turns a file's bytes into text, whatever editor saved them.

pub(super) struct Decoded {
    pub text: String,
    /// The file is in some legacy code page. That is harmless in comments, and ambiguous elsewhere.
    pub legacy: bool,
}

pub(super) fn decode(bytes: &[u8]) -> Decoded {
    let (text, legacy) = match bytes {
        [0xFF, 0xFE, 0, 0, ..] => (utf32(bytes, u32::from_le_bytes), false),
        [0, 0, 0xFE, 0xFF, ..] => (utf32(bytes, u32::from_be_bytes), false),
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => (utf16(bytes, u16::from_le_bytes), false),
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => (utf16(bytes, u16::from_be_bytes), false),
        _ => (String::from_utf8_lossy(bytes).into_owned(), str::from_utf8(bytes).is_err()),
    };
    // Joining files leaves byte-order marks inside, and DOS editors end a file with Ctrl-Z.
    let text = text.trim_end_matches('\x1A').replace('\u{FEFF}', "");
    Decoded { text: text.replace("\r\n", "\n").replace('\r', "\n"), legacy }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units: Vec<_> = bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
    String::from_utf16_lossy(&units)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let character = |&four| char::from_u32(unit(four)).unwrap_or(char::REPLACEMENT_CHARACTER);
    bytes.as_chunks().0.iter().map(character).collect()
}
