use crate::model::{Block, Span, Table};
use crate::testing::profile;

const POINTS: &str = "
    { name = 'temp', address = 0 },
    { name = 'mode', address = 1, enum = { 0 = 'local', 1 = 'remote' } },
    { name = 'delay', address = 1, special = { 0 = 'off' } },
    { name = 'baud', address = 1, enum = { 0 = 9600, 1 = 19200 } },
    { name = 'closed', address = 1, bit = 0 },
    { name = 'broken', address = 1, invalid = [0] },
    { name = 'wave', address = 0, array = 2 },
    { name = 'host', address = 0, type = 'ipv4' },
    { name = 'state', formula = \"if(closed, 'on', mode)\" },";

/// The formula's result with `temp` as given and all else 0, and the warnings at load.
fn outcome(formula: &str, temp: u16) -> (String, String) {
    let profile = profile(&format!("point = [{POINTS} {{ name = 'x', formula = \"{formula}\" }}]"));
    let block = Block { span: Span::new(Table::Holding, 0, 2), words: vec![temp, 0] };
    let result = profile.evaluate(profile.find("x").unwrap(), &[block][..]);
    let warnings = profile.hints.iter().map(|hint| hint.one_line()).collect();
    (result.map_or("bad".into(), |value| value.to_string()), warnings)
}

#[test]
fn a_chain_holds_if_each_pair_does() {
    let cases = [
        ("0 < temp < 50", 900, "false"),
        ("0 < temp < 50", 0, "false"),
        ("0 < temp < 50", 20, "true"),
        ("50 > temp >= 20", 20, "true"),
        ("0 <= temp - 1 < 2 * 10 <= temp", 20, "true"),
        ("not 0 < temp < 50", 900, "true"),
        ("0 < temp < 50 or 800 < temp < 850", 900, "false"),
        ("if(0 < temp < 50, 1, 2)", 900, "2"),
        ("(0 < temp) < 50", 900, "true"),
        ("temp > 5 == true", 900, "true"),
        ("0 < temp < 50 == false", 900, "true"),
        ("50 < temp < broken", 20, "bad"),
    ];
    for (formula, temp, expected) in cases {
        assert_eq!(outcome(formula, temp), (expected.into(), String::new()), "{formula}");
    }
    let (result, warning) = outcome("20 == temp == 20", 20);
    assert!(result == "true" && warning.contains("each value with the next"), "{warning}");
}

#[test]
fn a_comparison_that_can_never_be_equal_is_a_warning_and_bad() {
    let cases = [
        ("mode != 'Local'", "did you mean `local`?"),
        ("mode == 'Local'", "`mode` never equals 'Local'"),
        ("'remot' != mode", "did you mean `remote`?"),
        ("not mode == 'Local'", "did you mean `local`?"),
        ("temp > 0 or mode != 'Local'", "did you mean `local`?"),
        ("mode != 0", "the choices are local, remote"),
        ("mode != temp", "`mode` never equals `temp`"),
        ("temp != '20'", "only names are written in quotes"),
        ("baud != '9600'", "only names are written in quotes"),
        ("baud != 0", "the choices are 9600, 19200"),
        ("delay != 'Off'", "did you mean `off`?"),
        ("closed != 'on'", "the choices are false, true"),
        ("closed != 2", "the choices are false, true"),
        ("wave != 0", "`wave` never equals 0"),
        ("host != '0.0.0'", "exactly as `pollgate read` shows it"),
        ("state != 'On'", "did you mean `on`?"),
        ("temp + 1 != 'off'", "a computed value never equals 'off'"),
    ];
    for (formula, expected) in cases {
        let (result, warning) = outcome(formula, 20);
        assert!(result == "bad" && warning.contains(expected), "{formula}: {result}, {warning}");
    }
}

#[test]
fn a_comparison_that_can_go_either_way_gets_no_warning() {
    let cases = [
        ("mode != 'local'", "false"),
        ("delay == 'off'", "true"),
        ("delay != 5", "true"),
        ("baud == 9600", "true"),
        ("closed == 0", "true"),
        ("host == '0.20.0.0'", "true"),
        ("state == 'local' and state == mode", "true"),
        ("delay < 5", "bad"),
        ("not mode", "bad"),
        ("not broken == 1", "bad"),
        ("broken != 1 or true", "bad"),
    ];
    for (formula, expected) in cases {
        assert_eq!(outcome(formula, 20), (expected.into(), String::new()), "{formula}");
    }
}

#[test]
fn every_place_that_takes_a_formula_is_checked_and_repeats_warn_once() {
    let profile = profile(
        r#"device.identify = "mode != 'A'"
        point = [{ name = 'mode', address = 0, enum = { 0 = 'local' } }]
        command = [{ name = 'go', steps = [
            { check = "mode != 'B'" },
            { write = 'mode', value = 'local' },
            { wait = "mode != 'C'", within = '1s' },
        ] }]
        [[block]]
        count = 3
        stride = 1
        present = "mode != 'D'"
        valid = "mode != 'E'"
        point = [{ name = 'x', address = 1, requires = "mode != 'F'", formula = "value != 'G'" }]"#,
    );
    let mut names: Vec<_> =
        profile.hints.iter().filter_map(|hint| hint.message().split('\'').nth(1)).collect();
    names.sort_unstable();
    assert_eq!(names, ["A", "B", "C", "D", "E", "F", "G"]);
}
