//! Imports make no circle, neither among the crate's top-level modules nor among the children of
//! any module. A name counts where it is defined, not where it is re-exported. Test code is exempt.
#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

/// From the crate's root, without `crate`.
type ModulePath = Vec<String>;

#[derive(Default)]
struct Module {
    /// Every path that it names, as written.
    paths: Vec<Vec<String>>,
    /// The names that `use` brings in, each with its path as written.
    imports: BTreeMap<String, Vec<String>>,
}

/// Words, `::` and single marks, without comments and literals.
fn tokens(mut text: &str) -> VecDeque<&str> {
    let mut tokens = VecDeque::new();
    while let Some(first) = text.chars().next() {
        let length = if let Some(length) = comment_or_literal(text) {
            text = &text[length..];
            continue;
        } else if first.is_alphanumeric() || first == '_' {
            text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())
        } else if text.starts_with("::") {
            2
        } else {
            first.len_utf8()
        };
        if !first.is_whitespace() {
            tokens.push_back(&text[..length]);
        }
        text = &text[length..];
    }
    tokens
}

/// The length of the one that the text begins with.
fn comment_or_literal(text: &str) -> Option<usize> {
    let through = |from: usize, end: &str| Some(from + text[from..].find(end)? + end.len());
    if let Some(raw) = text.strip_prefix("r").or(text.strip_prefix("br")) {
        let body = raw.trim_start_matches('#').strip_prefix('"')?;
        let hashes = "#".repeat(raw.len() - body.len() - 1);
        return through(text.len() - body.len(), &format!("\"{hashes}"));
    }
    let mut chars = text.char_indices();
    match (chars.next()?.1, chars.clone().next()?.1) {
        ('/', '/') => through(2, "\n"),
        ('/', '*') => through(2, "*/"),
        ('\'', '\\') => through(3, "'"),
        // Without the closing quote it is a lifetime.
        ('\'', _) => chars.nth(1).filter(|&(_, c)| c == '\'').map(|(at, _)| at + 1),
        ('"', _) => loop {
            match chars.next()? {
                (at, '"') => return Some(at + 1),
                (_, '\\') => _ = chars.next(),
                _ => {}
            }
        },
        _ => None,
    }
}

/// Takes the tokens up to the bracket that closes the one just taken.
fn take_group<'a>(tokens: &mut VecDeque<&'a str>) -> VecDeque<&'a str> {
    let (mut group, mut depth) = (VecDeque::new(), 0);
    while let Some(token) = tokens.pop_front() {
        match token {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" if depth == 0 => break,
            ")" | "]" | "}" => depth -= 1,
            _ => {}
        }
        group.push_back(token);
    }
    group
}

/// Passes over an item, a statement, a field or a match arm.
fn skip_item(tokens: &mut VecDeque<&str>) {
    let mut has_body = false;
    while let Some(token) = tokens.pop_front() {
        match token {
            "fn" | "impl" | "struct" | "let" | "static" | "type" => has_body = true,
            "(" | "[" => _ = take_group(tokens),
            "{" => return drop(take_group(tokens)),
            "," if has_body => {}
            ";" | "," | "}" => return,
            _ => {}
        }
    }
}

#[derive(Default)]
struct Crate(BTreeMap<ModulePath, Module>);

impl Crate {
    /// `source` gives the text of each module that has a file.
    fn read(source: &dyn Fn(&[String]) -> String) -> Self {
        let mut modules = Self::default();
        modules.read_module(Vec::new(), tokens(&source(&[])), source);
        modules
    }

    fn read_module(
        &mut self,
        name: ModulePath,
        mut rest: VecDeque<&str>,
        source: &dyn Fn(&[String]) -> String,
    ) {
        let mut module = Module::default();
        while let Some(token) = rest.pop_front() {
            match (token, rest.front().copied()) {
                ("#", Some("[")) => {
                    rest.pop_front();
                    let attribute = take_group(&mut rest);
                    if attribute[0] == "cfg"
                        && attribute.contains(&"test")
                        && !attribute.contains(&"not")
                    {
                        skip_item(&mut rest);
                    }
                }
                ("mod", Some(child)) => {
                    let child = [&name[..], &[child.into()]].concat();
                    rest.pop_front();
                    if rest.pop_front() == Some("{") {
                        self.read_module(child, take_group(&mut rest), source);
                    } else {
                        self.read_module(child.clone(), tokens(&source(&child)), source);
                    }
                }
                ("use", Some(next)) if next != "<" => module.read_use(&mut rest, &[]),
                (_, Some("::")) => {
                    let mut path = vec![token.to_owned()];
                    while rest.pop_front_if(|token| *token == "::").is_some() {
                        path.extend(rest.pop_front().map(String::from));
                    }
                    module.paths.push(path);
                }
                _ => {}
            }
        }
        self.0.insert(name, module);
    }

