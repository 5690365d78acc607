use serde_json::Value;

use crate::support::{Output, pollgate};

fn profiles(args: &[&str]) -> Output {
    Output::of(pollgate().arg("profiles").args(args))
}

fn texts(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|text| text.as_str().unwrap()).collect()
}

#[test]
fn each_profile_says_what_it_rests_on_and_the_manual_credits_it() {
    let manual = include_str!("../../docs/catalogue.md");
    let listed = profiles(&["--json"]).json();
    assert_eq!(listed.as_array().unwrap().len(), 20);
    for profile in listed.as_array().unwrap() {
        let (name, rests_on) = (profile["name"].as_str().unwrap(), &profile["rests_on"]);
        let row = manual.lines().find(|line| line.starts_with(&format!("| `{name}` |"))).unwrap();
        let sources = texts(&rests_on["sources"]);
        assert!(sources.len() >= 2 || !texts(&rests_on["manual"]).is_empty(), "{name}");
        assert!(sources.iter().all(|source| row.contains(source)), "{row}");
        assert_eq!(row.contains("real capture"), !texts(&rests_on["capture"]).is_empty(), "{row}");
    }
    profiles(&[]).expect(0, &["RESTS ON", "a manual", "2 public sources, a real capture"]);
    profiles(&["abb-b2x"]).expect(0, &["rests on: ", "volkszaehler/mbmd"]);
}

#[test]
fn a_profile_without_a_manual_only_reads_and_loads_with_no_warning() {
    let listed = profiles(&["--json"]).json();
    let mut listed = listed.as_array().unwrap().clone();
    listed.retain(|profile| texts(&profile["rests_on"]["manual"]).is_empty());
    assert_eq!(listed.len(), 15);
    for profile in listed {
        let output = profiles(&[profile["name"].as_str().unwrap(), "--json"]).expect(0, &[]);
        assert_eq!(output.stderr, "");
        let described = output.json();
        assert!(described["commands"].as_array().unwrap().is_empty());
        for point in described["points"].as_array().unwrap() {
            assert_eq!(point["access"], "read", "{point}");
            let unit = point["unit"].as_str().unwrap();
            assert!(!["W", "var", "VA", "Wh", "varh", "VAh"].contains(&unit), "{point}");
        }
    }
}
