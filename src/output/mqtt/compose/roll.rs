//! The devices that the broker may take to be there. It is kept on disk, so that one that leaves the
//! config while the gateway is stopped, or the broker away, does not stay online for ever.

use std::collections::{BTreeMap, BTreeSet};

use tracing::warn;

use super::draft::Draft;
use super::removal::{Progress, Removal};
use crate::output::queue::Queue;

/// A JSON list of names. Another format must take another name.
pub(crate) const ROLL_FILE: &str = "devices-1.json";

#[derive(Default)]
pub(crate) struct Roll {
    present: BTreeSet<String>,
    leaving: BTreeMap<String, Removal>,
    /// What the file says, once the queue has read it.
    stored: Option<BTreeSet<String>>,
}

impl Roll {
    /// Adds an earlier run's names, as soon as the queue has read them.
    pub(super) fn load(&mut self, queue: &Queue) {
        let Some(json) = queue.side_file().filter(|_| self.stored.is_none()) else { return };
        let stored = serde_json::from_slice::<BTreeSet<String>>(json).unwrap_or_else(|error| {
            if !json.is_empty() {
                warn!("{ROLL_FILE} is damaged ({error}), and is made anew from the config");
            }
            BTreeSet::new()
        });
        self.present.extend(stored.iter().cloned());
        self.stored = Some(stored);
    }

    pub(super) fn needs_review(&self, queue: &Queue) -> bool {
        self.stored.is_none()
            || self.leaving.values().any(|removal| removal.progress(queue) != Progress::Missed)
    }

    /// Queues the removal of all others that were present, and of those that are `late`.
    pub(super) fn call(&mut self, present: BTreeSet<String>, late: Vec<String>, draft: &mut Draft) {
        self.present.extend(late);
        for name in self.present.difference(&present) {
            self.leaving.insert(name.clone(), Removal::new(name, draft));
        }
        self.leaving.retain(|name, _| !present.contains(name));
        self.present = present;
        self.save(draft.queue);
    }

    pub(super) fn repeat_removals(&mut self, draft: &mut Draft) {
        self.leaving.values_mut().for_each(|removal| removal.repeat_if_missed(draft));
    }

    /// Leaves out the devices whose removal the broker has retained.
    pub fn save(&mut self, queue: &mut Queue) {
        self.leaving.retain(|_, removal| removal.progress(queue) != Progress::Retained);
        let names: BTreeSet<_> = self.present.iter().chain(self.leaving.keys()).cloned().collect();
        if let Some(stored) = self.stored.as_mut().filter(|stored| **stored != names)
            && let Ok(json) = serde_json::to_vec(&names)
        {
            queue.set_side_file(json);
            *stored = names;
        }
    }
}
