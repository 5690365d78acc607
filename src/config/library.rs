//! The profiles and poll lists of one config. Devices that are set up alike share them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::document::{self, Digest, Mistake, Node, Parsed};
use crate::poll::PollList;
use crate::profile::{self, PreferredUnits, Profile};

/// Of all profiles and poll lists together: about a hundred different full monitoring hosts.
const MAX_POINTS: usize = 5_000_000;

pub(super) struct Library<'a> {
    /// The main file's.
    pub folder: &'a Path,
    /// That of the file which is being read.
    pub folder_of_bus: &'a Path,
    pub hints: Vec<Mistake>,
    units: PreferredUnits,
    loaded: HashMap<(&'a Path, String), Loaded>,
    variants: HashMap<Digest, Arc<Profile>>,
    poll_lists: HashMap<Digest, Arc<PollList>>,
    points: usize,
}

#[derive(Clone)]
pub(super) struct Loaded {
    /// As its file has it.
    pub plain: Arc<Profile>,
    /// In the preferred units.
    pub converted: Arc<Profile>,
}

/// A built-in name, or a path from `folder`.
pub(crate) fn load_profile(name: &str, folder: &Path) -> Parsed<Profile> {
    let is_builtin = profile::builtin_names().any(|builtin| builtin.eq_ignore_ascii_case(name));
    let path = path_of(name, folder);
    if !is_builtin && (name.contains(['/', '\\', '.']) || path.is_file()) {
        return Profile::read(&document::load(&path)?);
    }
    profile::builtin(name)
}

/// A path typed on Windows names the same file here.
fn path_of(name: &str, folder: &Path) -> PathBuf {
    folder.join(name.replace('\\', "/"))
}

impl<'a> Library<'a> {
    pub fn new(folder: &'a Path, units: PreferredUnits) -> Self {
        Self {
            folder,
            folder_of_bus: folder,
            units,
            hints: Vec::new(),
            loaded: HashMap::new(),
            variants: HashMap::new(),
            poll_lists: HashMap::new(),
            points: 0,
        }
    }

    pub fn profile(&mut self, node: &Node) -> Parsed<Loaded> {
        let (name, folder) = (node.name()?, self.folder_with(node)?);
        if let Some(known) = self.loaded.get(&(folder, name.into())) {
            return Ok(known.clone());
        }
        let plain = load_profile(name, folder).map_err(|mistake| mistake.at(&node.place))?;
        self.count(node, plain.points.len())?;
        self.hints.extend(plain.hints.iter().cloned());
        let converted = self.units.applied_to(&plain).map(Arc::new);
        let plain = Arc::new(plain);
        let loaded = Loaded { converted: converted.unwrap_or_else(|| Arc::clone(&plain)), plain };
        self.loaded.insert((folder, name.into()), loaded.clone());
        Ok(loaded)
    }

    /// An included file's profile may lie beside that file, or beside the main one.
    fn folder_with(&self, profile: &Node) -> Parsed<&'a Path> {
        let name = profile.name()?;
        let file_in =
            |folder| path_of(name, folder).canonicalize().ok().filter(|path| path.is_file());
        match (file_in(self.folder_of_bus), file_in(self.folder)) {
            (Some(own), Some(main)) if own != main => Err(profile
                .mistake(format!("this could be {} or {}", own.display(), main.display()))
                .help("rename one of them, or give the whole path")),
            (Some(_), None) => Ok(self.folder_of_bus),
            _ => Ok(self.folder),
        }
    }

    /// What `correct` makes of the plain profile, in the preferred units.
    pub fn variant(
        &mut self,
        node: &Node,
        loaded: &Loaded,
        key: Digest,
        correct: impl FnOnce() -> Parsed<Profile>,
    ) -> Parsed<Arc<Profile>> {
        if !self.variants.contains_key(&key) {
            let profile = self.units.applied_to_corrected(&correct()?, &loaded.converted);
            let own = profile.ids().filter(|id| profile.points.is_replaced(id.index()));
            self.count(node, own.count())?;
            self.variants.insert(key, Arc::new(profile));
        }
        Ok(Arc::clone(&self.variants[&key]))
    }

    pub fn poll_list(
        &mut self,
        node: &Node,
        key: Digest,
        make: impl FnOnce() -> Parsed<PollList>,
    ) -> Parsed<Arc<PollList>> {
        if !self.poll_lists.contains_key(&key) {
            let poll_list = make()?;
            self.count(node, poll_list.chosen.len())?;
            self.poll_lists.insert(key, Arc::new(poll_list));
        }
        Ok(Arc::clone(&self.poll_lists[&key]))
    }

    fn count(&mut self, node: &Node, points: usize) -> Parsed<()> {
        self.points += points;
        if self.points > MAX_POINTS {
            let mistake =
                node.mistake(format!("this config expands to more than {MAX_POINTS} points"));
            return Err(mistake.help("devices with the same profile and settings count once"));
        }
        Ok(())
    }
}
