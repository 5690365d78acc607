//! `pollgate check`

use std::collections::BTreeMap;

use serde::Serialize;

use super::common::{ConfigArg, Finished, JsonArg, say, say_json, tell};
use super::plan::BusPlan;
use crate::bus::DeviceConfig;
use crate::config::Config;
use crate::document::Mistake;
use crate::model::{counted, printable, some_names};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    json: JsonArg,
}

/// One reason, with the devices that it concerns, and their points, commands and events.
#[derive(Serialize)]
struct Assumption {
    devices: Vec<String>,
    reason: String,
    names: Vec<String>,
}

pub(super) fn run(args: &Args) -> Finished {
    let config = Config::load(&args.config.path)?;
    config.check_credentials()?;
    let plans: Vec<_> = config.buses.iter().map(|bus| BusPlan::of(bus, false)).collect();
    let overloads = plans.iter().filter_map(BusPlan::warning).map(Mistake::new);
    let wide_patterns = config.devices().flat_map(|device| &device.permissions.wide_patterns);
    let mut warnings: Vec<_> = config.hints.iter().chain(wide_patterns).cloned().collect();
    // The units of one section have the same ones.
    Mistake::drop_repeats(&mut warnings);
    warnings.extend(overloads.chain(publishes_nothing(&config)));
    let assumed = assumptions(&config);
    if args.json.wanted {
        let warnings: Vec<_> = warnings.iter().map(Mistake::one_line).collect();
        return say_json(
            &serde_json::json!({ "ok": true, "warnings": warnings, "assumed": assumed }),
        );
    }
    for (bus, plan) in config.buses.iter().zip(&plans) {
        say(printable(&plan.summary()));
        for device in &bus.devices {
            let points = counted(device.poll_list.polled.len(), "point");
            let slots = if device
                .poll_list
                .polled
                .iter()
                .any(|&id| device.profile.point(id).scope.is_some())
            {
                " if all is fitted"
            } else {
                ""
            };
            say(printable(&format!(
                "  {}: unit {}, {}, {points}{slots}",
                device.name, device.peer.unit, device.profile.name
            )));
        }
    }
    for group in assumed.chunk_by(|a, b| a.devices == b.devices) {
        say(format!(
            "\nassumed for {}:",
            printable(&some_names(group[0].devices.iter().map(String::as_str)))
        ));
        for Assumption { reason, names, .. } in group {
            let subject = match names.is_empty() {
                true => "the whole profile".into(),
                false => some_names(names.iter().map(String::as_str)),
            };
            say(printable(&format!("  {subject}: {reason}")));
        }
    }
    warnings.iter().for_each(|warning| tell(format!("\n{}", warning.as_warning())));
    let remark = if warnings.is_empty() {
        String::new()
    } else {
        format!(", with {}", counted(warnings.len(), "warning"))
    };
    say(format!("\nthe config is ok{remark}"));
    Ok(())
}

fn publishes_nothing(config: &Config) -> Option<Mistake> {
    if config.outputs.is_empty() {
        return Some(Mistake::new("this config publishes nothing, since it has no output").help(
            "add one, such as [output.history], or [output.jsonl] with path = \"-\" to see values in the terminal",
        ));
    }
    let polls_nothing = config.devices().all(|device| device.poll_list.polled.is_empty());
    polls_nothing.then(|| {
        Mistake::new("this config publishes nothing, since no point is polled")
            .help("it needs a device with a group whose `pace` is not \"demand\"")
    })
}

fn assumptions(config: &Config) -> Vec<Assumption> {
    let mut found: BTreeMap<(&str, &str, Vec<String>), Vec<String>> = BTreeMap::new();
    for device in config.devices() {
        for (reason, names) in assumed_of(device) {
            found
                .entry((&device.profile.name, reason, names))
                .or_default()
                .push(device.name.clone());
        }
    }
    found
        .into_iter()
        .map(|((_, reason, names), devices)| Assumption { devices, reason: reason.into(), names })
        .collect()
}

/// For each reason, the names that it concerns, with `*` for the numbers of repeats.
fn assumed_of(device: &DeviceConfig) -> BTreeMap<&str, Vec<String>> {
    let profile = &device.profile;
    let points = device
        .poll_list
        .chosen
        .iter()
        .map(|&id| &profile.catalog[id])
        .map(|info| (&*info.name, &info.about.assumed));
    let commands = profile
        .commands
        .iter()
        .filter(|command| device.permissions.check_name(&command.name, command.guarded).is_ok());
    let events = profile.events.iter().map(|event| (event.name.as_str(), &event.assumed));
    let mut reasons: BTreeMap<&str, Vec<String>> = BTreeMap::new();
    reasons.extend(profile.assumed.iter().map(|reason| (reason.as_str(), Vec::new())));
    for (name, reason) in points
        .chain(commands.map(|command| (command.name.as_str(), &command.assumed)))
        .chain(events)
    {
        let Some(reason) = reason else { continue };
        let (names, family) = (reasons.entry(reason).or_default(), super::profiles::family(name));
        if !names.contains(&family) {
            names.push(family);
        }
    }
    reasons
}
