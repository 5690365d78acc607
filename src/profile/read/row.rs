//! One `point` entry, which `phases` or `count` may turn into several points.

use std::cell::OnceCell;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::numbering::Numbering;
use super::repeat::Repeat;
use super::{Definitions, LIVE, SETTINGS, codec, codes};
use crate::document::{Node, Parsed, Section};
use crate::model::{About, Table, Value};
use crate::profile::formula::Template;
use crate::profile::{Codec, Kind, Limits, Row, WriteRules};

const KEYS: &[&str] = &[
    "name",
    "address",
    "table",
    "type",
    "order",
    "length",
    "array",
    "bit",
    "bits",
    "byte",
    "invert",
    "exponent_bits",
    "fraction",
    "parts",
    "bcd",
    "short_year",
    "epoch",
    "encoding",
    "terminated",
    "scale",
    "divisor",
    "scale_factor",
    "decimals",
    "offset",
    "invalid",
    "special",
    "enum",
    "bit_names",
    "list",
    "formula",
    "same_request",
    "alone",
    "hidden",
    "stays_valid",
    "unit",
    "description",
    "group",
    "alarm",
    "log_changes",
    "assumed",
    "secret",
    "typical",
    "phases",
    "count",
    "stride",
    "first",
    "every",
    "writable",
    "write_only",
    "guarded",
    "sensitive",
    "range",
    "step",
    "requires",
    "write_coil",
    "write_ones",
    "tolerance",
    "confirm_within",
];

/// Keys that other programs have, for which the nearest spelling would be the wrong advice.
const FOREIGN_KEYS: [(&[&str], &str); 4] = [
    (
        &["function", "function_code", "fc"],
        "write `table`: \"coil\" for function 1, \"discrete\" for 2, \"holding\" for 3 or \"input\" for 4",
    ),
    (&["multiplier", "factor"], "write `scale`, which the register is multiplied by"),
    (&["swap_words", "word_swap", "word_order"], "write `order = \"CDAB\"` for the low word first"),
    (&["swap_bytes", "byte_swap", "byte_order"], "write `order = \"BADC\"` for the low byte first"),
];

/// The keys of a row, or of `defaults`.
pub(super) fn section(node: &Node) -> Parsed<Section<'_>> {
    for (key, _) in node.entries()? {
        let written = key.text()?.to_lowercase();
        if let Some((_, help)) = FOREIGN_KEYS.iter().find(|(keys, _)| keys.contains(&&*written)) {
            return Err(key.mistake(format!("unknown key `{written}`")).help(*help));
        }
    }
    node.section(KEYS)
}

/// A row as written, shared by every repeat of its block.
pub(super) struct RowPlan<'a> {
    pub node: &'a Node,
    name: String,
    pub table: Table,
    pub offset: Option<u16>,
    /// The address looks like a manual's register number.
    pub numbering_hint: Option<String>,
    pub row: Arc<Row>,
    about: Arc<About>,
    phases: bool,
    repeat: Option<Repeat>,
    /// In bits for a point with `bit`, else in addresses.
    stride: u64,
    counts_bits: bool,
    pub formula: Option<Arc<Template>>,
    pub requires: Option<Arc<Template>>,
    pub same_request: Option<&'a Node>,
    pub write_coil: Option<u16>,
    pub stays_valid: StaysValid<'a>,
    variants: OnceCell<Vec<Variant>>,
}

/// Whether a computed point stays good while its block's `valid` is false.
#[derive(Clone, Copy)]
pub(super) enum StaysValid<'a> {
    No,
    /// The default for an `offline_alarm`.
    IfPossible,
    Yes(&'a Node),
}

/// One of a row's points, within one repeat of its block.
pub(super) struct Variant {
    pub name: String,
    pub index: u32,
    pub number: Option<u32>,
    /// From the row's own address.
    pub distance: u64,
    pub row: Arc<Row>,
    pub about: Arc<About>,
}

pub(super) fn read_table(node: &Node) -> Parsed<Table> {
    node.keyword(&Table::ALL.map(|table| (table.name(), table)))
}

