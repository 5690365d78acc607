//! `pollgate import FILE`.
#![cfg(test)]

use std::process::Command;

struct Outcome {
    status: Option<i32>,
    printed: String,
    told: String,
}

fn pollgate(arguments: &[&str]) -> Outcome {
    let output = Command::new(env!("CARGO_BIN_EXE_pollgate"))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/import"))
        .args(arguments)
        .output()
        .unwrap();
    Outcome {
        status: output.status.code(),
        printed: String::from_utf8(output.stdout).unwrap(),
        told: String::from_utf8(output.stderr).unwrap(),
    }
}

#[test]
fn a_list_becomes_a_profile_that_loads() {
    let imported = pollgate(&["import", "meter.csv", "--base", "1"]);
    assert_eq!(imported.status, Some(0), "{}", imported.told);
    assert_eq!(imported.printed, include_str!("meter.toml"));
    assert!(
        imported.told.ends_with("5 points imported, 0 marked assumed; 1 row left as comments\n")
    );
    let listed = pollgate(&["profiles", "meter.toml"]);
    assert_eq!((listed.status, listed.told.as_str()), (Some(0), ""));
}

#[test]
fn a_workbook_gives_the_same_points() {
    let points = |profile: &str| profile.split_once("point = [").unwrap().1.to_owned();
    let meter = pollgate(&["import", "meter.xlsx", "--base", "1", "--sheet", "meter"]);
    assert_eq!(points(&meter.printed), points(include_str!("meter.toml")));
    let relay = pollgate(&["import", "meter.xlsx", "--base", "1", "--sheet", "3"]);
    assert!(
        relay
            .printed
            .contains(r#"address = 0, name = "closed", table = "coil", description = "Closed" }"#)
    );
}

#[test]
fn a_refusal_prints_no_profile_and_names_the_cause() {
    for (file, cause) in
        [("meter.csv", "--base"), ("meter.xlsx", "--sheet"), ("none.csv", "cannot read")]
    {
        let refused = pollgate(&["import", file]);
        assert_eq!((refused.status, refused.printed.as_str()), (Some(2), ""));
        assert!(refused.told.contains(cause), "{}", refused.told);
    }
}
