//! Blocks as written: rows that share a base address, a name, a repeat or a condition.

use std::sync::Arc;

use super::repeat::{Repeat, name_part};
use super::row::{self, RowPlan, read_table};
use super::{Definitions, MAX_NESTING, MAX_POINTS, read_address};
use crate::document::{Node, Parsed, Section};
use crate::model::Table;
use crate::profile::formula::Template;

const KEYS: &[&str] = &[
    "name",
    "address",
    "count",
    "stride",
    "first",
    "every",
    "names",
    "coil_address",
    "coil_stride",
    "present",
    "valid",
    "invalid_reason",
    "defaults",
    "point",
    "reserved",
    "block",
];

/// An amount for the register tables and one for the bit tables, which may lie differently.
#[derive(Clone, Copy, Default)]
pub(super) struct ByTable {
    pub registers: u64,
    pub bits: u64,
}

impl ByTable {
    pub fn of(self, table: Table) -> u64 {
        if table.holds_bits() { self.bits } else { self.registers }
    }
}

pub(super) struct Reserved<'a> {
    pub node: &'a Node,
    pub table: Table,
    pub first: u16,
    pub last: u16,
}

pub(super) struct BlockPlan<'a> {
    pub name: Option<String>,
    pub offset: ByTable,
    pub stride: ByTable,
    pub repeat: Option<Repeat>,
    pub present: Option<Arc<Template>>,
    pub valid: Option<(Arc<Template>, Arc<str>)>,
    pub rows: Vec<RowPlan<'a>>,
    pub reserved: Vec<Reserved<'a>>,
    pub blocks: Vec<Self>,
    /// Points, reserved rows and repeats that it expands to.
    size: usize,
}

impl<'a> BlockPlan<'a> {
    pub fn read_root(file: &Section<'a>, definitions: &Definitions) -> Parsed<Self> {
        Self::read_contents(file, None, definitions, 0)?.within_limit(file.node)
    }

    fn read(
        node: &'a Node,
        defaults: Option<&Section<'a>>,
        definitions: &Definitions,
        depth: usize,
    ) -> Parsed<Self> {
        if depth > MAX_NESTING {
            return Err(node.mistake(format!("blocks may nest {MAX_NESTING} deep at most")));
        }
        let section = node.section(KEYS)?;
        let mut block = Self::read_contents(&section, defaults, definitions, depth)?;
        let by_table = |registers: Option<u16>, key| {
            let bits = section.optional(key, read_address)?.or(registers);
            Ok(ByTable { registers: registers.unwrap_or(0).into(), bits: bits.unwrap_or(0).into() })
        };
        block.name = section.optional("name", |name| name_part(name).map(String::from))?;
        block.repeat = Repeat::read(&section)?;
        block.offset = by_table(section.optional("address", read_address)?, "coil_address")?;
        block.stride =
            by_table(block.repeat.as_ref().and_then(|repeat| repeat.stride), "coil_stride")?;
        if let Some(repeat) = &block.repeat {
            section.require("stride")?;
            block.size = block.size.saturating_mul(repeat.count());
        } else {
            section.forbid(&["stride", "coil_stride"], "needs `count` or `names`")?;
        }
        if block.offset.registers > 0 && block.rows.iter().any(|row| row.write_coil.is_some()) {
            let help =
                "`address` moves a block's coils too, so say where those for `write_coil` begin";
            section.require("coil_address").map_err(|mistake| mistake.help(help))?;
        }
        block.present = section.optional("present", |node| definitions.formula(node))?;
        if let Some(valid) = section.optional("valid", |node| definitions.formula(node))? {
            let reason = section.optional("invalid_reason", Node::string)?;
            let reason = reason.unwrap_or_else(|| format!("`{}` does not hold", valid.text));
            block.valid = Some((valid, reason.into()));
        } else {
            section.forbid(&["invalid_reason"], "needs `valid`")?;
        }
        block.within_limit(section.get("count").unwrap_or(node))
    }

    fn read_contents(
        section: &Section<'a>,
        outer: Option<&Section<'a>>,
        definitions: &Definitions,
        depth: usize,
    ) -> Parsed<Self> {
        let own = section
            .optional("defaults", |defaults| Ok(defaults.section(row::KEYS)?.inherit(outer)))?;
        let defaults = own.as_ref().or(outer);
        let read_row = |node: &'a Node| {
            RowPlan::read(&node.section(row::KEYS)?.inherit(defaults), definitions)
        };
        let read_block = |node| Self::read(node, defaults, definitions, depth + 1);
        let read_reserved = |node| Reserved::read(node, defaults);
        let rows: Vec<_> = section.list("point").iter().map(read_row).collect::<Parsed<_>>()?;
        let blocks: Vec<_> = section.list("block").iter().map(read_block).collect::<Parsed<_>>()?;
        let reserved: Vec<_> =
            section.list("reserved").iter().map(read_reserved).collect::<Parsed<_>>()?;
        let sizes = rows.iter().map(RowPlan::size).chain(blocks.iter().map(|block| block.size));
        Ok(Self {
            size: sizes.fold(reserved.len(), usize::saturating_add).max(1),
            name: None,
            offset: ByTable::default(),
            stride: ByTable::default(),
            repeat: None,
            present: None,
            valid: None,
            rows,
            reserved,
            blocks,
        })
    }

    fn within_limit(self, node: &Node) -> Parsed<Self> {
        if self.size <= MAX_POINTS {
            return Ok(self);
        }
        Err(node.mistake(format!(
            "this expands to {} points, and the limit is {MAX_POINTS}",
            self.size
        )))
    }
}

impl<'a> Reserved<'a> {
    fn read(node: &'a Node, defaults: Option<&Section>) -> Parsed<Self> {
        let section = node.section(&["table", "from", "to"])?;
        let table = section.get("table").or(defaults.and_then(|defaults| defaults.get("table")));
        let first = read_address(section.require("from")?)?;
        Ok(Self {
            node,
            table: table.map(read_table).transpose()?.unwrap_or(Table::Holding),
            first,
            last: section.optional("to", |to| to.integer(first..=u16::MAX))?.unwrap_or(first),
        })
    }
}
