use proptest::prelude::*;

use crate::model::{Block, PointId, Span, Table};
use crate::profile::{Codec, Profile};
use crate::testing::profile;

fn one_point(keys: &str) -> Profile {
    profile(&format!("point = [{{ name = 'x', address = 0, {keys} }}]"))
}

fn codec(keys: &str) -> Codec {
    one_point(keys).points[0].row.codec.clone()
}

fn decoded(keys: &str, words: &[u16]) -> String {
    let block =
        Block { span: Span::new(Table::Holding, 0, words.len() as u16), words: words.into() };
    one_point(keys)
        .evaluate(PointId(0), &[block][..])
        .map_or_else(|fault| format!("bad: {fault}"), |value| value.to_string())
}

fn encoded(keys: &str, text: &str) -> Result<Vec<u16>, String> {
    let codec = codec(keys);
    codec.encode(&codec.parse(text, "V")?)
}

#[test]
fn a_point_of_one_byte_does_not_own_the_other() {
    for (keys, mask) in [
        ("type = 'u8', bit_names = { 0 = 'a' }", &[0x00FF][..]),
        ("type = 'u8', bit_names = { 0 = 'a' }, list = true", &[0x00FF]),
        ("type = 'u32', bit_names = { 0 = 'a' }", &[0xFFFF, 0xFFFF]),
        ("type = 'u32', epoch = 'unix'", &[0xFFFF, 0xFFFF]),
    ] {
        assert_eq!(codec(keys).mask(), mask, "{keys}");
    }
}

const BCD_TIME: &str =
    "type = 'datetime', bcd = true, parts = ['year/month', 'day/hour', 'minute/second']";

const IEC_TIME: &str = "type = 'datetime', parts = ['year:0-6', 'month:8-11/day:0-4', 'hour:8-12/invalid:7/minute:0-5', 'millisecond']";

/// Keys, registers and value, which hold in both directions.
const CASES: &[(&str, &[u16], &str)] = &[
    ("scale = 0.1", &[2301], "230.1"),
    ("divisor = 10", &[2301], "230.1"),
    ("divisor = 3", &[6], "2"),
    ("scale = 100, divisor = 27648", &[13824], "50"),
    ("type = 'uint32'", &[1, 0], "65536"),
    ("type = 'Float32'", &[0xC148, 0], "-12.5"),
    ("type = 'f16'", &[0xC100], "-2.5"),
    ("type = 'f16'", &[0x7BFF], "65504.0"),
    ("type = 'i16', encoding = 'sign_magnitude'", &[0x8005], "-5"),
    ("type = 'i32', encoding = 'sign_magnitude', order = 'CDAB'", &[2, 0x8001], "-65538"),
    ("type = 'u32', encoding = 'mod10000', order = 'CDAB'", &[5678, 41234], "412345678"),
    ("type = 'i48', encoding = 'mod10000'", &[0xFFFF, 0, 0xFFFD], "-100000003"),
    ("type = 'hex', length = 2", &[0x00A1, 0xFF02], "00A1FF02"),
    ("type = 'mac'", &[0x001A, 0x2B3C, 0x4DFF], "00:1A:2B:3C:4D:FF"),
    ("type = 'string', length = 4, encoding = 'utf16'", &[0x53, 0x4E, 0x31, 0x32], "SN12"),
    ("type = 'string', length = 2, encoding = 'latin1'", &[0x53FC, 0x6400], "Süd"),
    ("type = 'u32', epoch = 'unix'", &[0x3B9A, 0xCA00], "2001-09-09T01:46:40Z"),
    ("type = 'i16', epoch = 'unix'", &[0xFFFF], "1969-12-31T23:59:59Z"),
    ("epoch = '2000-01-01', scale = 86400", &[366], "2001-01-01T00:00:00"),
    ("epoch = '2000-01-01T01:00:00+01:00', scale = 0.001", &[1500], "2000-01-01T00:00:01.500Z"),
    (IEC_TIME, &[26, 0x0C13, 0x081E, 59_050], "2026-12-19T08:30:59.050"),
    (
        "type = 'datetime', parts = ['-/hour', '-', 'minute/second', 'millisecond']",
        &[8, 0, 0x1E01, 7],
        "08:30:01.007",
    ),
    ("type = 'i16', scale = 0.1", &[0xFFCC], "-5.2"),
    ("order = 'BADC'", &[0x3412], "4660"),
    ("type = 'u32'", &[0x1122, 0x3344], "287454020"),
    ("type = 'u32', order = 'CDAB'", &[0x3344, 0x1122], "287454020"),
    ("type = 'u32', order = 'BADC'", &[0x2211, 0x4433], "287454020"),
    ("type = 'U32', order = 'dcba'", &[0x4433, 0x2211], "287454020"),
    ("type = 'i48'", &[0xFFFF, 0xFFFF, 0xFFFE], "-2"),
    ("type = 'u64', scale = 0.001", &[0xFFFF; 4], "18446744073709551.615"),
    ("type = 'i64', order = 'CDAB'", &[0, 0, 0, 0x8000], "-9223372036854775808"),
    ("type = 'f32'", &[0xC148, 0], "-12.5"),
    ("type = 'f32', scale = 1000", &[0x3DCC, 0xCCCD], "100"),
    ("type = 'f64'", &[0x4009, 0x21FB, 0x5444, 0x2D18], "3.141592653589793"),
    ("type = 'bcd32', scale = 0.01", &[0x0012, 0x3456], "1234.56"),
    ("type = 'i8', byte = 'high'", &[0xFE00], "-2"),
    ("bits = [4, 6], offset = -1", &[0x0050], "4"),
    ("bit = 3", &[8], "true"),
    ("bit = 3, invert = true", &[8], "false"),
    ("type = 'u32', bit = 17", &[2, 0], "true"),
    ("bits = [0, 13], exponent_bits = [14, 15]", &[0x47C3], "19870"),
    ("type = 'u32', fraction = 0.001", &[1, 0x1170, 250], "70000.25"),
    ("special = { 29 = 'off' }, scale = 0.1", &[29], "off"),
    ("enum = { 0 = 'auto', 0x10 = 'remote' }", &[16], "remote"),
    ("type = 'string', length = 3", &[0x4B52, 0x2D31, 0], "KR-1"),
    ("type = 'string', length = 1, order = 'BADC'", &[0x524B], "KR"),
    ("type = 'ipv4'", &[0xC0A8, 0x0105], "192.168.1.5"),
    ("type = 'ipv4', length = 4", &[192, 168, 1, 5], "192.168.1.5"),
    (BCD_TIME, &[0x1006, 0x2315, 0x2459], "2010-06-23T15:24:59"),
    ("type = 'datetime', parts = ['day', 'month', 'year']", &[19, 12, 2026], "2026-12-19"),
    ("type = 'datetime', parts = ['hour', 'minute']", &[0, 0], "00:00"),
];

