//! Names, units and ports, which a config may use only once.

use std::collections::HashMap;

use super::accept::Listening;
use crate::document::{Node, Parsed, Place};

/// What is taken, each with the place that took it.
#[derive(Default)]
pub(super) struct InUse {
    taken: HashMap<String, Place>,
    pub listening: Listening,
}

impl InUse {
    /// `what` reads as in "unit 3 is already used".
    pub fn claim(&mut self, what: String, node: &Node, help: &str) -> Parsed<()> {
        match self.taken.insert(what.clone(), node.place.clone()) {
            Some(first) => {
                Err(node.mistake(format!("{what} is already used, at {first}")).help(help))
            }
            None => Ok(()),
        }
    }
}
