//! What a scan has found, as a config.

use std::path::Path;

use serde_json::json;

use super::identify::Model;
use crate::cli::common::{Finished, say, say_json};
use crate::cli::plan::BusPlan;
use crate::config::Config;
use crate::document;
use crate::link::Endpoint;
use crate::model::Unit;

const OUTPUT: &str = "[output.jsonl]
path = \"-\"  # values on standard output; for a service, choose another output";

/// In seconds, for a line that cannot keep the usual one.
const LONGER_INTERVALS: [u16; 8] = [2, 5, 10, 20, 30, 60, 120, 600];
/// The plan is an estimate, so it must leave room.
const HIGHEST_LOAD: f64 = 0.7;

/// One setting of a port, or a bus of the config.
pub(super) struct Searched {
    /// `None` for a bus of the config.
    pub endpoint: Option<Endpoint>,
    /// In the order of their units.
    pub found: Vec<Found>,
}

/// A unit that answered.
pub(super) struct Found {
    pub unit: Unit,
    /// Those that fit it.
    pub models: Vec<Model>,
}

pub(super) fn print_json(searched: &[Searched]) -> Finished {
    let mut entries = Vec::new();
    for Searched { endpoint, found } in searched {
        let line = endpoint.as_ref().and_then(Endpoint::line);
        let (baud, parity) = (line.map(|line| line.baud), line.map(|line| line.parity.name()));
        let framing = endpoint.as_ref().map(|endpoint| endpoint.framing.kind().name());
        let data_bits = line.map(|line| line.data_bits);
        for Found { unit, models } in found {
            let profiles: Vec<_> = models.iter().map(|model| &model.source).collect();
            entries.push(
                json!({ "unit": unit, "baud": baud, "parity": parity, "framing": framing, "data_bits": data_bits, "profiles": profiles }),
            );
        }
    }
    say_json(&entries)
}

pub(super) fn print_config(searched: &[Searched]) {
    let mut settings = searched.iter().filter(|searched| !searched.found.is_empty());
    let Some(first) = settings.next() else { return };
    say(sections(first));
    // One port has one setting, so the others are shown as comments.
    for other in settings {
        say(format!("\n# At another setting of the same port:\n{}", commented(&sections(other))));
    }
    // A bus of the config has the outputs of that config.
    if first.endpoint.is_some() {
        say(format!("\n{OUTPUT}"));
    }
}

fn sections(Searched { endpoint, found }: &Searched) -> String {
    let mut sections = Vec::new();
    for (index, Found { models, .. }) in found.iter().enumerate() {
        if found[..index].iter().all(|earlier| earlier.models != *models) {
            let alike = found.iter().filter(|other| other.models == *models);
            sections.push(devices(&alike.map(|found| found.unit).collect::<Vec<_>>(), models));
        }
    }
    let devices = sections.join("\n\n");
    let Some(endpoint) = endpoint else { return devices };
    let mut bus = format!("[[bus]]\nname = \"scanned\"\n{}", endpoint.config_lines());
    if let Some(seconds) = longer_interval(&format!("{bus}{devices}")) {
        bus += &format!("interval = \"{seconds}s\"  # the bus cannot poll all these each second\n");
    }
    format!("{bus}\n{devices}")
}

/// `None` if the config's one bus can keep the usual interval of a second.
fn longer_interval(config: &str) -> Option<u16> {
    let root = document::parse("", config.as_bytes()).ok()?;
    let config = Config::read(&root, Path::new("scanned.toml"), false).ok()?;
    let needed = BusPlan::of(&config.buses[0], false).load / HIGHEST_LOAD;
    let enough = LONGER_INTERVALS.into_iter().find(|&seconds| f64::from(seconds) >= needed);
    enough.or(LONGER_INTERVALS.last().copied()).filter(|_| needed > 1.0)
}

fn commented(text: &str) -> String {
    text.lines()
        .map(|line| format!("# {line}").trim_end().to_owned())
        .collect::<Vec<_>>()
        .join("\n")
}

fn devices(units: &[Unit], models: &[Model]) -> String {
    let (list, is_one) = (ranges(units), units.len() == 1);
    let section = |name: &str, source: &str| {
        let (name, units) = match is_one {
            true => (format!("{name}-{list}"), format!("unit = {list}")),
            false => (format!("{name}-{{unit}}"), format!("units = \"{list}\"")),
        };
        // A JSON string is a TOML string too.
        format!("[[bus.device]]\nname = {}\nprofile = {}\n{units}", json!(name), json!(source))
    };
    let (remark, source) = match models {
        [model] => return section(&model.name, &model.source),
        [] if is_one => {
            (format!("Unit {list} answers, but no built-in profile fits it."), "my-profile.toml")
        }
        [] => {
            (format!("Units {list} answer, but no built-in profile fits them."), "my-profile.toml")
        }
        [first, ..] => {
            let names: Vec<_> = models.iter().map(|model| model.name.as_str()).collect();
            let noun = if is_one { "Unit" } else { "Units" };
            (format!("{noun} {list} could be {}.", names.join(" or ")), &*first.source)
        }
    };
    commented(&format!("{remark}\n{}", section("unit", source)))
}

/// `1-3,7`, from ascending units.
fn ranges(units: &[Unit]) -> String {
    let range = |run: &[Unit]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    units.chunk_by(|a, b| b.0 - a.0 == 1).map(range).collect::<Vec<_>>().join(",")
}