#[test]
fn every_type_decodes_and_encodes() {
    for &(keys, words, value) in CASES {
        assert_eq!(decoded(keys, words), value, "{keys}");
        assert_eq!(encoded(keys, value).as_deref(), Ok(words), "{keys}");
    }
    assert_eq!(decoded("type = 'i16', array = 3", &[1, 0xFFFF, 2]), "[1,-1,2]");
    assert_eq!(decoded("type = 'f32'", &[0x4355, 0x6680]), "213.40039");
}

#[test]
fn what_cannot_be_a_value_is_bad() {
    let cases: &[(&str, &[u16], &str)] = &[
        ("invalid = [0xFFFF], scale = 0.1", &[0xFFFF], "no reading"),
        ("type = 'i16', invalid = [-32768]", &[0x8000], "no reading"),
        ("type = 'i16', invalid = [0x8000]", &[0x8000], "no reading"),
        ("type = 'i32', order = 'CDAB', invalid = [0x80000000]", &[0, 0x8000], "no reading"),
        ("type = 'f32', invalid = [-9999]", &[0xC61C, 0x3C00], "no reading"),
        ("type = 'f32'", &[0x7FC0, 0], "not a finite number"),
        ("type = 'bcd16'", &[0x12A4], "not a BCD number"),
        ("enum = { 1 = 'on' }", &[7], "unknown code 7"),
        ("type = 'ipv4', length = 4", &[192, 168, 256, 5], "not an IPv4 address"),
        ("type = 'string', length = 1", &[0xFFFE], "not ASCII or UTF-8 text"),
        (BCD_TIME, &[0, 0, 0], "not recorded"),
        (BCD_TIME, &[0x2602, 0x3000, 0], "not a valid date or time"),
        ("array = 2, invalid = [9]", &[1, 9], "no reading"),
    ];
    for &(keys, words, fault) in cases {
        assert_eq!(decoded(keys, words), format!("bad: {fault}"), "{keys}");
    }
}

