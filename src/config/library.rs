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
    pub folder: &'a Path,
    pub hints: Vec<Mistake>,
    units: PreferredUnits,
    profiles: HashMap<Digest, Arc<Profile>>,
    poll_lists: HashMap<Digest, Arc<PollList>>,
    points: usize,
}

/// A built-in name, or a path from `folder`.
pub(crate) fn load_profile(name: &str, folder: &Path) -> Parsed<Profile> {
    let is_builtin = profile::builtin_names().any(|builtin| builtin.eq_ignore_ascii_case(name));
    // A path typed on Windows names the same file here.
    let path: PathBuf = folder.join(name.replace('\\', "/"));
    if !is_builtin && (name.contains(['/', '\\', '.']) || path.is_file()) {
        return Profile::read(&document::load(&path)?);
    }
    profile::builtin(name)
}

impl<'a> Library<'a> {
    pub fn new(folder: &'a Path, units: PreferredUnits) -> Self {
        Self {
            folder,
            units,
            hints: Vec::new(),
            profiles: HashMap::new(),
            poll_lists: HashMap::new(),
            points: 0,
        }
    }

    pub fn profile(&mut self, node: &Node) -> Parsed<Arc<Profile>> {
        let (name, folder) = (node.name()?, self.folder);
        let is_new = !self.profiles.contains_key(&Digest::of(name));
        let profile = self.variant(node, Digest::of(name), || {
            load_profile(name, folder).map_err(|mistake| mistake.at(&node.place))
        })?;
        if is_new {
            self.hints.extend(profile.hints.iter().cloned());
        }
        Ok(profile)
    }

    /// `profile` is one of this library's.
    pub fn in_preferred_units(
        &mut self,
        node: &Node,
        profile: Arc<Profile>,
    ) -> Parsed<Arc<Profile>> {
        let key = Digest::of(("prefer_units", Arc::as_ptr(&profile)));
        if let Some(known) = self.profiles.get(&key) {
            return Ok(Arc::clone(known));
        }
        let mut preferred = profile;
        if self.units.would_change(&preferred) {
            self.count(node, preferred.points.len())?;
            preferred = Arc::new(self.units.applied_to(&preferred));
        }
        self.profiles.insert(key, Arc::clone(&preferred));
        Ok(preferred)
    }

    pub fn variant(
        &mut self,
        node: &Node,
        key: Digest,
        make: impl FnOnce() -> Parsed<Profile>,
    ) -> Parsed<Arc<Profile>> {
        if !self.profiles.contains_key(&key) {
            let profile = make()?;
            self.count(node, profile.points.len())?;
            self.profiles.insert(key, Arc::new(profile));
        }
        Ok(Arc::clone(&self.profiles[&key]))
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
