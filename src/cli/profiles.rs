//! `pollgate profiles`

use std::collections::HashMap;
use std::path::Path;

use serde_json::json;

use super::common::{Finished, JsonArg, say, say_json, tell};
use super::table::Table;
use crate::config::load_profile;
use crate::document::Parsed;
use crate::model::{PointId, counted, printable};
use crate::profile::{Profile, builtin, builtin_names, builtin_text};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A built-in profile, or a path
    name: Option<String>,
    /// Only the points that match these patterns, with every repeat on a line of its own
    #[arg(value_name = "POINT")]
    points: Vec<String>,
    /// Print a built-in profile's file, to copy and change
    #[arg(long, requires = "name", conflicts_with_all = ["points", "json"])]
    source: bool,
    #[command(flatten)]
    json: JsonArg,
}

pub(super) fn run(args: &Args) -> Finished {
    let Some(name) = &args.name else { return list(args.json.wanted) };
    if args.source {
        say(builtin_text(name)?.1.trim_end());
        return Ok(());
    }
    let profile = load_profile(name, Path::new(""))?;
    for hint in &profile.hints {
        tell(format!("{}\n", hint.as_warning()));
    }
    let ids = match args.points.is_empty() {
        true => published(&profile).collect(),
        false => args
            .points
            .iter()
            .map(|pattern| profile.matching(pattern))
            .collect::<Parsed<Vec<_>>>()?
            .concat(),
    };
    if args.json.wanted {
        return say_json(&describe(&profile, &ids));
    }
    say(format!(
        "{}\n\n{}",
        printable(&format!("{}: {}", profile.name, profile.description)),
        points(&profile, &ids, args.points.is_empty())
    ));
    let mut commands = Table::new(&["COMMAND", "ACCESS", "DESCRIPTION"]);
    for command in profile.commands.iter().filter(|_| args.points.is_empty()) {
        commands.row(&[
            &command.name,
            &if command.guarded { "guarded" } else { "write" },
            &command.description,
        ]);
    }
    if !commands.is_empty() {
        say(format!("\n{commands}"));
    }
    if args.points.is_empty() && !profile.rests_on.is_empty() {
        say(format!("\nrests on: {}", printable(&profile.rests_on.to_string())));
    }
    for reason in profile.assumed.iter().filter(|_| args.points.is_empty()) {
        say(format!("\nassumed: {}", printable(reason)));
    }
    Ok(())
}

fn list(as_json: bool) -> Finished {
    let profiles = builtin_names().map(builtin).collect::<Parsed<Vec<_>>>()?;
    if as_json {
        let entry = |profile: &Profile| json!({ "name": profile.name, "description": profile.description, "points": published(profile).count(), "rests_on": rests_on(profile) });
        return say_json(&profiles.iter().map(entry).collect::<Vec<_>>());
    }
    let mut table = Table::new(&["PROFILE", ">POINTS", "RESTS ON", "DESCRIPTION"]);
    profiles.iter().for_each(|profile| {
        table.row(&[
            &profile.name,
            &published(profile).count(),
            &evidence(profile),
            &profile.description,
        ])
    });
    say(table);
    Ok(())
}

fn published(profile: &Profile) -> impl Iterator<Item = PointId> {
    profile.ids().filter(|&id| !profile.point(id).row.hidden)
}

/// The kinds of thing that a profile rests on, short enough for a column.
fn evidence(profile: &Profile) -> String {
    let rests_on = &profile.rests_on;
    let mut kinds = Vec::new();
    if !rests_on.manual.is_empty() {
        kinds.push("a manual".into());
    }
    if !rests_on.sources.is_empty() {
        kinds.push(counted(rests_on.sources.len(), "public source").to_string());
    }
    if !rests_on.capture.is_empty() {
        kinds.push("a real capture".into());
    }
    kinds.join(", ")
}

fn rests_on(profile: &Profile) -> serde_json::Value {
    let rests_on = &profile.rests_on;
    json!({ "manual": rests_on.manual, "sources": rests_on.sources, "capture": rests_on.capture })
}

/// A name with `*` for the number of each repeat.
pub(super) fn family(name: &str) -> String {
    name.split('.')
        .map(|part| if part.parse::<u32>().is_ok() { "*" } else { part })
        .collect::<Vec<_>>()
        .join(".")
}

fn access(profile: &Profile, id: PointId) -> &'static str {
    let row = &profile.point(id).row;
    match (row.write.writable, row.write.guarded) {
        (true, true) => "guarded",
        (true, false) => "write",
        (false, _) if row.write_only => "command",
        (false, _) => "read",
    }
}

/// With `folded`, the first of a point's repeats stands for them all.
fn points(profile: &Profile, ids: &[PointId], folded: bool) -> Table {
    let key = |id| if folded { family(profile.name_of(id)) } else { profile.name_of(id).into() };
    let mut repeats: HashMap<String, (usize, PointId)> = HashMap::new();
    for &id in ids {
        let repeat = repeats.entry(key(id)).or_insert((0, id));
        *repeat = (repeat.0 + 1, id);
    }
    let mut table = Table::new(&["POINT", "ADDRESS", "UNIT", "GROUP", "ACCESS", "DESCRIPTION"]);
    for &id in ids {
        let Some((count, last)) = repeats.remove(&key(id)) else { continue };
        let about = &profile.catalog[id].about;
        let mut description = about.description.clone();
        if count > 1 {
            description +=
                &format!(" [{}, to {}]", counted(count, "repeat"), profile.name_of(last));
        }
        about.assumed.iter().for_each(|reason| description += &format!(" (assumed: {reason})"));
        let address = profile.point(id).span.map_or("computed".into(), |span| span.to_string());
        table.row(&[
            &profile.name_of(id),
            &address,
            &about.unit,
            &about.group,
            &access(profile, id),
            &description,
        ]);
    }
    table
}

fn describe(profile: &Profile, ids: &[PointId]) -> serde_json::Value {
    let point = |&id: &PointId| {
        let (about, span) = (&profile.catalog[id].about, profile.point(id).span);
        json!({
            "name": profile.name_of(id),
            "table": span.map(|span| span.table),
            "address": span.map(|span| span.start),
            "count": span.map(|span| span.count),
            "unit": about.unit,
            "group": about.group,
            "access": access(profile, id),
            "alarm": about.alarm,
            "log_changes": about.log_changes,
            "headline": about.headline,
            "description": about.description,
            "assumed": about.assumed,
        })
    };
    let commands = profile.commands.iter().map(|command| json!({ "name": command.name, "guarded": command.guarded, "description": command.description }));
    json!({
        "name": profile.name,
        "description": profile.description,
        "rests_on": rests_on(profile),
        "assumed": profile.assumed,
        "points": ids.iter().map(point).collect::<Vec<_>>(),
        "commands": commands.collect::<Vec<_>>(),
    })
}
