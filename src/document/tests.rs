use std::time::Duration;

use super::*;

/// Reads the value of `key` from a file that holds nothing else.
fn read<T>(
    bytes: &[u8],
    key: &'static str,
    read: impl Fn(&Node) -> Parsed<T>,
) -> Result<T, String> {
    parse("site.toml", bytes)
        .and_then(|root| read(root.section(&[key])?.require(key)?))
        .map_err(|mistake| mistake.to_string())
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = "# щит\nname = \"ввод 电表\"\n";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{FEFF}{clean}");
    let saved: [Vec<u8>; 8] = [
        marked.clone().into(),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.replace("name", "NAME").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        [b"# \xF9\xE8\xF2 \xB5\xE7\x81\x5C\n", clean.as_bytes()].concat(),
    ];
    for bytes in saved {
        assert_eq!(read(&bytes, "name", Node::string).as_deref(), Ok("ввод 电表"));
    }
}

#[test]
fn a_name_in_a_legacy_code_page_is_not_guessed() {
    let error = read(b"name = \"\xF9\xE8\xF2\"", "name", Node::string).unwrap_err();
    assert!(error.contains("site.toml:1:8") && error.contains("save it as UTF-8"), "{error}");
}

#[test]
fn numbers_may_be_quoted_or_in_hex() {
    for written in
        ["9600", "\"9600\"", "\" 9600 \"", "0x2580", "\"0X2580\"", "9_600", "9600.0", "9.6e3"]
    {
        let file = format!("baud = {written}");
        assert_eq!(read(file.as_bytes(), "baud", |node| node.integer(0..=u32::MAX)), Ok(9600));
    }
}

#[test]
fn a_decimal_comma_is_named() {
    for file in ["scale = 0,1", "scale = \"0,1\"", "point = { scale = 0,1 }"] {
        let error = read(file.as_bytes(), "scale", Node::decimal).unwrap_err();
        assert!(error.contains("comma") && error.contains("0.1"), "{error}");
    }
}

#[test]
fn a_time_needs_its_unit() {
    assert_eq!(read(b"t = \"0.5 S\"", "t", Node::duration), Ok(Duration::from_millis(500)));
    assert!(read(b"t = 500", "t", Node::duration).unwrap_err().contains("no unit"));
}

#[test]
fn a_misspelt_key_shows_its_line_and_the_fix() {
    let error = read(b"\n\n  buad = 9600", "baud", Node::decimal).unwrap_err();
    for part in ["site.toml:3:3", "buad = 9600", "did you mean `baud`?"] {
        assert!(error.contains(part), "{error}");
    }
}

#[test]
fn a_line_with_a_secret_is_not_quoted() {
    for file in [
        "password = \"hunter2\"",
        "url = \"mqtt://me:hunter2@host\" oops",
        "url = \"me:hunter2@host\" oops",
    ] {
        let error = read(file.as_bytes(), "url", Node::decimal).unwrap_err();
        assert!(error.contains("site.toml:1:") && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn huge_and_deep_files_are_refused() {
    assert!(read(&vec![b'#'; 5 << 20], "a", Node::decimal).unwrap_err().contains("4 MiB"));
    let deep = format!("a = {}", "[".repeat(100_000));
    assert!(read(deep.as_bytes(), "a", Node::decimal).is_err());
}