    /// The module that defines what the path names. For another crate's item it is `from` itself,
    /// or the module that re-exports it.
    fn resolve(&self, from: &ModulePath, path: &[String]) -> ModulePath {
        let mut here = from.clone();
        for (index, segment) in path.iter().enumerate() {
            let child = [&here[..], std::slice::from_ref(segment)].concat();
            match (segment.as_str(), self.0[&here].imports.get(segment)) {
                ("crate", _) => here.clear(),
                ("super", _) => _ = here.pop(),
                ("self", _) => {}
                _ if self.0.contains_key(&child) => here = child,
                (_, Some(import)) if self.is_ours(&here, import) => {
                    return self.resolve(&here, &[import, &path[index + 1..]].concat());
                }
                _ => break,
            }
        }
        here
    }

    fn is_ours(&self, from: &ModulePath, path: &[String]) -> bool {
        matches!(path[0].as_str(), "crate" | "super" | "self")
            || self.0.contains_key(&[from, &path[..1]].concat())
    }

    /// For each module, the siblings that it or its children use, each with one such use.
    fn uses(&self) -> BTreeMap<ModulePath, BTreeMap<ModulePath, String>> {
        let mut uses = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (from, module) in &self.0 {
            for path in &module.paths {
                let to = self.resolve(from, path);
                if let Some(level) = from.iter().zip(&to).position(|(own, other)| own != other) {
                    let example = format!("{} uses {}", from.join("::"), path.join("::"));
                    let used = uses.entry(from[..=level].to_vec()).or_default();
                    used.entry(to[..=level].to_vec()).or_insert(example);
                }
            }
        }
        uses
    }

    /// The shortest circle through each module that is on one.
    fn circles(&self) -> BTreeSet<BTreeSet<String>> {
        let uses = self.uses();
        let mut circles = BTreeSet::new();
        for start in uses.keys() {
            let mut seen = BTreeSet::new();
            let mut trails = VecDeque::from([(start, BTreeSet::new())]);
            while let Some((module, trail)) = trails.pop_front() {
                if module == start && !trail.is_empty() {
                    circles.insert(trail);
                    break;
                }
                for (next, example) in uses.get(module).into_iter().flatten() {
                    if seen.insert(next) {
                        trails.push_back((next, &trail | &BTreeSet::from([example.clone()])));
                    }
                }
            }
        }
        circles
    }
}

impl Module {
    /// Reads a tree such as `a::{b, c::d as e}`, and the mark after it.
    fn read_use(&mut self, rest: &mut VecDeque<&str>, prefix: &[String]) {
        let (mut path, mut alias) = (prefix.to_vec(), None);
        while let Some(token) = rest.pop_front() {
            match token {
                "{" => {
                    let mut group = take_group(rest);
                    while !group.is_empty() {
                        self.read_use(&mut group, &path);
                    }
                    rest.pop_front();
                    return;
                }
                ";" | "," => break,
                "as" => alias = rest.pop_front().map(String::from),
                "*" => {
                    assert!(path.last().unwrap() != "super", "`use super::*` hides what is used")
                }
                "::" => {}
                "self" if !path.is_empty() => {}
                _ => path.push(token.into()),
            }
        }
        self.imports.insert(alias.unwrap_or_else(|| path.last().unwrap().clone()), path.clone());
        self.paths.push(path);
    }
}

#[test]
fn imports_make_no_circle() {
    let source = |module: &[String]| {
        let base = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module.join("/"));
        let files = [base.join("lib.rs"), base.join("mod.rs"), base.with_extension("rs")];
        files.iter().find_map(|file| fs::read_to_string(file).ok()).unwrap()
    };
    let modules = Crate::read(&source);
    assert!(modules.uses()[&vec!["config".to_owned()]].contains_key(&vec!["profile".to_owned()]));
    let circles = modules.circles();
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let circles = |text: &'static str| Crate::read(&|_| text.into()).circles().len();
    let found = [
        "mod a { use crate::b::B; } mod b { use super::a::{self, A}; }",
        "mod a { fn f() { crate::b::g('\"') } } mod b { mod inner { use crate::{a::A, c}; } }",
        "mod a { use crate::b::B; } mod b { use crate::c::C; } mod c { use crate::a::A; }",
        "mod p { pub use a::A as Z; mod a { use super::b::B; } mod b { use crate::p::Z; } }",
        "mod a { #[cfg(test)] use x::{y}; use crate::b::B; } mod b { use crate::a::A; }",
    ];
    for text in found {
        assert_eq!(circles(text), 1, "{text}");
    }
    let allowed = [
        "mod a { use crate::b::B; } mod b { #[cfg(test)] mod tests { use crate::a::A; } }",
        "mod a { use crate::b::B; } mod b { const S: &str = r#\"\" crate::a::A\"#; // crate::a::A\n }",
        "mod p { use a::A; struct P; mod a { use super::P; } }",
    ];
    for text in allowed {
        assert_eq!(circles(text), 0, "{text}");
    }
}
