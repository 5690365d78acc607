//! Blocks as written: rows that share a base address, a name, a repeat or a condition.

use std::sync::Arc;

use super::numbering::{Numbering, read_offset};
use super::repeat::{Repeat, name_part};
use super::row::{self, RowPlan, read_table};
use super::{Definitions, MAX_NESTING, MAX_POINTS};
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
    fn new(registers: Option<u16>, bits: Option<u16>) -> Self {
        Self {
            registers: registers.unwrap_or(0).into(),
            bits: bits.or(registers).unwrap_or(0).into(),
        }
    }

    pub fn of(self, table: Table) -> u64 {
        if table.holds_bits() { self.bits } else { self.registers }
    }
}

/// What a block takes from those around it.
#[derive(Clone, Copy)]
struct Surroundings<'s, 'a> {
    defaults: Option<&'s Section<'a>>,
    numbering: Numbering,
    depth: usize,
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
    pub fn read_root(file: &Section<'a>, definitions: &Definitions<'a>) -> Parsed<Self> {
        let outer = Surroundings { defaults: None, numbering: Numbering::read(file)?, depth: 0 };
        Self::read_contents(file, outer, definitions)?.within_limit(file.node)
    }

    fn read(
        node: &'a Node,
        outer: Surroundings<'_, 'a>,
        definitions: &Definitions<'a>,
    ) -> Parsed<Self> {
        if outer.depth > MAX_NESTING {
            return Err(node.mistake(format!("blocks may nest {MAX_NESTING} deep at most")));
        }
        let section = node.section(KEYS)?;
        let mut numbering = outer.numbering;
        let address = section.optional("address", |node| numbering.enter(node))?;
        let coil_address = section
            .optional("coil_address", |node| numbering.enter_coils(node, outer.numbering))?;
        let mut block =
            Self::read_contents(&section, Surroundings { numbering, ..outer }, definitions)?;
        block.name = section.optional("name", |name| name_part(name).map(String::from))?;
        block.repeat = Repeat::read(&section)?;
        block.offset = ByTable::new(address, coil_address);
        let stride = block.repeat.as_ref().and_then(|repeat| repeat.stride);
        block.stride = ByTable::new(stride, section.optional("coil_stride", read_offset)?);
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
        outer: Surroundings<'_, 'a>,
        definitions: &Definitions<'a>,
    ) -> Parsed<Self> {
        let (layers, numbering) = (&definitions.layers, outer.numbering);
        let own = section
            .optional("defaults", |defaults| Ok(row::section(defaults)?.inherit(outer.defaults)))?;
        let defaults = own.as_ref().or(outer.defaults);
        let list =
            |key| if outer.depth == 0 { layers.list(key) } else { layers.kept(section.list(key)) };
        let read_row = |node: &'a Node| {
            let mut keys = row::section(node)?.inherit(defaults);
            let name = name_part(keys.require("name")?)?;
            for change in layers.changes_to(node) {
                keys = row::section(change)?.inherit(Some(&keys));
            }
            RowPlan::read(name, &keys, numbering, definitions)
        };
        let inner = Surroundings { defaults, numbering, depth: outer.depth + 1 };
        let read_block = |node| Self::read(node, inner, definitions);
        let read_reserved = |node| Reserved::read(node, inner);
        let rows: Vec<_> = list("point").into_iter().map(read_row).collect::<Parsed<_>>()?;
        let blocks: Vec<_> = list("block").into_iter().map(read_block).collect::<Parsed<_>>()?;
        let reserved: Vec<_> =
            list("reserved").into_iter().map(read_reserved).collect::<Parsed<_>>()?;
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
    fn read(
        node: &'a Node,
        Surroundings { defaults, numbering, .. }: Surroundings,
    ) -> Parsed<Self> {
        let section = node.section(&["table", "from", "to"])?;
        let table = section.get("table").or(defaults.and_then(|defaults| defaults.get("table")));
        let first =
            numbering.address(section.require("from")?, table.map(read_table).transpose()?)?;
        let last =
            section.optional("to", |to| numbering.address(to, Some(first.table)))?.unwrap_or(first);
        if last.offset < first.offset {
            return Err(node.mistake("this range ends before it begins"));
        }
        Ok(Self { node, table: first.table, first: first.offset, last: last.offset })
    }
}
