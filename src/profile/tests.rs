mod language;

use rust_decimal::Decimal;

use super::*;
use crate::document;
use crate::model::{Block, Table};
use crate::testing::profile;

fn value(profile: &Profile, name: &str, words: &[u16]) -> String {
    let block =
        Block { span: Span::new(Table::Holding, 0, words.len() as u16), words: words.into() };
    let reading = profile.evaluate(profile.find(name).unwrap(), &[block][..]);
    reading.map_or_else(|fault| format!("bad: {fault}"), |value| value.to_string())
}

fn mistake(body: &str) -> String {
    let read = document::parse("mine.toml", format!("name = 'mine'\n{body}").as_bytes())
        .and_then(|root| Profile::read(&root));
    read.unwrap_err().to_string()
}

#[test]
fn every_built_in_profile_loads_under_its_own_name_and_describes_each_point() {
    assert_eq!(builtin_names().count(), 20);
    for name in builtin_names() {
        let profile = builtin(name).unwrap();
        assert_eq!((profile.name.as_str(), profile.hints.len()), (name, 0));
        assert!(profile.catalog.iter().all(|(_, info)| !info.about.description.is_empty()));
    }
}

#[test]
fn formulas_compute_exactly() {
    let cases = [
        ("value * ratio / 10", "3000.3"),
        ("0.1 + 0.2", "0.3"),
        ("2 + 3 * 4 ^ 2 - -1", "51"),
        ("-2 ^ 2", "-4"),
        ("value * 10 ^ -ratio", "10.001"),
        ("if(bit(ratio, 1) AND not ratio > 3, -value, value)", "-10001"),
        ("round(value / 3, 2)", "3333.67"),
        ("max(ratio, min(7, 10 % 6))", "4"),
        ("режим == 'auto'", "true"),
        ("good(broken) or good(ratio)", "true"),
        ("delay(ratio, режим)", "0.36"),
        ("delay(9, режим)", "bad: the profile's table has no such entry"),
        ("value / (ratio - 3)", "bad: division by zero"),
        ("value * broken", "bad: broken is bad"),
        ("value ^ 90", "bad: the formula has no result for these inputs"),
    ];
    for (formula, expected) in cases {
        let profile = profile(&format!(
            r#"point = [
                {{ name = "x", address = 0, formula = "{formula}" }},
                {{ name = "ratio", address = 1 }},
                {{ name = "режим", address = 2, enum = {{ 0 = "auto" }} }},
                {{ name = "broken", address = 2, invalid = [0] }},
            ]
            table.delay = {{ columns = ["manual", "auto"], rows = {{ 3 = [1, 0.36] }} }}"#
        ));
        assert_eq!(value(&profile, "x", &[10001, 3, 0]), expected, "{formula}");
    }
}

#[test]
fn repeats_nest_and_names_resolve_in_the_nearest_block() {
    let profile = profile(
        "point = [{ name = 'gain', address = 0 }, { name = 'step', address = 40, bit = 14, count = 3 }]
        [[block]]
        name = 'rack'
        address = 10
        count = 2
        stride = 10
        valid = 'gain > 0'
        point = [{ name = 'gain', address = 0 }, { name = 'all', formula = 'sum(cell.*.volts)' }]
        [[block.block]]
        name = 'cell'
        address = 1
        count = 2
        first = 3
        every = 2
        stride = 1
        point = [{ name = 'volts', address = 0, formula = 'value * gain + number' }]",
    );
    let mut words = [0; 42];
    (words[0], words[41]) = (1000, 1);
    words[20..23].copy_from_slice(&[2, 10, 20]);
    assert_eq!(value(&profile, "rack.2.cell.5.volts", &words), "45");
    assert_eq!(value(&profile, "rack.2.all", &words), "68");
    assert_eq!(value(&profile, "rack.1.cell.3.volts", &words), "bad: `gain > 0` does not hold");
    assert_eq!(value(&profile, "rack.1.gain", &words), "0");
    assert_eq!(["step.2", "step.3"].map(|name| value(&profile, name, &words)), ["false", "true"]);
}

#[test]
fn of_the_formulas_in_an_invalid_block_only_its_offline_alarm_stays_good() {
    let profile = profile(
        "[[block]]
        name = 'probe'
        valid = 'raw != 65535'
        invalid_reason = 'unplugged'
        point = [
            { name = 'raw', address = 0 },
            { name = 'temperature', formula = 'raw / 10' },
            { name = 'hot_alarm', formula = 'raw > 800' },
            { name = 'offline_alarm', formula = 'raw == 65535' },
        ]",
    );
    let names = ["probe.temperature", "probe.hot_alarm", "probe.offline_alarm"];
    let read = |word| names.map(|name| value(&profile, name, &[word]));
    assert_eq!(read(215), ["21.5", "false", "false"]);
    assert_eq!(read(65535), ["bad: unplugged", "bad: unplugged", "true"]);
}

#[test]
fn stays_valid_decides_whatever_the_name() {
    let profile = profile(
        "[[block]]
        valid = 'raw != 65535'
        invalid_reason = 'unplugged'
        point = [
            { name = 'raw', address = 0 },
            { name = 'unplugged', formula = 'raw == 65535', stays_valid = true },
            { name = 'offline_alarm', formula = 'raw == 65535', stays_valid = false },
        ]",
    );
    let values = ["unplugged", "offline_alarm"].map(|name| value(&profile, name, &[65535]));
    assert_eq!(values, ["true", "bad: unplugged"]);
}

