//! The topics that the broker refuses, and when to try each again.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

/// A try that the broker answers costs little.
const AFTER_A_DENIAL: Duration = Duration::from_secs(4);
/// Any other costs the connection, or holds up the rest.
const AFTER_A_FAILURE: Duration = Duration::from_secs(30);
const MOST_DOUBLINGS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Passage {
    Free,
    /// With nothing else in flight, so that a hang-up is surely its doing.
    Alone,
    Barred,
}

#[derive(Default)]
pub(super) struct Bans(HashMap<String, Ban>);

struct Ban {
    /// Smaller packets are still tried, since the size may be the cause and not the topic.
    least_refused: usize,
    largest_taken: usize,
    is_stated: bool,
    /// `None` while it is only suspected.
    until: Option<Instant>,
    doublings: u32,
}

impl Bans {
    pub fn passage(&self, topic: &str, size: usize, now: Instant) -> Passage {
        let Some(ban) = self.0.get(topic) else { return Passage::Free };
        if size >= ban.least_refused && ban.until.is_some_and(|until| now < until) {
            Passage::Barred
        } else if ban.is_stated || size <= ban.largest_taken {
            Passage::Free
        } else {
            Passage::Alone
        }
    }

    /// The broker has said that it refuses this topic's packets from `size` on.
    pub fn note_denied(&mut self, topic: &str, size: usize, now: Instant) {
        let ban = self.0.entry(topic.into()).or_insert(Ban::new(size));
        ban.is_stated = true;
        ban.impose(size, AFTER_A_DENIAL, now);
    }

    /// The broker has hung up on this very packet, or passed it over. Once may be chance.
    /// Returns whether it is banned.
    pub fn note_failed(&mut self, topic: &str, size: usize, now: Instant) -> bool {
        let Some(ban) = self.0.get_mut(topic) else {
            self.0.insert(topic.into(), Ban::new(size));
            return false;
        };
        ban.is_stated = false;
        if size <= ban.largest_taken {
            ban.largest_taken = 0;
            return false;
        }
        ban.impose(size, AFTER_A_FAILURE, now);
        true
    }

    /// Returns whether that ends a ban.
    pub fn note_taken(&mut self, topic: &str, size: usize) -> bool {
        let Some(ban) = self.0.get_mut(topic) else { return false };
        if size < ban.least_refused && ban.until.is_some() {
            ban.largest_taken = ban.largest_taken.max(size);
            return false;
        }
        self.0.remove(topic).is_some_and(|ban| ban.until.is_some())
    }

    /// Lets every topic be tried again.
    pub fn expire(&mut self, now: Instant) {
        for ban in self.0.values_mut() {
            ban.until = ban.until.map(|_| now);
        }
    }
}

impl Ban {
    fn new(size: usize) -> Self {
        Self { least_refused: size, largest_taken: 0, is_stated: false, until: None, doublings: 0 }
    }

    fn impose(&mut self, size: usize, pause: Duration, now: Instant) {
        self.least_refused = self.least_refused.min(size);
        if self.largest_taken >= size {
            self.largest_taken = 0;
        }
        if self.until.is_some_and(|until| now >= until) {
            self.doublings = MOST_DOUBLINGS.min(self.doublings + 1);
        }
        self.until = Some(now + pause * (1 << self.doublings));
    }
}
