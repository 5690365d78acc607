//! Topics that an access list tends to treat alike, and that are too many to try one by one.

use std::collections::HashMap;

/// So many bans in a row speak for the whole family.
const TELLING: u32 = 2;
/// It takes more once the broker has taken one of its topics.
const TELLING_ONCE_TAKEN: u32 = 8;

#[derive(Default)]
pub(super) struct Families(HashMap<String, Family>);

#[derive(Default)]
struct Family {
    banned_in_a_row: u32,
    was_taken: bool,
}

impl Families {
    pub fn is_refused(&self, topic: &str) -> bool {
        !self.0.is_empty()
            && family(topic).and_then(|name| self.0.get(name)).is_some_and(Family::is_refused)
    }

    pub fn note_banned(&mut self, topic: &str) {
        if let Some(name) = family(topic) {
            self.0.entry(name.into()).or_default().banned_in_a_row += 1;
        }
    }

    /// Returns whether its family counted as refused until now.
    pub fn note_taken(&mut self, topic: &str) -> bool {
        let Some(name) = family(topic) else { return false };
        let taken = Family { banned_in_a_row: 0, was_taken: true };
        match self.0.get_mut(name) {
            Some(family) => std::mem::replace(family, taken).is_refused(),
            None => {
                self.0.insert(name.into(), taken);
                false
            }
        }
    }
}

impl Family {
    fn is_refused(&self) -> bool {
        self.banned_in_a_row >= if self.was_taken { TELLING_ONCE_TAKEN } else { TELLING }
    }
}

/// One device's points, all statuses, or all descriptions. Values, alarms, events and writes
/// matter too much to be judged by others.
fn family(topic: &str) -> Option<&str> {
    match topic.split_once('/')? {
        (_, kind @ ("status" | "description")) => Some(kind),
        (_, rest) if rest.starts_with("values/") => Some(topic.rsplit_once('/')?.0),
        _ => None,
    }
}