impl<'a> RowPlan<'a> {
    pub fn read(
        name: &str,
        section: &Section<'a>,
        numbering: Numbering,
        definitions: &Definitions,
    ) -> Parsed<Self> {
        let name = name.to_owned();
        let table = section.optional("table", read_table)?;
        let formula = match section.get("scale_factor") {
            Some(factor) => {
                section.forbid(&["formula"], "cannot go with `scale_factor`")?;
                Some(Template::scaled_by(factor)?)
            }
            None => section.optional("formula", |node| definitions.formula(node))?,
        };
        if formula.as_ref().is_none_or(|formula| formula.uses_own_value) {
            section.require("address")?;
        }
        let address = section.optional("address", |node| numbering.address(node, table))?;
        let offset = address.map(|address| address.offset);
        let table = address.map(|address| address.table).or(table).unwrap_or(Table::Holding);
        if offset.is_none() {
            let keys = [
                "scale",
                "divisor",
                "offset",
                "epoch",
                "enum",
                "special",
                "writable",
                "same_request",
            ];
            section.forbid(&keys, "needs an `address`")?;
            if !section.get("invalid").is_some_and(codes::is_by_type) {
                section.forbid(&["invalid"], "needs an `address`")?;
            }
        }
        let codec = codec::read(section, table, definitions)?;
        let group = section.optional("group", |node| definitions.group(node))?.unwrap_or(LIVE);
        let text = |key| section.optional(key, Node::string);
        let may_alarm = matches!(codec.kind, Kind::Bool { .. }) || formula.is_some();
        if !may_alarm && section.flag("alarm")? {
            section.forbid(
                &["alarm"],
                "applies only to bits and to formulas that are true or false",
            )?;
        }
        let about = About {
            unit: text("unit")?.unwrap_or_default(),
            scale: codec.scale,
            description: text("description")?.unwrap_or_default(),
            group: definitions.groups[group.0].name.clone(),
            alarm: section
                .optional("alarm", Node::flag)?
                .unwrap_or(may_alarm && name.ends_with("_alarm")),
            assumed: text("assumed")?,
            log_changes: section
                .optional("log_changes", Node::flag)?
                .unwrap_or(group == SETTINGS && !moves_by_itself(section)),
            headline: None,
        };
        let (phases, repeat) = (section.flag("phases")?, Repeat::read(section)?);
        if phases {
            section.forbid(
                &["count"],
                "cannot go with `phases`; put the point in a block that repeats",
            )?;
        } else if repeat.is_none() {
            section.forbid(&["stride"], "needs `count` or `phases`")?;
        }
        let counts_bits = section.get("bit").is_some();
        let stride = section.optional("stride", |node| node.integer(1..=u64::from(u16::MAX)))?;
        let write_coil =
            section.optional("write_coil", |node| numbering.address(node, Some(Table::Coil)))?;
        let is_offline_alarm =
            name.rsplit('.').next() == Some("offline_alarm") && !phases && repeat.is_none();
        let stays_valid = match section.get("stays_valid") {
            Some(node) if node.flag()? => StaysValid::Yes(node),
            None if is_offline_alarm => StaysValid::IfPossible,
            _ => StaysValid::No,
        };
        Ok(Self {
            stays_valid,
            node: section.node,
            name,
            table,
            offset,
            numbering_hint: section.get("address").and_then(|address| numbering.hint(address)),
            about: Arc::new(about),
            phases,
            repeat,
            stride: stride.unwrap_or(if counts_bits { 1 } else { codec.count().into() }),
            counts_bits,
            formula,
            requires: section.optional("requires", |node| definitions.formula(node))?,
            same_request: section.get("same_request"),
            write_coil: write_coil.map(|coil| coil.offset),
            variants: OnceCell::new(),
            row: Arc::new(Row {
                group,
                decimals: section.optional("decimals", |node| node.integer(0..=28))?,
                hidden: section.flag("hidden")?,
                alone: section.flag("alone")?,
                secret: section.flag("secret")?,
                write_only: section.flag("write_only")?,
                write: read_write_rules(section)?,
                typical: section.optional("typical", |node| read_typical(node, &codec))?,
                conversion: None,
                codec,
            }),
        })
    }