#[test]
fn a_value_that_does_not_fit_exactly_is_not_rounded() {
    let cases = [
        ("scale = 0.1", "230.15"),
        ("scale = 1", "65536"),
        ("scale = 1", "-1"),
        ("type = 'i16'", "32768"),
        ("type = 'f32'", "16777217"),
        ("bits = [0, 13], exponent_bits = [14, 15]", "16385"),
        ("type = 'u32', fraction = 0.001", "1.0005"),
        ("special = { 29 = 'off' }, scale = 0.1", "2.9"),
        ("enum = { 1 = 'on' }", "1"),
        ("type = 'string', length = 1", "abc"),
        (BCD_TIME, "2100-01-01T00:00:00"),
        (BCD_TIME, "2026-01-01T00:00:00+03:00"),
        ("type = 'datetime', parts = ['hour', 'minute']", "08:30:15"),
        ("scale = 0.1", "230,1"),
        ("type = 'datetime', parts = ['hour', 'minute']", "08:30+03:00"),
        ("type = 'datetime', parts = ['day', 'month', 'year']", "0026-12-19"),
        (BCD_TIME, "2026-01-01T00:00:60"),
    ];
    for (keys, text) in cases {
        assert!(encoded(keys, text).is_err(), "{keys}: {text}");
    }
    assert_eq!(encoded("scale = 0.1", "230.1 V"), Ok(vec![2301]));
}

#[test]
fn a_unit_never_changes_the_number_that_was_typed() {
    let parsed = |text, unit| codec("scale = 1").parse(text, unit).map(|value| value.to_string());
    let numbers = [
        ("0x1FA", "A", "506"),
        ("0X1fa", "a", "506"),
        ("0x1FA A", "A", "506"),
        ("506A", "A", "506"),
        ("0x1F", "F", "31"),
        ("0x1C", "C", "28"),
        ("0x1dB", "dB", "475"),
        ("0x1FVA", "VA", "31"),
        ("0b11", "1", "3"),
        ("11", "1", "11"),
        ("5e3", "e3", "5000"),
        ("5eV", "eV", "5"),
        ("5E3V", "V", "5000"),
        ("5m3", "m3", "5"),
        ("5 1/min", "1/min", "5"),
    ];
    for (text, unit, number) in numbers {
        assert_eq!(parsed(text, unit).as_deref(), Ok(number), "{text} in {unit}");
    }
    let refused = [
        ("0x1FAh", "Ah"),
        ("0xFFFFFFFFFFFFFFFFA", "A"),
        ("51/min", "1/min"),
        ("110ms", "10ms"),
        ("10.1s", ".1s"),
        ("5mA", "A"),
        ("5 kV", "V"),
        ("5MW", "mW"),
        ("5A", "mA"),
        ("5EV", "V"),
        ("1 000 V", "V"),
        ("1.2.3", ""),
        ("--5", ""),
        (".", ""),
        ("A", "A"),
    ];
    for (text, unit) in refused {
        assert!(parsed(text, unit).is_err(), "{text} in {unit}");
    }
}

#[test]
fn letter_case_counts_where_it_tells_names_apart() {
    let keys = "enum = { 0 = 'mW', 1 = 'MW', 2 = 'kW', 3 = 'kW' }";
    assert_eq!(["mW", "MW", "KW"].map(|text| encoded(keys, text).unwrap()[0]), [0, 1, 2]);
    assert!(encoded(keys, "mw").unwrap_err().contains("may mean mW or MW"));
}

#[test]
fn text_is_right_or_bad() {
    let text = |more, words| decoded(&format!("type = 'string', length = 4, {more}"), words);
    assert_eq!(text("", &[0x534E, 0x31FF, 0xFFFF, 0xFFFF]), "SN1");
    assert_eq!(text("", &[0x2053, 0x4E20, 0x0020, 0xFF00]), "SN");
    assert_eq!(text("", &[0xFFFF; 4]), "");
    assert_eq!(text("encoding = 'utf16'", &[0x416, 0x20, 0xFFFF, 0]), "Ж");
    assert!(text("", &[0x53, 0x4E, 0x31, 0x32]).starts_with("bad: the text goes on"));
    assert!(text("", &[0x534E, 0x0031, 0, 0]).starts_with("bad: the text goes on"));
    assert_eq!(text("terminated = true", &[0x534E, 0x0031, 0, 0]), "SN");
    for spread in &[[0x53, 0x4E, 0x31, 0x32], [0x5300, 0x4E00, 0x3100, 0]] {
        assert!(text("terminated = true", spread).starts_with("bad: the text goes on"));
    }
}

