//! Gives every repeat of every row its own name and address.

use std::rc::Rc;

use super::block::{BlockPlan, ByTable};
use super::repeat::Instance;
use super::row::{RowPlan, Variant};
use crate::document::{Mistake, Node, Parsed};
use crate::model::{Catalog, PointInfo, Span, Table};
use crate::profile::{Limits, Links, Point, Scope, ScopeId};

/// Where in the tree of repeats a point or scope stands.
#[derive(Clone, Default)]
pub(super) struct Position {
    /// What the names here begin with: nothing, or text ending in a dot.
    pub prefix: Rc<str>,
    /// The innermost repeat's number.
    pub number: u32,
    base: ByTable,
    scope: Option<ScopeId>,
    guard: Option<ScopeId>,
}

pub(super) struct PointOrigin<'a> {
    pub row: &'a RowPlan<'a>,
    /// As in `Position`.
    pub prefix: Rc<str>,
    /// What the point's formulas call `number`.
    pub number: u32,
}

#[derive(Default)]
pub(super) struct Expansion<'a> {
    infos: Vec<PointInfo>,
    pub points: Vec<Point>,
    pub scopes: Vec<Scope>,
    pub readable: Vec<Span>,
    pub forbidden: Vec<Span>,
    /// Where each point and each scope came from, for resolving names and for errors.
    pub point_origins: Vec<PointOrigin<'a>>,
    pub scope_origins: Vec<(&'a BlockPlan<'a>, Position)>,
}

impl<'a> Expansion<'a> {
    pub fn of(root: &'a BlockPlan<'a>, limits: &Limits) -> Parsed<Self> {
        let mut expansion = Self::default();
        expansion.block(root, &Position::default(), limits)?;
        Ok(expansion)
    }

    pub fn take_catalog(&mut self) -> Parsed<Catalog> {
        let catalog = Catalog::new(std::mem::take(&mut self.infos));
        match catalog.duplicate() {
            Some(id) => {
                let row = self.point_origins[id.index()].row;
                Err(row.node.mistake(format!("there are two points named `{}`", catalog[id].name)))
            }
            None => Ok(catalog),
        }
    }

    /// One hint is enough for a file whose addresses all follow the same numbering.
    pub fn hints(&self) -> Vec<Mistake> {
        let hints = self.point_origins.iter().find_map(|PointOrigin { row, .. }| {
            let message =
                format!("address {} looks like a register number from a manual", row.offset?);
            let help = format!(
                "{}; if it is meant as it stands, put `base = 0` there",
                row.numbering_hint.as_ref()?
            );
            Some(row.node.mistake(message).help(help))
        });
        hints.into_iter().collect()
    }

    fn block(&mut self, block: &'a BlockPlan<'a>, outer: &Position, limits: &Limits) -> Parsed<()> {
        let instances: Vec<_> = match &block.repeat {
            Some(repeat) => repeat.instances().map(Some).collect(),
            None => vec![None],
        };
        for instance in instances {
            let position = self.enter(block, outer, instance);
            for row in &block.rows {
                row.variants()
                    .iter()
                    .try_for_each(|variant| self.point(row, variant, &position, limits))?;
            }
            for reserved in &block.reserved {
                let start = position.base.of(reserved.table) + u64::from(reserved.first);
                let count = u32::from(reserved.last - reserved.first) + 1;
                self.readable.push(span(reserved.node, reserved.table, start, count.min(65535))?);
            }
            block.blocks.iter().try_for_each(|inner| self.block(inner, &position, limits))?;
        }
        Ok(())
    }

    fn enter(
        &mut self,
        block: &'a BlockPlan<'a>,
        outer: &Position,
        instance: Option<Instance>,
    ) -> Position {
        let index = instance.as_ref().map_or(0, |instance| u64::from(instance.index));
        let parts = block.name.iter().chain(instance.iter().map(|instance| &instance.label));
        let mut position = Position {
            prefix: parts.fold(outer.prefix.to_string(), |prefix, part| prefix + part + ".").into(),
            number: instance.as_ref().map_or(outer.number, |instance| instance.number),
            base: ByTable {
                registers: outer.base.registers
                    + block.offset.registers
                    + index * block.stride.registers,
                bits: outer.base.bits + block.offset.bits + index * block.stride.bits,
            },
            ..*outer
        };
        if block.present.is_some() || block.valid.is_some() {
            position.scope = Some(ScopeId(self.scopes.len() as u32));
            position.guard = if block.valid.is_some() { position.scope } else { outer.guard };
            self.scopes.push(Scope {
                name: position.prefix.trim_end_matches('.').into(),
                parent: outer.scope,
                present: None,
                valid: None,
                outer_guard: outer.guard,
            });
            self.scope_origins.push((block, position.clone()));
        }
        position
    }

    fn point(
        &mut self,
        row: &'a RowPlan<'a>,
        variant: &Variant,
        position: &Position,
        limits: &Limits,
    ) -> Parsed<()> {
        let start = row
            .offset
            .map(|offset| position.base.of(row.table) + u64::from(offset) + variant.distance);
        let own_span = start
            .map(|start| span(row.node, row.table, start, variant.row.codec.count()))
            .transpose()?;
        let coil = row
            .write_coil
            .map(|coil| position.base.bits + u64::from(coil) + u64::from(variant.index));
        let coil = coil.map(|coil| span(row.node, Table::Coil, coil, 1)).transpose()?;
        let point = Point {
            span: own_span,
            row: variant.row.clone(),
            scope: position.scope,
            guard: position.guard,
            is_input: false,
            links: coil
                .map(|coil| Box::new(Links { write_coil: Some(coil.start), ..Links::default() })),
        };
        if let Some(span) = own_span {
            if point.is_readable() {
                limits.check_read(row.node, span)?;
                self.readable.push(limits.aligned(span));
            } else {
                self.forbidden.push(span);
            }
        }
        self.infos.push(PointInfo::new(
            &format!("{}{}", position.prefix, variant.name),
            variant.about.clone(),
        ));
        self.points.push(point);
        self.point_origins.push(PointOrigin {
            row,
            prefix: position.prefix.clone(),
            number: variant.number.unwrap_or(position.number),
        });
        Ok(())
    }
}

fn span(node: &Node, table: Table, start: u64, count: u32) -> Parsed<Span> {
    let last = start + u64::from(count) - 1;
    match (u16::try_from(start), u16::try_from(count), u16::try_from(last)) {
        (Ok(start), Ok(count), Ok(_)) => Ok(Span::new(table, start, count)),
        _ => Err(node
            .mistake(format!("this reaches address {last}, past the last one, 65535"))
            .help("check the address, the type's width, and the count and stride of its repeats")),
    }
}
