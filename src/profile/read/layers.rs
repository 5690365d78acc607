//! `extends`: a profile's file, laid over those of the built-in profiles that it changes.

use std::collections::HashSet;
use std::ptr;

use super::{KEYS, MAX_NESTING};
use crate::document::{self, Node, Parsed, Section};
use crate::profile::{Pattern, builtin_text};

/// The lists whose entries have names.
const LISTS: [&str; 4] = ["point", "block", "command", "event"];

pub(super) struct Layers<'a> {
    /// The profile's own file is the last.
    files: Vec<Section<'a>>,
    /// Entries that are removed or replaced, or that only change another.
    dropped: HashSet<*const Node>,
    changes: Vec<Change<'a>>,
}

struct Change<'a> {
    row: &'a Node,
    keys: &'a Node,
}

struct TableEntry<'a> {
    list: &'static str,
    /// After the names of the blocks around it.
    name: String,
    node: &'a Node,
}

/// The files that a profile builds on, the innermost first.
pub(super) fn extended(root: &Node) -> Parsed<Vec<Node>> {
    let mut files = Vec::new();
    while let Some(node) = files.first().unwrap_or(root).find("extends") {
        if files.len() == MAX_NESTING {
            return Err(node.mistake("these profiles extend each other in a circle"));
        }
        let (name, text) = builtin_text(node.name()?).map_err(|mistake| mistake.at(&node.place))?;
        files.insert(0, document::parse(&format!("profiles/{name}.toml"), text.as_bytes())?);
    }
    Ok(files)
}

impl<'a> Layers<'a> {
    pub fn new(extended: &'a [Node], root: &'a Node) -> Parsed<Self> {
        let files = extended.iter().chain([root]).map(|file| file.section(KEYS));
        let files: Vec<_> = files.collect::<Parsed<_>>()?;
        files[0].forbid(&["remove"], "needs `extends`")?;
        let mut layers =
            Self { files: files.clone(), dropped: HashSet::new(), changes: Vec::new() };
        if let [first, later @ ..] = &files[..]
            && !later.is_empty()
        {
            let mut known = entries(first.node, "");
            for file in later {
                file.require("name")?;
                file.forbid(&["defaults", "base"], "comes from the profile that this one extends")?;
                layers.remove(file.list("remove"), &mut known)?;
                layers.lay_over(file, &mut known);
            }
        }
        Ok(layers)
    }

    fn remove(&mut self, patterns: &[Node], known: &mut Vec<TableEntry<'a>>) -> Parsed<()> {
        for node in patterns {
            let pattern = Pattern::new(node.name()?);
            if !known.iter().any(|entry| pattern.matches(&entry.name)) {
                let names = known.iter().map(|entry| entry.name.as_str());
                let mistake = node.mistake(format!("there is no `{}` to remove", pattern.as_str()));
                return Err(mistake.suggest(pattern.as_str(), names));
            }
        }
        for node in patterns {
            let pattern = Pattern::new(node.name()?);
            self.drop_where(known, |entry| pattern.matches(&entry.name));
        }
        Ok(())
    }

    fn lay_over(&mut self, file: &Section<'a>, known: &mut Vec<TableEntry<'a>>) {
        let has_phases =
            |row: &Node| row.find("phases").is_some_and(|flag| flag.flag().is_ok_and(|on| on));
        let mut added = Vec::new();
        for entry in entries(file.node, "") {
            let is_same = |old: &TableEntry| old.list == entry.list && old.name == entry.name;
            let is_top_row = file.list("point").iter().any(|row| ptr::eq(row, entry.node));
            let changed = known
                .iter()
                .find(|old| is_same(old) && has_phases(old.node) == has_phases(entry.node));
            match changed {
                Some(old) if is_top_row => {
                    self.changes.push(Change { row: old.node, keys: entry.node });
                    self.dropped.insert(entry.node);
                    continue;
                }
                Some(_) if entry.list != "point" => {
                    let inside = format!("{}.", entry.name);
                    let is_inside =
                        |old: &TableEntry| entry.list == "block" && old.name.starts_with(&inside);
                    self.drop_where(known, |old| is_same(old) || is_inside(old));
                }
                _ => {}
            }
            added.push(entry);
        }
        known.append(&mut added);
    }

    fn drop_where(&mut self, known: &mut Vec<TableEntry<'a>>, goes: impl Fn(&TableEntry) -> bool) {
        for entry in known.extract_if(.., |entry| goes(entry)) {
            self.dropped.insert(entry.node);
        }
    }

    /// Every top-level key, from the last file that has it.
    pub fn merged(&self) -> Section<'a> {
        let over = |under: Section<'a>, file: &Section<'a>| file.clone().inherit(Some(&under));
        self.files[1..].iter().fold(self.files[0].clone(), over)
    }

    /// A table such as `[device]`, merged key by key.
    pub fn section(&self, name: &str, keys: &[&'static str]) -> Parsed<Option<Section<'a>>> {
        let mut merged = None;
        for node in self.files.iter().filter_map(|file| file.get(name)) {
            merged = Some(node.section(keys)?.inherit(merged.as_ref()));
        }
        Ok(merged)
    }

    /// The entries of a table such as `[group]` in every file, those that count most last.
    pub fn entries(&self, name: &str) -> Parsed<Vec<&'a (Node, Node)>> {
        let mut all = Vec::new();
        for file in &self.files {
            all.extend(file.entries(name)?);
        }
        Ok(all)
    }

    /// What is left of a top-level list, over all files.
    pub fn list(&self, name: &str) -> Vec<&'a Node> {
        self.files.iter().flat_map(|file| self.kept(file.list(name))).collect()
    }

    pub fn kept(&self, list: &'a [Node]) -> Vec<&'a Node> {
        list.iter().filter(|node| !self.dropped.contains(&ptr::from_ref(*node))).collect()
    }

    /// The rows that change this one, in the order in which they apply.
    pub fn changes_to(&self, row: &Node) -> impl Iterator<Item = &'a Node> {
        self.changes.iter().filter(move |change| ptr::eq(change.row, row)).map(|change| change.keys)
    }

    /// The profile's own file, and those that it extends.
    pub fn own_and_extended(&self) -> (&Section<'a>, &[Section<'a>]) {
        let last = self.files.len() - 1;
        (&self.files[last], &self.files[..last])
    }
}

/// All that has a name in a file or a block, at any depth.
fn entries<'a>(table: &'a Node, prefix: &str) -> Vec<TableEntry<'a>> {
    let mut found = Vec::new();
    for list in LISTS {
        for node in table.find(list).map_or(&[][..], Node::list) {
            let name = node.find("name").and_then(|name| name.name().ok());
            found.extend(name.map(|name| TableEntry {
                list,
                name: format!("{prefix}{name}"),
                node,
            }));
            if list == "block" {
                let inner = name.map_or(prefix.into(), |name| format!("{prefix}{name}."));
                found.extend(entries(node, &inner));
            }
        }
    }
    found
}
