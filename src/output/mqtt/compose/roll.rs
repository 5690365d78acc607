//! The devices that the broker has been told of. It is kept on disk, so that one that leaves the
//! config while the gateway is stopped does not stay online for ever.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use tracing::warn;

/// A JSON list of names. Another format must take another name.
const FILE_NAME: &str = "devices-1.json";

pub(super) struct Roll {
    path: PathBuf,
    names: BTreeSet<String>,
}

impl Roll {
    pub fn load(folder: &Path) -> Self {
        let path = folder.join(FILE_NAME);
        let names = fs::read(&path).map(|json| {
            serde_json::from_slice(&json).unwrap_or_else(|error| {
                warn!("{} is damaged ({error}), and is made anew from the config", path.display());
                BTreeSet::new()
            })
        });
        Self { names: names.unwrap_or_default(), path }
    }

    pub fn is<'a>(&self, mut names: impl ExactSizeIterator<Item = &'a String>) -> bool {
        names.len() == self.names.len() && names.all(|name| self.names.contains(name))
    }

    /// Returns the names that are no longer among `present`.
    pub fn call(&mut self, present: BTreeSet<String>, may_write: bool) -> Vec<String> {
        let absent = self.names.difference(&present).cloned().collect();
        if may_write && self.names != present {
            // A disk that cannot be written is the queue's to report.
            let _ = self.write(&present);
        }
        self.names = present;
        absent
    }

    fn write(&self, names: &BTreeSet<String>) -> std::io::Result<()> {
        let draft = self.path.with_extension("new");
        fs::write(&draft, serde_json::to_vec(names)?)?;
        fs::rename(draft, &self.path)
    }
}
