//! A device's `unit` or `units`, and the name that each unit gets.

use std::ops::RangeInclusive;

use super::unique::InUse;
use crate::document::{Mistake, Node, Parsed, Section};
use crate::model::Unit;

const PLACEHOLDER: &str = "{unit}";
const EXAMPLES: &str = "as in units = \"1-20\", \"1-4, 7\" or [1, 2, \"10-12\"]";

/// One of the devices that a section stands for.
pub(super) struct Member {
    pub name: String,
    pub unit: Unit,
}

/// `7` or `1-16`
pub(crate) fn parse_unit_range(text: &str) -> Result<RangeInclusive<u8>, String> {
    // Word processors turn the hyphen of a range into a dash.
    let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        (Ok(first), Ok(last)) => Err(format!("the lower unit comes first, as in {last}-{first}")),
        _ => Err("expected a unit from 0 to 255, or a range such as 1-16".into()),
    }
}

/// Claims each name in the config, and each unit on the bus.
pub(super) fn read(
    section: &Section,
    names: &mut InUse,
    units: &mut InUse,
    hints: &mut Vec<Mistake>,
) -> Parsed<Vec<Member>> {
    let name = section.require("name")?;
    let (node, members) = match section.get("units") {
        Some(node) => {
            section.forbid(&["unit"], "cannot go with `units`")?;
            (node, read_several(name, node)?)
        }
        None => {
            let node = section.require("unit")?;
            (node, vec![read_one(name, node, hints)?])
        }
    };
    for Member { name: own_name, unit } in &members {
        let help = "give each device a name of its own";
        names.claim(format!("the device name `{own_name}`"), name, help)?;
        let help = "two devices on one bus need different units; `pollgate scan` lists them";
        units.claim(format!("unit {unit}"), node, help)?;
    }
    Ok(members)
}

/// Beside `unit`, a name is plain text, braces and all.
fn read_one(name: &Node, unit: &Node, hints: &mut Vec<Mistake>) -> Parsed<Member> {
    let is_several = read_list(unit).is_ok_and(|units| units.len() > 1);
    let number = unit.integer(0..=255).map_err(|mistake| match is_several {
        true => mistake.help(format!("for several units, write `units`, {EXAMPLES}")),
        false => mistake,
    })?;
    if name.name()?.contains(PLACEHOLDER) {
        let hint = name.mistake(format!("`{PLACEHOLDER}` stays in this name as it is written"));
        hints.push(hint.help("to have the number filled in, write `units` in place of `unit`"));
    }
    Ok(Member { name: name.name()?.into(), unit: Unit(number) })
}

fn read_several(name: &Node, list: &Node) -> Parsed<Vec<Member>> {
    let (written, units) = (name.name()?, read_list(list)?);
    if units.len() > 1 && !written.contains(PLACEHOLDER) {
        return Err(name
            .mistake(format!("these {} devices would all have one name", units.len()))
            .help(format!("put {PLACEHOLDER} in it, as in \"meter-{PLACEHOLDER}\"")));
    }
    let member =
        |unit: Unit| Member { name: written.replace(PLACEHOLDER, &unit.to_string()), unit };
    Ok(units.into_iter().map(member).collect())
}

fn read_list(list: &Node) -> Parsed<Vec<Unit>> {
    let mut units = Vec::new();
    for item in list.list() {
        let mut ranges = Vec::new();
        if item.is_number() {
            let unit = item.integer(0..=255)?;
            ranges.push(unit..=unit);
        } else {
            for part in item.text()?.split(',') {
                let range = parse_unit_range(part);
                ranges.push(range.map_err(|cause| item.mistake(cause).help(EXAMPLES))?);
            }
        }
        for unit in ranges.into_iter().flatten().map(Unit) {
            if units.contains(&unit) {
                return Err(item.mistake(format!("unit {unit} is listed twice")));
            }
            units.push(unit);
        }
    }
    if units.is_empty() {
        return Err(list.mistake("this lists no unit").help(EXAMPLES));
    }
    Ok(units)
}