#[test]
fn ranges_masks_and_flags_give_registers_their_meaning() {
    let states = "enum = { default = 'other', '1..5' = 'starting', 3 = 'cranking' }";
    let high_word =
        "type = 'i32', order = 'CDAB', invalid = { mask = 0xFFFF0000, equals = 0x7FFF0000 }";
    let around_zero = "type = 'i16', invalid = [7, { from = -2, to = 2 }]";
    let faults = "bit_names = { 0 = 'hot', 4 = 'cold' }, list = true";
    let cases: &[(&str, &[u16], &str)] = &[
        (states, &[5], "starting"),
        (states, &[3], "cranking"),
        (states, &[6], "other"),
        (high_word, &[0x1234, 0x7FFF], "bad: no reading"),
        (high_word, &[0x7FFF, 0], "32767"),
        (around_zero, &[0xFFFE], "bad: no reading"),
        (around_zero, &[0xFFFD], "-3"),
        (around_zero, &[3], "3"),
        ("type = 'f32', invalid = { from = -100, to = -10 }", &[0xC148, 0], "bad: no reading"),
        (faults, &[0x13], r#"["hot","bit 1","cold"]"#),
        (faults, &[0], "[]"),
        (IEC_TIME, &[0xFF1A, 0xFCD3, 0x885E, 0], "2026-12-19T08:30:00.000"),
        (IEC_TIME, &[26, 0x0C13, 0x089E, 0], "bad: no reading"),
        (IEC_TIME, &[26, 0x0C13, 0x081E, 60_000], "bad: not a valid date or time"),
        ("type = 'u32', epoch = 'unix'", &[0, 0], "bad: not recorded"),
        ("type = 'u64', epoch = 'unix'", &[0xFFFF; 4], "bad: not a valid date or time"),
        ("type = 'u32', encoding = 'mod10000'", &[1, 10_000], "bad: not a number modulo 10000"),
        ("type = 'f16'", &[0x7E00], "bad: not a finite number"),
        ("type = 'f32', decimals = 2", &[0x4049, 0x0FDB], "3.14"),
        ("type = 'f32', decimals = 2", &[0, 1], "0"),
        ("divisor = 3", &[1], "0.333333333333333"),
    ];
    for (keys, words, expected) in cases {
        assert_eq!(decoded(keys, words), *expected, "{keys}");
    }
    assert_eq!(encoded(faults, "cold, hot"), Ok(vec![0x11]));
    assert_eq!(codec(IEC_TIME).mask(), [0x7F, 0x0F1F, 0x1FBF, 0xFFFF]);
    for (keys, text, cause) in [
        (states, "starting", "several codes"),
        (states, "other", "several codes"),
        ("type = 'u32', epoch = 'unix'", "2026-01-01T00:00:00", "with a zone"),
        ("type = 'u32', epoch = 'unix'", "1960-01-01T00:00:00Z", "as far as"),
        ("type = 'u32', epoch = '2000-01-01'", "2026-01-01T00:00:00+02:00", "without a zone"),
        ("type = 'u32', epoch = '2000-01-01'", "2026-01-01T00:00:00.5", "exactly"),
        ("type = 'i16', encoding = 'sign_magnitude'", "-32768", "exactly"),
        ("type = 'f16'", "2049", "exactly"),
        ("type = 'mac'", "00:1A", "12 hex digits"),
        ("type = 'string', length = 1, encoding = 'latin1'", "Ж", "Latin-1"),
    ] {
        assert!(encoded(keys, text).is_err_and(|error| error.contains(cause)), "{keys}: {text}");
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(300))]

    #[test]
    fn integers_decode_as_their_bytes_say_in_every_order(number: i32, order in 0..4usize, places in 0..4u32) {
        let [a, b, c, d] = number.to_be_bytes();
        let (name, bytes) = [("ABCD", [a, b, c, d]), ("CDAB", [c, d, a, b]), ("BADC", [b, a, d, c]), ("DCBA", [d, c, b, a])][order];
        let words = [u16::from_be_bytes([bytes[0], bytes[1]]), u16::from_be_bytes([bytes[2], bytes[3]])];
        let keys = format!("type = 'i32', order = '{name}', scale = 1e-{places}");
        let expected = rust_decimal::Decimal::new(number.into(), places).normalize().to_string();
        prop_assert_eq!(&decoded(&keys, &words), &expected);
        prop_assert_eq!(encoded(&keys, &expected), Ok(words.to_vec()));
    }

    #[test]
    fn a_plain_register_decodes_as_it_would_by_the_general_way(word: u16, signed: bool, swapped: bool, scale in -(1i64 << 40)..1 << 40, shift in 0..40u32, places in 0..28u32) {
        let (kind, order) = (if signed { "i16" } else { "u16" }, if swapped { "BADC" } else { "ABCD" });
        let keys = format!("type = '{kind}', order = '{order}', scale = {}e-{places}", scale >> shift | 1);
        let general = format!("{keys}, invalid = [0x1234]");
        prop_assume!(word != 0x1234 && word != 0x3412);
        prop_assert_eq!(decoded(&keys, &[word]), decoded(&general, &[word]));
    }

    #[test]
    fn whatever_decodes_to_a_value_encodes_back_to_it(case in 0..CASES.len(), words: [u16; 4]) {
        let codec = codec(CASES[case].0);
        let exact = |value: &_| !matches!(codec.kind, crate::profile::Kind::Float) && codec.encode(value).is_ok();
        if let Some(value) = codec.decode(&words[..codec.count() as usize]).ok().filter(exact) {
            prop_assert_eq!(codec.decode(&codec.encode(&value).unwrap()), Ok(value));
        }
    }
}