#[test]
fn mistakes_name_their_line_and_cause() {
    let nested = (1..=9)
        .map(|depth| format!("[[{}]]\n", vec!["block"; depth].join(".")))
        .collect::<String>();
    let cases = [
        ("point = [{ name = 'a', adress = 1 }]", "did you mean `address`?"),
        ("point = [{ name = 'a', address = 1, stays_valid = true }]", "computed only from"),
        ("point = [{ name = 'a', address = 1, type = 'dword' }]", "`dword` is not known"),
        ("point = [{ name = 'a', address = 65535, type = 'u32' }]", "past the last one, 65535"),
        ("point = [{ name = 'a', address = 400001 }]", "write address = 0"),
        (
            "point = [{ name = 'a', address = 1 }, { name = 'a', address = 2 }]",
            "two points named `a`",
        ),
        (
            "point = [{ name = 'a', formula = 'b' }, { name = 'b', formula = 'a + 1' }]",
            "a needs b needs a",
        ),
        (
            "point = [{ name = 'ratio', address = 1 }, { name = 'b', formula = 'ration' }]",
            "did you mean `ratio`?",
        ),
        ("point = [{ name = 'a', address = 1, formula = 'value * 0,1' }]", "decimal comma"),
        ("point = [{ name = 'a', address = 1, scale = 0 }]", "scale of 0"),
        ("point = [{ name = 'a', address = 1, bit = 2, scale = 2 }]", "only to numbers"),
        ("point = [{ name = 'a', address = 1, array = 126 }]", "largest read is 125"),
        (
            "point = [{ name = 'a', address = 1, table = 'input', writable = true }]",
            "cannot be written",
        ),
        (
            "point = [{ name = 'a', address = 1, secret = true }, { name = 'b', address = 1 }]",
            "would read a password",
        ),
        (
            "point = [{ name = 'a', address = 1, secret = true }, { name = 'b', formula = 'a' }]",
            "never read",
        ),
        ("device.scattered_read = { function = 0x10 }", "a vendor's function"),
        (
            "block = [{ count = 999, stride = 1, block = [{ count = 999, stride = 1 }] }]",
            "the limit is 250000",
        ),
        (&nested, "nest 8 deep"),
        (
            "block = [{ address = 9, point = [{ name = 'a', address = 1, bit = 0, write_coil = 0 }] }]",
            "`coil_address` is missing",
        ),
    ];
    for (body, expected) in cases {
        let error = mistake(body);
        assert!(error.contains(expected) && error.contains("mine.toml:"), "{error}");
    }
}

#[test]
fn a_register_number_from_a_manual_gets_a_hint() {
    let hints = profile("point = [{ name = 'a', address = 40001 }]").hints;
    assert!(hints[0].to_string().contains("write address = 0"));
    assert!(profile("point = [{ name = 'a', address = 0x9C41 }]").hints.is_empty());
}

#[test]
fn a_correction_reaches_only_the_points_named() {
    let mut profile =
        profile("point = [{ name = 'v', address = 0, count = 2, scale = 0.1, unit = 'V' }]");
    let correction =
        Correction { scale: Some(Decimal::TEN), unit: Some("mV"), confirm_within: None };
    profile.correct(&[PointId(1)], correction);
    assert_eq!(["v.1", "v.2"].map(|name| value(&profile, name, &[5, 5])), ["0.5", "50"]);
    assert_eq!([0, 1].map(|id| profile.catalog[PointId(id)].about.unit.as_str()), ["V", "mV"]);
}

#[test]
fn the_wait_for_a_write_is_the_points_the_blocks_the_devices_or_two_seconds() {
    let waits = |device: &str| {
        let profile = profile(&format!(
            "{device}
            point = [{{ name = 'a', address = 0 }}]
            [[block]]
            defaults.confirm_within = '7s'
            point = [{{ name = 'b', address = 1 }}, {{ name = 'c', address = 2, confirm_within = '9s' }}]"
        ));
        profile.ids().map(|id| profile.confirm_within(id).as_secs()).collect::<Vec<_>>()
    };
    assert_eq!(waits(""), [2, 7, 9]);
    assert_eq!(waits("device.confirm_within = '5s'"), [5, 7, 9]);
    assert!(mistake("device.confirm_within = '61s'").contains("60s at most"));
}

#[test]
fn the_built_in_profiles_have_headlines_and_mark_settings_but_no_clock_or_step() {
    for name in builtin_names() {
        let catalog = builtin(name).unwrap().catalog;
        assert_eq!(catalog.iter().filter(|(_, info)| info.about.headline.is_some()).count(), 4);
    }
    for (name, point, is_marked) in [
        ("breaker-2h", "closed", true),
        ("breaker-2h", "long_delay_current", true),
        ("breaker-2h", "clock", false),
        ("harmonic-meter", "ct_ratio", true),
        ("harmonic-meter", "tariff_period.1.start", true),
        ("kr-102", "mode", true),
        ("kr-102", "step.1", false),
        ("ontek-grid", "ups.2.supply", true),
    ] {
        let catalog = builtin(name).unwrap().catalog;
        assert_eq!(catalog[catalog.find(point).unwrap()].about.log_changes, is_marked, "{point}");
    }
}
