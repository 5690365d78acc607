//! The tree's lists and tables.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::{Mistake, Parsed, Place, privacy};

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) place: Place,
    pub(super) item: Item,
    pub(super) is_key: bool,
}

#[derive(Clone, Debug, Hash)]
pub(super) enum Item {
    Text(String),
    /// As written, so that no digit is lost.
    Number(String),
    Flag(bool),
    List(Vec<Node>),
    Table(Vec<(Node, Node)>),
}

impl Hash for Node {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.item.hash(hasher);
    }
}

/// Tells whether contents have changed. Comments and layout do not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Digest(u64);

impl Digest {
    pub fn of(contents: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        contents.hash(&mut hasher);
        Self(hasher.finish())
    }
}

impl Node {
    /// A value that may be a secret is taken out of the message.
    pub fn mistake(&self, message: impl Into<String>) -> Mistake {
        match &self.item {
            Item::Text(value) | Item::Number(value) if !self.is_key && self.place.is_private() => {
                self.place.mistake(privacy::without_value(&message.into(), value))
            }
            _ => self.place.mistake(message),
        }
    }

    pub fn is_table(&self) -> bool {
        matches!(self.item, Item::Table(_))
    }

    pub fn is_list(&self) -> bool {
        matches!(self.item, Item::List(_))
    }

    pub fn is_number(&self) -> bool {
        matches!(self.item, Item::Number(_))
    }

    /// A list's items. A lone value counts as a list of one.
    pub fn list(&self) -> &[Node] {
        match &self.item {
            Item::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// Reads every item of a list.
    pub fn each<'a, T>(&'a self, read: impl FnMut(&'a Node) -> Parsed<T>) -> Parsed<Vec<T>> {
        self.list().iter().map(read).collect()
    }

    /// The two ends of `[first, last]`.
    pub fn pair(&self) -> Parsed<(&Node, &Node)> {
        match self.list() {
            [first, last] => Ok((first, last)),
            _ => Err(self.mistake("expected two values, as in [0, 10]")),
        }
    }

    /// The keys and values of a table whose keys the user chooses.
    pub fn entries(&self) -> Parsed<&[(Node, Node)]> {
        match &self.item {
            Item::Table(entries) => Ok(entries),
            Item::List(_) => {
                Err(self.mistake("expected one table, not a list").help("use single brackets"))
            }
            _ => Err(self.mistake("expected a table of keys and values")),
        }
    }

    /// The value of one key of a table, in any letter case.
    pub fn find(&self, name: &str) -> Option<&Node> {
        let is_it = |key: &Node| key.text().is_ok_and(|key| key.eq_ignore_ascii_case(name));
        self.entries().ok()?.iter().find(|(key, _)| is_it(key)).map(|(_, value)| value)
    }

    /// A table that may hold only the given keys, in any letter case.
    pub fn section(&self, known: &[&'static str]) -> Parsed<Section<'_>> {
        let mut entries: Vec<(&'static str, &Node)> = Vec::new();
        for (key, value) in self.entries()? {
            let written = key.text()?;
            let Some(&name) = known.iter().find(|name| name.eq_ignore_ascii_case(written)) else {
                let mistake = key.mistake(format!("unknown key `{written}`"));
                if written.eq_ignore_ascii_case("include") {
                    return Err(mistake.help("`include` belongs above a config's first section"));
                }
                return Err(mistake.suggest(written, known.iter().copied()));
            };
            if entries.iter().any(|(earlier, _)| *earlier == name) {
                let mistake = key.mistake(format!("`{name}` is written in two ways"));
                return Err(mistake.help("give it once, or spell every section of this name alike"));
            }
            entries.push((name, value));
        }
        Ok(Section { node: self, entries })
    }
}

/// A table whose keys are all known.
#[derive(Clone)]
pub(crate) struct Section<'a> {
    pub node: &'a Node,
    entries: Vec<(&'static str, &'a Node)>,
}

impl<'a> Section<'a> {
    pub fn get(&self, key: &str) -> Option<&'a Node> {
        self.entries.iter().find(|(name, _)| *name == key).map(|(_, node)| *node)
    }

    /// Takes from `defaults` every key that this section lacks.
    pub fn inherit(mut self, defaults: Option<&Self>) -> Self {
        self.entries.extend(defaults.iter().flat_map(|defaults| &defaults.entries));
        self
    }

    pub fn only(&self, keys: &[&str]) -> Self {
        let entries = self.entries.iter().filter(|(name, _)| keys.contains(name));
        Self { node: self.node, entries: entries.copied().collect() }
    }

    pub fn require(&self, key: &str) -> Parsed<&'a Node> {
        self.get(key).ok_or_else(|| {
            self.node.mistake(format!("`{key}` is missing")).help(format!("add `{key} = ...`"))
        })
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&'a Node) -> Parsed<T>,
    ) -> Parsed<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// A switch that is off unless given.
    pub fn flag(&self, key: &str) -> Parsed<bool> {
        Ok(self.optional(key, Node::flag)?.unwrap_or(false))
    }

    /// A list that is empty unless given.
    pub fn list(&self, key: &str) -> &'a [Node] {
        self.get(key).map_or(&[], Node::list)
    }

    /// A table of the user's keys that is empty unless given.
    pub fn entries(&self, key: &str) -> Parsed<&'a [(Node, Node)]> {
        Ok(self.optional(key, Node::entries)?.unwrap_or(&[]))
    }

    /// Refuses keys that mean nothing here, since ignoring them would hide a mistake.
    pub fn forbid(&self, keys: &[&str], reason: &str) -> Parsed<()> {
        match keys.iter().find_map(|key| Some((key, self.get(key)?))) {
            Some((key, node)) => Err(node.mistake(format!("`{key}` {reason}"))),
            None => Ok(()),
        }
    }
}
