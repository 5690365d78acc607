//! A chain of models as the text of a profile.

use serde_json::json;

use super::chain::{Chain, Model};
use super::models::{
    Conversion, FIRST_MODULE, Family, Field, HEADER_LEN, Layout, MODULE_LEN, Names, Type,
    module_fields,
};
use crate::model::printable;

/// More inputs than any inverter has. A length that claims more is not to be trusted.
const MOST_MODULES: u16 = 100;
/// The first register of a text that is not implemented.
const EMPTY_TEXT: &[u32] = &[0, 0xFFFF];
const INVERTER_HEADLINE: [&str; 4] = ["active_power", "active_energy", "voltage_l1", "state"];
const METER_HEADLINE: [&str; 4] =
    ["active_power", "voltage_l1", "active_energy_import", "active_energy_export"];

/// `None` if no model has a value that we know.
pub(crate) fn profile(chain: &Chain) -> Option<String> {
    let is_inverter = |model: &Model| {
        Layout::of(model.id).is_some_and(|layout| layout.family == Family::Inverter)
    };
    let mut writer =
        Writer { has_inverter: chain.models.iter().any(is_inverter), ..Writer::default() };
    let mut left_out = Vec::new();
    for model in &chain.models {
        if !Layout::of(model.id).is_some_and(|layout| writer.model(model, &layout)) {
            left_out.push(format!(
                "#   model {} at {}, length {}",
                model.id, model.address, model.length
            ));
        }
    }
    if writer.lines.is_empty() {
        return None;
    }
    let mut lines = vec![
        "# Made by `pollgate import sunspec`. Import it again if the device's models change."
            .to_owned(),
    ];
    lines.extend(
        chain.fault.iter().map(|fault| format!("# Models may be missing, because {fault}.")),
    );
    if !left_out.is_empty() {
        lines.push("# The device also has these, which are not imported:".into());
        lines.extend(left_out);
    }
    let words =
        chain.device.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name = ["sunspec"].into_iter().chain(words).collect::<Vec<_>>().join("-").to_lowercase();
    lines.push(format!("\nname = \"{}\"", name[..name.len().min(48)].trim_end_matches('-')));
    // A JSON string is a TOML string too, once it has no control character.
    let description = format!("{} (SunSpec)", printable(&chain.device));
    lines.push(format!("description = {}", json!(description.trim_start())));
    lines.push("base = 0".into());
    if !writer.headline.is_empty() {
        lines.push(format!("headline = [\"{}\"]", writer.headline.join("\", \"")));
    }
    lines.push("\n[device]\nfunctions = [0x03]".into());
    lines.extend(writer.lines);
    for names in writer.names {
        lines.push(format!("\n[enum.{}]", names.section));
        lines.extend(names.codes.iter().map(|(code, name)| format!("{code} = \"{name}\"")));
    }
    Some(lines.join("\n"))
}

#[derive(Default)]
struct Writer {
    has_inverter: bool,
    lines: Vec<String>,
    /// Of the models written so far.
    families: Vec<Family>,
    headline: Vec<&'static str>,
    names: Vec<Names>,
}

impl Writer {
    /// Returns false if the model is too short to hold any value.
    fn model(&mut self, model: &Model, layout: &Layout) -> bool {
        let &Model { id, address, length, .. } = model;
        let size = length + HEADER_LEN;
        let fields = within(&layout.fields, size);
        if fields.iter().all(|field| field.kind == Type::ScaleFactor) {
            return false;
        }
        self.lines.push(format!("\n# Model {id}"));
        if fields.len() < layout.fields.len() {
            self.lines
                .push("# It is shorter than the standard's, and is read as far as it goes.".into());
        }
        self.lines.push("[[block]]".into());
        match self.block_name(layout.family) {
            Some(name) => self.lines.push(format!("name = \"{name}\"")),
            None => self.note_headline(layout.family, &fields),
        }
        self.lines.extend([
            format!("address = {address}"),
            format!("valid = \"model_{id}_id == {id} and model_{id}_length == {length}\""),
            format!("invalid_reason = \"model {id} has moved; import the profile again\""),
            format!("reserved = [{{ from = 0, to = {} }}]", size - 1),
        ]);
        if layout.family == Family::Common {
            self.lines.push("defaults = { group = \"settings\" }".into());
        }
        let header = [
            format!("address = 0, name = \"model_{id}_id\", hidden = true"),
            format!("address = 1, name = \"model_{id}_length\", hidden = true"),
        ];
        self.points("block", header.into(), &fields, u16::MAX);
        if layout.family == Family::Mppt {
            self.modules(model);
        }
        true
    }

    /// The device's own values go by bare names, and those of further models get a prefix.
    fn block_name(&mut self, family: Family) -> Option<String> {
        self.families.push(family);
        let name = match family {
            Family::Common => "device",
            Family::Inverter => "inverter",
            Family::Mppt => "inputs",
            Family::Meter => "meter",
        };
        match self.families.iter().filter(|&&earlier| earlier == family).count() {
            1 => (family == Family::Meter && self.has_inverter).then(|| name.into()),
            number => Some(format!("{name}_{number}")),
        }
    }

    fn note_headline(&mut self, family: Family, fields: &[Field]) {
        let wanted = match family {
            Family::Inverter => INVERTER_HEADLINE,
            Family::Meter => METER_HEADLINE,
            Family::Common | Family::Mppt => return,
        };
        self.headline = wanted
            .into_iter()
            .filter(|&name| fields.iter().any(|field| field.name == name))
            .collect();
    }