    pub fn size(&self) -> usize {
        if self.phases { 3 } else { self.repeat.as_ref().map_or(1, Repeat::count) }
    }

    /// Made on first use, after the profile's size has been found within its limit.
    pub fn variants(&self) -> &[Variant] {
        self.variants.get_or_init(|| self.make_variants())
    }

    fn make_variants(&self) -> Vec<Variant> {
        if self.phases {
            return (0..3).map(|index| self.phase(index)).collect();
        }
        let Some(repeat) = &self.repeat else {
            return vec![self.variant(self.name.clone(), 0, None)];
        };
        let numbered = repeat.instances().map(|instance| {
            self.variant(
                format!("{}.{}", self.name, instance.label),
                instance.index,
                Some(instance.number),
            )
        });
        numbered.collect()
    }

    fn phase(&self, index: u32) -> Variant {
        let number = index + 1;
        let mut variant = self.variant(format!("{}_l{number}", self.name), index, Some(number));
        let description = format!("{}, L{number}", self.about.description);
        let description = description.trim_start_matches(", ").into();
        variant.about = Arc::new(About { description, ..About::clone(&self.about) });
        // A correction to one phase must not reach the others through a shared row.
        variant.row = Arc::new(Row::clone(&variant.row));
        variant
    }

    fn variant(&self, name: String, index: u32, number: Option<u32>) -> Variant {
        let (mut distance, mut row) = (self.stride * u64::from(index), Arc::clone(&self.row));
        if self.counts_bits && index > 0 {
            let (bit, words) = (distance + u64::from(row.codec.shift), u64::from(row.codec.words));
            distance = bit / (16 * words) * words;
            Arc::make_mut(&mut row).codec.shift = (bit % (16 * words)) as u8;
        }
        Variant { name, index, number, distance, row, about: Arc::clone(&self.about) }
    }
}

/// A clock or a counter, though it stands among the settings.
fn moves_by_itself(section: &Section) -> bool {
    let has_seconds =
        |part: &Node| part.text().is_ok_and(|part| part.to_lowercase().contains("second"));
    section.get("tolerance").or(section.get("epoch")).is_some()
        || section.list("parts").iter().any(has_seconds)
}

fn read_write_rules(section: &Section) -> Parsed<WriteRules> {
    let ranges = match section.get("range") {
        Some(ranges) if ranges.list().iter().all(Node::is_list) => ranges.each(read_range)?,
        Some(range) => vec![read_range(range)?],
        None => Vec::new(),
    };
    let ones = section.list("write_ones").iter().map(|bit| Ok(1u16 << bit.integer(0..=15u8)?));
    Ok(WriteRules {
        writable: section.flag("writable")?,
        guarded: section.flag("guarded")?,
        sensitive: section.optional("sensitive", Node::string)?,
        ranges,
        step: section.optional("step", |node| node.integer(1..=i128::from(u32::MAX)))?,
        tolerance: section.optional("tolerance", Node::decimal)?.unwrap_or_default().abs(),
        ones: ones.collect::<Parsed<Vec<_>>>()?.into_iter().fold(0, |all, bit| all | bit),
        confirm_within: Limits::read_confirm_within(section)?,
    })
}

fn read_range(node: &Node) -> Parsed<RangeInclusive<i128>> {
    let (least, most) = node.pair()?;
    let hint = |mistake: crate::Mistake| {
        mistake.help("a profile's range is in the register's own numbers, before scaling")
    };
    let least = least.integer(i128::from(i64::MIN)..=u64::MAX.into()).map_err(hint)?;
    Ok(least..=most.integer(least..=u64::MAX.into()).map_err(hint)?)
}

fn read_typical(node: &Node, codec: &Codec) -> Parsed<Value> {
    match codec.kind {
        Kind::Bool { .. } => node.flag().map(Value::Bool),
        _ => Codec { array: None, ..codec.clone() }
            .parse(node.text()?, "")
            .map_err(|cause| node.mistake(cause)),
    }
}
