//! What a scan has found, as config to paste.

use serde_json::json;

use crate::cli::common::{Finished, say, say_json};
use crate::link::Endpoint;
use crate::model::Unit;

/// A unit that answered.
pub(super) struct Found {
    /// `None` on a bus of the config.
    pub endpoint: Option<Endpoint>,
    pub unit: Unit,
    /// Those that fit it.
    pub profiles: Vec<String>,
}

pub(super) fn print(found: &[Found], as_json: bool) -> Finished {
    if as_json {
        let entry = |found: &Found| {
            let line = found.endpoint.as_ref().and_then(Endpoint::line);
            let parity = line.map(|line| line.parity.name());
            json!({ "unit": found.unit, "baud": line.map(|line| line.baud), "parity": parity, "profiles": found.profiles })
        };
        return say_json(&found.iter().map(entry).collect::<Vec<_>>());
    }
    // One port has one setting, so the others are shown as comments.
    for (index, group) in found.chunk_by(|a, b| a.endpoint == b.endpoint).enumerate() {
        let mut sections: Vec<_> = group[0].endpoint.iter().map(bus).collect();
        sections.extend(group.iter().map(device));
        let text = sections.join("\n\n");
        say(if index == 0 {
            text
        } else {
            format!("\n# At another setting of the same port:\n{}", commented(&text))
        });
    }
    Ok(())
}

fn commented(text: &str) -> String {
    text.lines()
        .map(|line| format!("# {line}").trim_end().to_owned())
        .collect::<Vec<_>>()
        .join("\n")
}

fn bus(endpoint: &Endpoint) -> String {
    format!("[[bus]]\nname = \"scanned\"\n{}", endpoint.config_lines().trim_end())
}

fn device(Found { unit, profiles, .. }: &Found) -> String {
    let section = |name: &str, profile: &str| {
        format!("[[bus.device]]\nname = \"{name}-{unit}\"\nprofile = \"{profile}\"\nunit = {unit}")
    };
    match profiles.as_slice() {
        [profile] => section(profile, profile),
        [] => commented(&format!(
            "Unit {unit} answers, but no built-in profile fits it.\n{}",
            section("unit", "my-profile.toml")
        )),
        several => commented(&format!(
            "Unit {unit} could be {}.\n{}",
            several.join(" or "),
            section("unit", &several[0])
        )),
    }
}