    fn modules(&mut self, model: &Model) {
        let size = model.length + HEADER_LEN;
        for (number, offset) in
            (1..=MOST_MODULES).zip((FIRST_MODULE..size).step_by(MODULE_LEN.into()))
        {
            let mut fields = module_fields();
            fields.retain(|field| field.end() <= size - offset);
            if !fields.is_empty() {
                self.lines.push(format!("\n[[block.block]]\nname = \"mppt\"\naddress = {offset}\ncount = 1\nstride = {MODULE_LEN}\nfirst = {number}"));
                let reach = (model.reach + HEADER_LEN).saturating_sub(offset);
                self.points("block.block", Vec::new(), &fields, reach);
            }
        }
    }

    /// Fields that end within `reach` can share a reply with their scale factors.
    fn points(&mut self, block: &str, mut rows: Vec<String>, fields: &[Field], reach: u16) {
        let mut guarded: Vec<(_, _, &[u32])> = Vec::new();
        for field in fields {
            match field.kind {
                Type::Text(_) => guarded.push((field, "group = \"settings\"", EMPTY_TEXT)),
                Type::Bitfield(_) => guarded.push((field, "type = \"u32\"", &[u32::MAX])),
                _ => rows.push(row(field, field.end() <= reach)),
            }
            if let Type::Enum(names) | Type::Bitfield(names) = field.kind
                && !self.names.contains(&names)
            {
                self.names.push(names);
            }
        }
        self.rows(&rows);
        // Only numbers take `invalid`, so a condition looks for "not implemented" in the others.
        for (field @ Field { name, offset, .. }, keys, not_implemented) in guarded {
            let tests: Vec<_> =
                not_implemented.iter().map(|pattern| format!("{name}_raw != {pattern}")).collect();
            self.lines.extend([
                format!("\n[[{block}.block]]"),
                format!("valid = \"{}\"", tests.join(" and ")),
                "invalid_reason = \"not implemented\"".into(),
            ]);
            let raw = format!("address = {offset}, name = \"{name}_raw\", {keys}, hidden = true");
            self.rows(&[raw, row(field, true)]);
        }
    }

    fn rows(&mut self, rows: &[String]) {
        if !rows.is_empty() {
            self.lines.push("point = [".into());
            self.lines.extend(rows.iter().map(|row| format!("  {{ {row} }},")));
            self.lines.push("]".into());
        }
    }
}

/// The fields that lie in the first `size` registers, and whose scale factors do too.
fn within(fields: &[Field], size: u16) -> Vec<Field> {
    let fits =
        |name: &String| fields.iter().any(|field| field.name == *name && field.end() <= size);
    fields
        .iter()
        .filter(|field| fits(&field.name) && field.scale_factor.iter().all(fits))
        .cloned()
        .collect()
}

fn row(field: &Field, is_near_scale_factor: bool) -> String {
    let mut keys = vec![format!("address = {}, name = \"{}\"", field.offset, field.name)];
    // Each type has its own pattern for "not implemented". That of a float is NaN, which is always bad.
    keys.push(match field.kind {
        Type::Uint16 => "invalid = [0xFFFF]".into(),
        Type::Int16 => "type = \"i16\", invalid = [0x8000]".into(),
        Type::Uint32 => "type = \"u32\", invalid = [0xFFFFFFFF]".into(),
        Type::Acc32 => "type = \"u32\", invalid = [0, 0xFFFFFFFF]".into(),
        Type::Float32 => "type = \"f32\"".into(),
        Type::ScaleFactor => "type = \"i16\", invalid = [{ from = -32768, to = -11 }, { from = 11, to = 32767 }], hidden = true".into(),
        Type::Text(length) => format!("type = \"string\", length = {length}, terminated = true, group = \"settings\""),
        Type::Enum(names) => format!("invalid = [0xFFFF], enum = \"{}\"", names.section),
        Type::Bitfield(names) => format!("type = \"u32\", bit_names = \"{}\"", names.section),
    });
    match &field.scale_factor {
        // With three decimals the register could not hold 100 %, so the device means a fraction.
        Some(name) if field.conversion == Conversion::PowerFactor => keys.push(format!(
            "same_request = \"{name}\", formula = \"value * 10 ^ {name} / if({name} < -2, 1, 100)\""
        )),
        Some(name) if is_near_scale_factor => keys.push(format!("scale_factor = \"{name}\"")),
        // A formula's input is read before and after the value, which is good only if the two agree.
        Some(name) => keys.push(format!("formula = \"value * 10 ^ {name}\"")),
        None => {}
    }
    keys.extend(match (field.conversion, &field.scale_factor) {
        (Conversion::None, _) | (Conversion::PowerFactor, Some(_)) => None,
        (Conversion::Same(unit), _) => Some(format!("unit = \"{unit}\"")),
        (Conversion::Kilo(unit), _) => Some(format!("scale = 0.001, unit = \"{unit}\"")),
        (Conversion::PowerFactor, None) => Some("scale = 0.01".into()),
        (Conversion::LoosePowerFactor, _) => {
            Some("formula = \"if(abs(value) > 2, value / 100, value)\"".into())
        }
    });
    keys.join(", ")
}
