//! Follows docs/new-device.md against a mock meter: it saves the page's files, runs its commands,
//! and looks for each line of output that the page shows.
#![cfg(test)]

mod support;

use std::fs::OpenOptions;
use std::io::Write;
use std::path::Path;

use support::{Device, Output, Wire, pollgate};

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

/// `session` is a command after `$ pollgate`, and then its output.
fn run(session: &str, folder: &Path) {
    let (line, shown) = session.strip_prefix("$ pollgate ").unwrap().split_once('\n').unwrap();
    let (arguments, file) = line.split_once(" > ").unwrap_or((line, ""));
    let code = i32::from(shown.contains("error:"));
    let output =
        Output::of(pollgate().args(words(arguments)).current_dir(folder)).expect(code, &[]);
    if !file.is_empty() {
        std::fs::write(folder.join(file), &output.stdout).unwrap();
    }
    let printed = output.stdout + &output.stderr;
    println!("$ {line}\n{printed}");
    for line in shown.lines().filter(|line| !matches!(*line, "..." | "")) {
        assert!(printed.lines().any(|printed| words(printed) == words(line)), "no `{line}`");
    }
}

#[test]
fn the_page_leads_from_an_unknown_meter_to_a_verified_profile() {
    let meter = Device::default().with(0, &[2301, 0, 8700, 0, 1982, 990, 4998]);
    let (wire, folder) = (Wire::serial([(7, meter)]), tempfile::tempdir().unwrap());
    let page = include_str!("../docs/new-device.md").replace("/dev/ttyUSB0", &wire.address());
    let mut commands = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        let (label, text) = block.split_once('\n').unwrap();
        if let Some((_, name)) = label.split_once(' ') {
            let file = OpenOptions::new().create(true).append(true).open(folder.path().join(name));
            file.unwrap().write_all(text.as_bytes()).unwrap();
        } else {
            run(text, folder.path());
            commands.push(words(text)[2]);
        }
    }
    assert_eq!(commands, ["scan", "probe", "import", "read", "verify", "verify"]);
    assert!(wire.device(7, |meter| meter.write_requests().is_empty()));
}
