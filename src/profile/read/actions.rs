//! The `[[command]]` and `[[event]]` sections.

use std::time::Duration;

use super::repeat::name_part;
use super::{Definitions, check, link};
use crate::document::{Node, Parsed};
use crate::model::{PointId, Severity, Span};
use crate::profile::{
    Caution, Command, CommandStep, EventLog, EventSource, Kind, PointWrite, Profile,
};

const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub(super) fn read(profile: &mut Profile, definitions: &Definitions) -> Parsed<()> {
    for node in definitions.layers.list("event") {
        let event = read_event(profile, node)?;
        if profile.events.iter().any(|other| other.name == event.name) {
            return Err(node.mistake(format!("there are two events named `{}`", event.name)));
        }
        profile.events.push(event);
    }
    for node in definitions.layers.list("command") {
        let command = read_command(profile, node, definitions)?;
        let name = &command.name;
        if profile.catalog.find(name).is_some()
            || profile.commands.iter().any(|other| other.name == *name)
        {
            return Err(
                node.mistake(format!("a point or another command is already named `{name}`"))
            );
        }
        profile.commands.push(command);
    }
    Ok(())
}

fn point(profile: &Profile, node: &Node) -> Parsed<PointId> {
    profile.find(node.name()?).map_err(|mistake| mistake.at(&node.place))
}

fn points(profile: &Profile, patterns: &[Node]) -> Parsed<Vec<PointId>> {
    let matching =
        |node: &Node| profile.matching(node.name()?).map_err(|mistake| mistake.at(&node.place));
    Ok(patterns.iter().map(matching).collect::<Parsed<Vec<_>>>()?.concat())
}

fn read_command(profile: &mut Profile, node: &Node, definitions: &Definitions) -> Parsed<Command> {
    let section =
        node.section(&["name", "description", "guarded", "assumed", "caution", "steps"])?;
    let steps = section.require("steps")?.each(|step| read_step(profile, step, definitions))?;
    let caution = section.optional("caution", |node| read_caution(profile, node, definitions))?;
    let written = || {
        steps.iter().filter_map(|step| {
            if let CommandStep::Write(write) = step { Some(write.point) } else { None }
        })
    };
    if written().next().is_none() {
        return Err(node.mistake("this command writes nothing"));
    }
    Ok(Command {
        name: name_part(section.require("name")?)?.into(),
        description: section.optional("description", Node::string)?.unwrap_or_default(),
        // A command must not be a way round a point's own guard.
        guarded: section.flag("guarded")?
            || written().any(|id| profile.point(id).row.write.guarded),
        assumed: section.optional("assumed", Node::string)?,
        caution,
        steps,
    })
}

fn read_caution(profile: &mut Profile, node: &Node, definitions: &Definitions) -> Parsed<Caution> {
    let section = node.section(&["when", "text", "show"])?;
    Ok(Caution {
        when: link::condition(profile, &definitions.formula(section.require("when")?)?)?,
        text: section.require("text")?.string()?,
        show: readable_points(profile, section.list("show"))?,
    })
}

fn readable_points(profile: &Profile, patterns: &[Node]) -> Parsed<Vec<PointId>> {
    let ids = points(profile, patterns)?;
    match ids.iter().find(|&&id| !profile.point(id).is_readable()) {
        Some(&id) => Err(patterns[0].mistake(format!("`{}` is never read", profile.name_of(id)))),
        None => Ok(ids),
    }
}

fn read_step(profile: &mut Profile, node: &Node, definitions: &Definitions) -> Parsed<CommandStep> {
    let step = node.section(&[
        "check",
        "write",
        "value",
        "wait",
        "or_changed",
        "within",
        "reason",
        "collect",
    ])?;
    if step.get("wait").is_none() {
        step.forbid(&["or_changed"], "needs `wait`")?;
    }
    let or_changed = readable_points(profile, step.list("or_changed"))?;
    let mut condition = |node| {
        let condition = link::condition(profile, &definitions.formula(node)?)?;
        let reason = step.optional("reason", Node::string)?;
        let reason = reason.unwrap_or_else(|| format!("`{}` does not hold", condition.text()));
        Parsed::Ok((condition, reason))
    };
    match ["check", "wait", "write", "collect"].map(|key| step.get(key)) {
        [Some(check), None, None, None] => {
            step.forbid(&["value", "within"], "does not go with `check`")?;
            condition(check).map(|(condition, reason)| CommandStep::Check { condition, reason })
        }
        [None, Some(wait), None, None] => {
            step.forbid(&["value"], "does not go with `wait`")?;
            let within = step.require("within")?;
            let within = Some(within.duration()?)
                .filter(|&within| within <= LONGEST_WAIT)
                .ok_or_else(|| within.mistake("a step may wait 60s at most"))?;
            condition(wait).map(|(condition, reason)| CommandStep::Wait {
                condition,
                or_changed,
                within,
                reason,
            })
        }
        [None, None, Some(write), None] => {
            step.forbid(&["within", "reason"], "does not go with `write`")?;
            read_write(profile, write, step.require("value")?).map(CommandStep::Write)
        }
        [None, None, None, Some(collect)] => {
            let (name, known) =
                (collect.name()?, profile.events.iter().map(|event| event.name.as_str()));
            let unknown = || {
                collect.mistake(format!("there is no event `{name}`")).suggest(name, known.clone())
            };
            known
                .clone()
                .position(|known| known == name)
                .map(CommandStep::Collect)
                .ok_or_else(unknown)
        }
        _ => Err(node.mistake("a step has one of `check`, `write`, `wait` and `collect`")),
    }
}

