//! One `point` entry, which `phases` or `count` may turn into several points.

use std::cell::OnceCell;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::repeat::{Repeat, name_part};
use super::{Definitions, LIVE, SETTINGS, codec, numbering_hint, read_address};
use crate::document::{Node, Parsed, Section};
use crate::model::{About, Table, Value};
use crate::profile::formula::Template;
use crate::profile::{Codec, Kind, Limits, Row, WriteRules};

pub(super) const KEYS: &[&str] = &[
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
    "scale",
    "offset",
    "invalid",
    "special",
    "enum",
    "bit_names",
    "formula",
    "same_request",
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
    variants: OnceCell<Vec<Variant>>,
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
    pub fn read(section: &Section<'a>, definitions: &Definitions) -> Parsed<Self> {
        let name = name_part(section.require("name")?)?.to_owned();
        let table = section.optional("table", read_table)?.unwrap_or(Table::Holding);
        let formula = section.optional("formula", |node| definitions.formula(node))?;
        if formula.as_ref().is_none_or(|formula| formula.uses_own_value) {
            section.require("address")?;
        }
        let offset = section.optional("address", read_address)?;
        if offset.is_none() {
            let keys =
                ["scale", "offset", "enum", "special", "invalid", "writable", "same_request"];
            section.forbid(&keys, "needs an `address`")?;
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
        let is_decimal =
            |node: &&Node| node.text().is_ok_and(|text| !text.to_lowercase().contains('x'));
        let decimal_address = section.get("address").filter(is_decimal).and(offset);
        Ok(Self {
            node: section.node,
            name,
            table,
            offset,
            numbering_hint: decimal_address.and_then(|address| numbering_hint(address.into())),
            about: Arc::new(about),
            phases,
            repeat,
            stride: stride.unwrap_or(if counts_bits { 1 } else { codec.count().into() }),
            counts_bits,
            formula,
            requires: section.optional("requires", |node| definitions.formula(node))?,
            same_request: section.get("same_request"),
            write_coil: section.optional("write_coil", read_address)?,
            variants: OnceCell::new(),
            row: Arc::new(Row {
                group,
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
    section.get("tolerance").is_some() || section.list("parts").iter().any(has_seconds)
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
