//! The devices that the broker has been told of. It is kept on disk, so that one that leaves the
//! config while the gateway is stopped does not stay online for ever.

use std::collections::BTreeSet;

use tracing::warn;

use crate::output::queue::Queue;

/// A JSON list of names. Another format must take another name.
pub(crate) const ROLL_FILE: &str = "devices-1.json";

#[derive(Default)]
pub(super) struct Roll {
    names: BTreeSet<String>,
    pub is_loaded: bool,
}

impl Roll {
    /// Adds an earlier run's names, as soon as the queue has read them.
    pub fn load(&mut self, queue: &mut Queue) {
        let Some(json) = queue.side_file().filter(|_| !self.is_loaded) else { return };
        let stored = serde_json::from_slice::<BTreeSet<String>>(json).unwrap_or_else(|error| {
            if !json.is_empty() {
                warn!("{ROLL_FILE} is damaged ({error}), and is made anew from the config");
            }
            BTreeSet::new()
        });
        self.is_loaded = true;
        self.names.extend(stored.iter().cloned());
        if self.names != stored {
            self.save(queue);
        }
    }

    pub fn is<'a>(&self, mut names: impl ExactSizeIterator<Item = &'a String>) -> bool {
        names.len() == self.names.len() && names.all(|name| self.names.contains(name))
    }

    /// Returns the names that are no longer among `present`.
    pub fn call(&mut self, present: BTreeSet<String>, queue: &mut Queue) -> Vec<String> {
        let absent = self.names.difference(&present).cloned().collect();
        if self.names != present {
            self.names = present;
            self.save(queue);
        }
        absent
    }

    fn save(&self, queue: &mut Queue) {
        if let (true, Ok(json)) = (self.is_loaded, serde_json::to_vec(&self.names)) {
            queue.set_side_file(json);
        }
    }
}
