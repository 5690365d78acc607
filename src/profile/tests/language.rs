//! Numbering, defaults by type, formulas over phases and repeats, and `extends`.

use super::{mistake, value};
use crate::model::{Span, Table};
use crate::profile::{Profile, builtin};
use crate::testing::profile;

fn span(profile: &Profile, name: &str) -> Span {
    profile.point(profile.find(name).unwrap()).span.unwrap()
}

#[test]
fn addresses_are_written_as_the_manual_prints_them() {
    let numbered = profile(
        "base = 40001
        reserved = [{ from = 40002, to = 40003 }]
        point = [
          { name = 'a', address = 40001, bit = 0, write_coil = 7 },
          { name = 'b', address = 30011 },
          { name = 'c', address = 10001 },
          { name = 'd', address = 465536 },
        ]
        block = [{ address = 30101, point = [{ name = 'e', address = 2 }] }]",
    );
    let expected = [
        (Table::Holding, 0),
        (Table::Input, 10),
        (Table::Discrete, 0),
        (Table::Holding, 65535),
        (Table::Input, 102),
    ];
    assert_eq!(
        ["a", "b", "c", "d", "e"].map(|name| span(&numbered, name)),
        expected.map(|(table, start)| Span::new(table, start, 1))
    );
    assert_eq!(numbered.points[0].links.as_ref().unwrap().write_coil, Some(6));
    assert!(numbered.readable.covers(Span::new(Table::Holding, 0, 3)) && numbered.hints.is_empty());
    for (base, start) in [(0, 40_070), (1, 40_069)] {
        let plain = profile(&format!("base = {base}\npoint = [{{ name = 'a', address = 40070 }}]"));
        assert_eq!((span(&plain, "a").start, plain.hints.len()), (start, 0));
    }
}

#[test]
fn invalid_by_type_reaches_only_whole_numbers_of_that_type() {
    let profile = profile(
        "defaults.invalid = { uint16 = 0xFFFF, i16 = [0x8000] }
        point = [
          { name = 'unsigned', address = 0 },
          { name = 'signed', address = 0, type = 'i16' },
          { name = 'flag', address = 0, bit = 1 },
          { name = 'byte', address = 0, byte = 'low' },
          { name = 'own', address = 0, invalid = 5 },
          { name = 'computed', formula = 'signed * 2' },
        ]",
    );
    let names = ["unsigned", "signed", "flag", "byte", "own", "computed"];
    assert_eq!(
        names.map(|name| value(&profile, name, &[0xFFFF])),
        ["bad: no reading", "-1", "true", "255", "65535", "-2"]
    );
}

#[test]
fn formulas_have_functions_bit_operators_and_phases() {
    for (formula, expected) in [
        ("abs(abs - min)", "5"),
        ("sqrt(min * 0.01)", "0.3"),
        ("sqrt(0)", "0"),
        ("sqrt(-abs)", "bad: the square root of a negative number"),
        ("floor(-abs / 3)", "-2"),
        ("min & 3 == 1", "true"),
        ("1 << abs | min >> 1 xor 5", "17"),
        ("min(i_l*) + max(i_l*) * 10 + sum(i_l*) * 100", "1172"),
        ("min(abs*min, 99)", "36"),
        ("twice_l2", "14"),
    ] {
        let profile = profile(&format!(
            "point = [
              {{ name = 'abs', address = 0 }}, {{ name = 'min', address = 1 }},
              {{ name = 'i', address = 2, phases = true }},
              {{ name = 'twice', phases = true, formula = '2 * i_l#' }},
              {{ name = 'x', formula = '{formula}' }},
            ]"
        ));
        assert_eq!(value(&profile, "x", &[4, 9, 2, 7, 2]), expected, "{formula}");
    }
}

#[test]
fn a_scale_factor_comes_in_the_same_request_and_must_be_plausible() {
    let profile = profile(
        "point = [
          { name = 'power', address = 0, scale = 0.001, scale_factor = 'sf' },
          { name = 'sf', address = 1, type = 'i16', invalid = 0x8000 },
        ]",
    );
    assert_eq!(profile.points[0].request_span(), Some(Span::new(Table::Holding, 0, 2)));
    assert_eq!(
        [0xFFFF, 2, 0x8000, 11].map(|factor| value(&profile, "power", &[1234, factor])),
        ["0.1234", "123.4", "bad: sf is bad", "bad: its scale factor is not from -10 to 10"]
    );
}

#[test]
fn a_profile_extends_a_built_in_one() {
    let plain = builtin("reactive-compensator").unwrap();
    let changed = profile(
        "extends = 'reactive-compensator'
        remove = 'undervoltage_limit'
        rests_on = { sources = ['a', 'b'], capture = 'c' }
        device.pause = '20ms'
        point = [{ name = 'frequency', scale = 7 }, { name = 'extra', address = 900 }]",
    );
    let frequency = changed.find("frequency").unwrap();
    assert_eq!(changed.point(frequency).row.codec.scale, 7.into());
    assert_eq!(span(&changed, "frequency"), span(&plain, "frequency"));
    assert_eq!(changed.catalog[frequency].about.unit, "Hz");
    assert!(changed.find("undervoltage_limit").is_err() && changed.find("extra").is_ok());
    assert_eq!(changed.points.len(), plain.points.len());
    assert_eq!(changed.limits.functions, plain.limits.functions);
    assert_eq!(changed.limits.pause.as_millis(), 20);
    assert_eq!(changed.rests_on.to_string(), "two public sources (a, b); a real capture (c)");
}

#[test]
fn mistakes_come_with_the_right_hint() {
    let row = |keys| format!("point = [{{ name = 'a', address = 1, {keys} }}]");
    let cases = [
        (row("function = 4"), "write `table`"),
        (row("multiplier = 4"), "write `scale`"),
        (row("swap_words = true"), "CDAB"),
        (row("divisor = 0"), "divided"),
        (row("enum = { '5..1' = 'x' }"), "ends before it begins"),
        (row("invalid = { mask = 1, equals = 2 }"), "outside `mask`"),
        (row("invalid = { u61 = 1 }"), "`u61` is not known"),
        (row("encoding = 'sign_magnitude'"), "signed type"),
        (row("epoch = 'then'"), "no moment"),
        (row("decimals = 1, writable = true"), "cannot be written"),
        (row("type = 'datetime', parts = ['hour:0-8/minute:8-15']"), "shares bits"),
        (row("formula = 'value && 1'"), "`and` and `or`"),
        (format!("base = 40001\n{}", row("table = 'input'")), "its number says \"coil\""),
        ("base = 1\npoint = [{ name = 'a', address = 0 }]".into(), "from 1 to 65536"),
        ("base = 40000".into(), "0, 1, 40001 or 400001"),
        ("extends = 'kr-103'".into(), "did you mean `kr-102`?"),
        ("extends = 'kr-102'\nremove = 'nothing'".into(), "no `nothing` to remove"),
        (
            "device.align_reads = 2\npoint = [{ name = 'a', address = 0 }, { name = 'b', address = 1, secret = true }]".into(),
            "must be left out",
        ),
    ];
    for (body, expected) in cases {
        let error = mistake(&body);
        assert!(error.contains(expected) && error.contains("mine.toml:"), "{error}");
    }
}
