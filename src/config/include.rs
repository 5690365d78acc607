//! `include`: further files with buses in them.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};

use crate::document::{self, Mistake, Node, Parsed};
use crate::profile::Pattern;

const KEYS: &[&str] = &["include", "bus"];
const MAX_DEPTH: usize = 8;
const MAX_FILES: usize = 10_000;
/// What editors and package managers put after the name of a copy that they leave behind.
const BACKUP_ENDINGS: &[&str] = &[
    "~", "#", ".bak", ".old", ".orig", ".rej", ".save", ".swp", ".tmp", ".dpkg-*", ".ucf-*",
    ".rpmnew", ".rpmsave",
];

pub(super) struct Included {
    pub folder: PathBuf,
    pub buses: Vec<Node>,
}

struct Reader<'a> {
    /// Each file is read once, however many patterns and links lead to it.
    seen: HashSet<PathBuf>,
    files: Vec<Included>,
    hints: &'a mut Vec<Mistake>,
}

/// The files that the config at `path` includes, each before those that it includes in turn.
pub(super) fn read(
    patterns: &[Node],
    path: &Path,
    folder: &Path,
    hints: &mut Vec<Mistake>,
) -> Parsed<Vec<Included>> {
    let seen = path.canonicalize().into_iter().collect();
    let mut reader = Reader { seen, files: Vec::new(), hints };
    reader.include(patterns, folder, 1)?;
    Ok(reader.files)
}

impl Reader<'_> {
    fn include(&mut self, patterns: &[Node], folder: &Path, depth: usize) -> Parsed<()> {
        for pattern in patterns {
            if depth > MAX_DEPTH {
                return Err(pattern.mistake(format!("includes may nest {MAX_DEPTH} deep at most")));
            }
            let paths = expand(pattern, folder)?;
            if paths.is_empty() {
                self.hints.push(pattern.mistake("this matches no file"));
            }
            for path in paths {
                self.read_file(&path, depth).map_err(|mistake| mistake.at(&pattern.place))?;
            }
        }
        Ok(())
    }

    fn read_file(&mut self, path: &Path, depth: usize) -> Parsed<()> {
        let real_path = path.canonicalize().map_err(|error| unreadable(path, &error))?;
        if !real_path.is_file() {
            return Err(Mistake::new(format!("{} is not a file", path.display()))
                .help("for the files of a folder, write a pattern, as in \"conf.d/*.toml\""));
        }
        if !self.seen.insert(real_path) {
            return Ok(());
        }
        if self.files.len() == MAX_FILES {
            return Err(Mistake::new(format!("a config may include {MAX_FILES} files at most")));
        }
        let root = document::load_private(path, KEYS)?;
        let file = root.section(KEYS).map_err(|mistake| {
            mistake.help("an included file holds only [[bus]] sections and `include`; keep other settings in the main file, and profiles where the pattern does not match them")
        })?;
        let folder = path.parent().unwrap_or(path);
        self.files.push(Included { folder: folder.into(), buses: file.list("bus").to_vec() });
        self.include(file.list("include"), folder, depth + 1)
    }
}

fn unreadable(path: &Path, error: &io::Error) -> Mistake {
    Mistake::new(format!("cannot read {}: {error}", path.display()))
}

/// The paths that a pattern stands for, in the order of their names.
fn expand(pattern: &Node, folder: &Path) -> Parsed<Vec<PathBuf>> {
    // A path typed on Windows names the same file here.
    let written = pattern.name()?.replace('\\', "/");
    if written.contains("**") {
        return Err(pattern
            .mistake("`**` does not search the folders below")
            .help("give a pattern for each level, as in [\"sites/*.toml\", \"sites/*/*.toml\"]"));
    }
    let (mut paths, mut has_wildcard) = (vec![folder.to_path_buf()], false);
    for part in Path::new(&written).components().filter(|part| *part != Component::CurDir) {
        let name = part.as_os_str().to_string_lossy();
        let mut next = Vec::new();
        for path in paths {
            // Past a wildcard, what is missing is simply no match.
            if has_wildcard && is_missing(&path.join(".")) {
                continue;
            }
            if Pattern::has_wildcard(&name) {
                let matches = entries(&path, &name).map_err(|error| unreadable(&path, &error));
                next.extend(matches.map_err(|mistake| mistake.at(&pattern.place))?);
            } else if !has_wildcard || !is_missing(&path.join(part)) {
                next.push(path.join(part));
            }
            if next.len() > MAX_FILES {
                return Err(pattern.mistake(format!("this matches more than {MAX_FILES} files")));
            }
        }
        paths = next;
        has_wildcard |= Pattern::has_wildcard(&name);
    }
    paths.retain(|path| !(has_wildcard && path.is_dir()));
    Ok(paths)
}

/// What is there but cannot be read is not missing, lest its buses vanish without a word.
fn is_missing(path: &Path) -> bool {
    let is_absence = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory);
    path.symlink_metadata().is_err_and(|error| is_absence(error.kind()))
}

fn entries(folder: &Path, written: &str) -> io::Result<Vec<PathBuf>> {
    let (pattern, mut paths) = (Pattern::new(written), Vec::new());
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        let text = name.to_string_lossy();
        if pattern.is(&text) && !is_hidden_or_backup(&text) {
            paths.push(folder.join(name));
        }
    }
    paths.sort();
    Ok(paths)
}

fn is_hidden_or_backup(name: &str) -> bool {
    name.starts_with(['.', '~'])
        || BACKUP_ENDINGS.iter().any(|ending| Pattern::new(&format!("*{ending}")).is(name))
}
