//! The files in config/, and what the package is made of.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;
use wildmatch::WildMatch;

use crate::support::{Output, Site, pollgate};

const UNIT: &str = include_str!("../../config/pollgate.service");
const INSTALLED: &str = include_str!("../../config/pollgate.toml");

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The files that a path with `*` in its last part names, of which there must be some.
fn matching(pattern: &Path) -> Vec<PathBuf> {
    let name = WildMatch::new(pattern.file_name().unwrap().to_str().unwrap());
    let entries = fs::read_dir(pattern.parent().unwrap()).unwrap().map(Result::unwrap);
    let found = entries.filter(|entry| name.matches(entry.file_name().to_str().unwrap()));
    let found: Vec<_> = found.map(|entry| entry.path()).collect();
    assert!(!found.is_empty(), "nothing is {}", pattern.display());
    found
}

#[track_caller]
fn assert_checks_cleanly(config: &Path) {
    let output = Output::of(pollgate().args(["check", "--json", "-c"]).arg(config)).expect(0, &[]);
    assert_eq!(output.json()["warnings"], json!([]), "{}", config.display());
}

#[test]
fn every_example_is_a_clean_config_or_profile() {
    assert_checks_cleanly(&source("config/pollgate.toml"));
    for example in matching(&source("config/examples/*")) {
        if fs::read_to_string(&example).unwrap().contains("\n[[bus]]") {
            assert_checks_cleanly(&example);
        } else {
            let listing = Output::of(pollgate().arg("profiles").arg(&example));
            assert_eq!(listing.expect(0, &["POINT"]).stderr, "");
        }
    }
}

#[test]
fn the_settings_that_are_commented_out_work_too() {
    let is_setting = |line: &&str| {
        line.starts_with('[') || line.split(' ').nth(1) == Some("=") && !line.starts_with("tcp")
    };
    let lines =
        INSTALLED.lines().map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line));
    let config = lines.collect::<Vec<_>>().join("\n");
    assert!(config.contains("\n[output.mqtt]\nurl") && config.contains("\nwritable"));
    assert_checks_cleanly(&Site::new(&config).path("pollgate.toml"));
}

#[test]
fn the_installed_config_reaches_nothing_and_allows_no_write() {
    let config: toml::Table = INSTALLED.parse().unwrap();
    assert_eq!(config.keys().collect::<Vec<_>>(), ["bus", "output"]);
    assert_eq!(config["output"].as_table().unwrap().keys().collect::<Vec<_>>(), ["history"]);
    for bus in config["bus"].as_array().unwrap() {
        assert_eq!(bus["serial"].as_str(), Some("/dev/serial/by-id/YOUR-ADAPTER"));
        assert!(bus["device"].as_array().unwrap().iter().all(|it| it.get("writable").is_none()));
    }
}

#[test]
fn every_file_that_the_package_lists_is_there_or_generated() {
    let generated = tempfile::tempdir().unwrap();
    Output::of(pollgate().arg("generate").arg(generated.path())).expect(0, &[]);
    let manifest: toml::Table = include_str!("../../Cargo.toml").parse().unwrap();
    let assets = manifest["package"]["metadata"]["deb"]["assets"].as_array().unwrap();
    // The build script compresses the man pages.
    let paths = assets.iter().map(|asset| asset[0].as_str().unwrap().trim_end_matches(".gz"));
    let locate = |path: &str| match path.strip_prefix("target/release/") {
        Some("pollgate") => env!("CARGO_BIN_EXE_pollgate").into(),
        Some(built) => generated.path().join(built.strip_prefix("generated/").unwrap()),
        None => source(path),
    };
    let packaged: Vec<_> = paths.flat_map(|path| matching(&locate(path))).collect();
    for file in matching(&generated.path().join("*")) {
        assert!(packaged.contains(&file), "{} is not packaged", file.display());
    }
    assert!(fs::read_to_string(generated.path().join("pollgate-scan.1")).unwrap().contains("baud"));
}

/// Runs `systemd-analyze` on the unit, with the binary where cargo built it.
fn analyze(args: &[&str]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    let unit = folder.path().join("pollgate.service");
    fs::write(&unit, UNIT.replace("/usr/bin/pollgate", env!("CARGO_BIN_EXE_pollgate"))).unwrap();
    Output::of(Command::new("systemd-analyze").args(args).arg(unit))
}

#[test]
#[ignore = "needs systemd-analyze: run tests/run.sh"]
fn systemd_finds_nothing_wrong_with_the_unit() {
    // An unknown key is only a warning, and other units of the machine may have their own.
    let output = analyze(&["verify", "--man=no"]).expect(0, &[]);
    assert!(!output.stderr.contains("pollgate"), "{}", output.stderr);
}

#[test]
#[ignore = "needs systemd-analyze: run tests/run.sh"]
fn the_sandbox_scores_2_or_lower() {
    analyze(&["security", "--offline=true", "--threshold=20"]).expect(0, &["exposure level"]);
}