fn read_write(profile: &Profile, target: &Node, value: &Node) -> Parsed<PointWrite> {
    let id = point(profile, target)?;
    check::can_be_written(target, profile.point(id), &profile.limits)?;
    let codec = &profile.point(id).row.codec;
    let text = value.string().or_else(|_| value.flag().map(|flag| flag.to_string()))?;
    if !(matches!(codec.kind, Kind::Time(_) | Kind::Epoch(_)) && text.eq_ignore_ascii_case("now")) {
        codec.parse(&text, "").map_err(|cause| value.mistake(cause))?;
    }
    Ok(PointWrite { point: id, value: text })
}

fn read_event(profile: &Profile, node: &Node) -> Parsed<EventLog> {
    let section = node
        .section(&["name", "records", "count", "points", "flags", "time", "severity", "assumed"])?;
    let severities = Severity::ALL.map(|severity| (severity.name(), severity));
    let name = name_part(section.require("name")?)?;
    let (prefix, ids, source) = match section.get("records") {
        Some(records) => {
            section.forbid(&["points", "flags"], "does not go with `records`")?;
            let (ids, capacity) = read_records(profile, records)?;
            let count = section.require("count")?;
            let count = point(profile, count)
                .and_then(|id| record_span(profile, count, &[id]).map(|_| id))?;
            (format!("{}.1.", records.name()?), ids, EventSource::List { count, capacity })
        }
        None => {
            section.forbid(&["count"], "needs `records`")?;
            let flags = points(profile, section.list("flags"))?;
            let mut ids =
                [points(profile, section.require("points")?.list())?, flags.clone()].concat();
            ids.sort_unstable();
            ids.dedup();
            (format!("{name}_"), ids, EventSource::Latest { flags })
        }
    };
    let short =
        |id: PointId| profile.name_of(id).strip_prefix(&prefix).unwrap_or(profile.name_of(id));
    let time = section.require("time")?;
    let time_name = time.name()?;
    let time_id =
        ids.iter().copied().find(|&id| short(id) == time_name || profile.name_of(id) == time_name);
    Ok(EventLog {
        name: name.into(),
        record: record_span(profile, node, &ids)?,
        data: ids.iter().map(|&id| (short(id).into(), id)).collect(),
        time: time_id.ok_or_else(|| time.mistake("the time must be one of the record's points"))?,
        source,
        severity: section.optional("severity", |node| node.keyword(&severities))?,
        assumed: section.optional("assumed", Node::string)?,
    })
}

/// The first record's points, and how many records lie side by side.
fn read_records(profile: &Profile, records: &Node) -> Parsed<(Vec<PointId>, u16)> {
    let name = records.name()?;
    let record = |number: u16| profile.matching(&format!("{name}.{number}"));
    let first =
        record(1).map_err(|_| records.mistake(format!("there is no repeated block `{name}`")))?;
    let mut last = record_span(profile, records, &first)?;
    let mut capacity = 1;
    while capacity < 4096
        && profile.catalog.starting_with(&format!("{name}.{}.", capacity + 1)).next().is_some()
    {
        capacity += 1;
        let span = record_span(profile, records, &record(capacity)?)?;
        if u32::from(span.start) != last.end()
            || (span.table, span.count) != (last.table, last.count)
        {
            return Err(records.mistake("the records must lie side by side, without gaps"));
        }
        last = span;
    }
    Ok((first, capacity))
}

fn record_span(profile: &Profile, node: &Node, ids: &[PointId]) -> Parsed<Span> {
    let spans: Vec<_> = ids.iter().filter_map(|&id| profile.point(id).span).collect();
    let whole = spans.iter().copied().reduce(Span::hull).filter(|&whole| {
        spans.iter().all(|span| span.table == whole.table)
            && profile.readable.covers(whole)
            && profile.request_for(whole).is_some()
    });
    let whole =
        whole.ok_or_else(|| node.mistake("this must be one unbroken run of readable addresses"))?;
    profile.limits.check_read(node, whole).map(|()| whole)
}
