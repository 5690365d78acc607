//! How a block or a point repeats, and what each repeat is called.

use super::MAX_POINTS;
use crate::document::{Node, Parsed, Section};

pub(super) struct Repeat {
    count: u32,
    first: u32,
    every: u32,
    names: Vec<String>,
    /// From one repeat to the next, if given.
    pub stride: Option<u16>,
}

/// One repeat: its place from 0, the number that formulas see, and its part of the name.
pub(super) struct Instance {
    pub index: u32,
    pub number: u32,
    pub label: String,
}

impl Repeat {
    pub fn read(section: &Section) -> Parsed<Option<Self>> {
        let number = |key, least, most| section.optional(key, |node| node.integer(least..=most));
        let names = section
            .optional("names", |names| names.each(|name| name_part(name).map(String::from)))?;
        let stride = section.optional("stride", |node| node.integer(1..=u16::MAX))?;
        let count = match (&names, section.get("count")) {
            (Some(names), _) => {
                section.forbid(&["count", "first", "every"], "cannot go with `names`")?;
                names.len() as u32
            }
            (None, Some(count)) => count.integer(1..=u32::MAX).and_then(|number| {
                let too_many = || {
                    count.mistake(format!("a profile may expand to {MAX_POINTS} points at most"))
                };
                if number as usize > MAX_POINTS { Err(too_many()) } else { Ok(number) }
            })?,
            (None, None) => {
                return section.forbid(&["first", "every"], "needs `count`").map(|()| None);
            }
        };
        Ok(Some(Self {
            count,
            first: number("first", 0, 1_000_000)?.unwrap_or(1),
            every: number("every", 1, 10_000)?.unwrap_or(1),
            names: names.unwrap_or_default(),
            stride,
        }))
    }

    pub fn count(&self) -> usize {
        self.count as usize
    }

    pub fn instances(&self) -> impl Iterator<Item = Instance> {
        (0..self.count).map(|index| {
            let number = self.first + index * self.every;
            let label =
                self.names.get(index as usize).cloned().unwrap_or_else(|| number.to_string());
            Instance { index, number, label }
        })
    }
}

/// A name that patterns can pick out.
pub(super) fn name_part(node: &Node) -> Parsed<&str> {
    match node.name()? {
        name if name.contains(['*', '?']) => {
            Err(node.mistake("a name cannot hold * or ?, which patterns use"))
        }
        name if name.chars().count() > 100 => {
            Err(node.mistake("a name may have 100 characters at most"))
        }
        name => Ok(name),
    }
}
