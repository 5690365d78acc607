//! Keeps a retained message that was set aside from replacing a newer one.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};

use crate::output::queue::Message;

/// A hash of the newest retained payload on each topic.
#[derive(Default)]
pub(super) struct Newest(HashMap<String, u64>);

impl Newest {
    /// Whether a newer one may have left, in this run or an earlier one.
    pub fn is_outdated(&mut self, message: Message, is_retry: bool) -> bool {
        let mut hasher = DefaultHasher::new();
        hasher.write(message.payload);
        if !is_retry {
            self.0.insert(message.topic.into(), hasher.finish());
        }
        self.0.get(message.topic) != Some(&hasher.finish())
    }
}
