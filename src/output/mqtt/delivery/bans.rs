//! The topics that the broker refuses, and when to try each again.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::budget::Budget;
use super::families::Families;

/// A try that the broker answers costs little.
const AFTER_A_DENIAL: Duration = Duration::from_secs(4);
/// Any other costs the connection, or holds up the rest.
const AFTER_A_FAILURE: Duration = Duration::from_secs(30);
const MOST_DOUBLINGS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Passage {
    Free,
    /// With nothing else in flight, so that a failure is surely its doing.
    Alone,
    Barred,
}

/// How the broker refuses a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Manner {
    Denial,
    HangUp,
    /// It leaves the packet unanswered, or puts it off whatever the rate.
    Gap,
}

pub(super) struct Bans {
    topics: HashMap<String, Ban>,
    families: Families,
    budget: Budget,
    /// A ban has just ended. Others may have ended with it, so all are tried until one fails.
    is_relenting: bool,
}

struct Ban {
    /// Smaller packets are still tried, since the size may be the cause and not the topic.
    least_refused: usize,
    largest_taken: usize,
    manner: Manner,
    /// `None` while it is only suspected.
    until: Option<Instant>,
    doublings: u32,
}

impl Bans {
    pub fn new(now: Instant) -> Self {
        let (topics, families) = Default::default();
        Self { topics, families, budget: Budget::new(now), is_relenting: false }
    }

    pub fn passage(&self, topic: &str, size: usize, now: Instant) -> Passage {
        let Some(ban) = self.topics.get(topic) else {
            return if self.families.is_refused(topic) { self.trial(now) } else { Passage::Free };
        };
        match ban.until {
            _ if size <= ban.largest_taken => Passage::Free,
            // The answers to other packets still come, so many suspects can be tried at once.
            None if ban.manner == Manner::Gap => Passage::Free,
            None => Passage::Alone,
            Some(_) if ban.bars(size, now) && !self.is_relenting => Passage::Barred,
            Some(_) if ban.manner == Manner::Denial => Passage::Free,
            // One that is much smaller has a fair chance.
            Some(_) if size < ban.least_refused * 3 / 4 => Passage::Alone,
            Some(_) => self.trial(now),
        }
    }

    /// The broker has said that it refuses this topic's packets from `size` on.
    pub fn note_denied(&mut self, topic: &str, size: usize, now: Instant) {
        let ban = self.topics.entry(topic.into()).or_insert(Ban::new(size, Manner::Denial));
        ban.impose(size, Manner::Denial, now);
        self.is_relenting = false;
    }

    /// This packet has failed, perhaps for no fault of its topic.
    pub fn suspect(&mut self, topic: &str, size: usize, manner: Manner) {
        self.topics.entry(topic.into()).or_insert(Ban::new(size, manner));
    }

    /// This very packet has failed, and not for the rate. Once may be chance, unless its family is
    /// refused. Returns whether it is banned.
    pub fn note_failed(&mut self, topic: &str, size: usize, manner: Manner, now: Instant) -> bool {
        let is_expected = self.topics.contains_key(topic) || self.families.is_refused(topic);
        let ban = self.topics.entry(topic.into()).or_insert(Ban::new(size, manner));
        if !is_expected || size <= ban.largest_taken {
            ban.largest_taken = 0;
            return false;
        }
        if ban.until.is_none() {
            self.families.note_banned(topic);
        }
        if !ban.bars(size, now) {
            ban.impose(size, manner, now);
            let turn = match manner {
                Manner::Gap => self.budget.pay_for_a_gap(now),
                _ => self.budget.pay_for_a_hang_up(now),
            };
            ban.until = ban.until.max(Some(turn));
        }
        self.is_relenting = false;
        true
    }

    /// Returns whether records that were set aside may now pass.
    pub fn note_taken(&mut self, topic: &str, size: usize) -> bool {
        if self.topics.is_empty() {
            return false;
        }
        let mut ends_a_ban = self.families.note_taken(topic);
        match self.topics.get_mut(topic) {
            Some(ban) if size < ban.least_refused => {
                ban.largest_taken = ban.largest_taken.max(size);
            }
            Some(ban) => {
                ends_a_ban |= ban.until.is_some();
                self.topics.remove(topic);
            }
            None => {}
        }
        self.is_relenting |= ends_a_ban;
        ends_a_ban
    }

    /// Lets every topic be tried again.
    pub fn expire(&mut self, now: Instant) {
        for ban in self.topics.values_mut() {
            ban.until = ban.until.map(|_| now);
        }
        self.budget = Budget::new(now);
    }

    /// For a packet that will probably fail.
    fn trial(&self, now: Instant) -> Passage {
        if self.is_relenting || !self.budget.is_spent(now) {
            Passage::Alone
        } else {
            Passage::Barred
        }
    }
}

impl Ban {
    fn new(size: usize, manner: Manner) -> Self {
        Self { least_refused: size, largest_taken: 0, manner, until: None, doublings: 0 }
    }

    fn bars(&self, size: usize, now: Instant) -> bool {
        size >= self.least_refused && self.until.is_some_and(|until| now < until)
    }

    fn impose(&mut self, size: usize, manner: Manner, now: Instant) {
        self.manner = manner;
        self.least_refused = self.least_refused.min(size);
        if self.largest_taken >= size {
            self.largest_taken = 0;
        }
        if self.until.is_some_and(|until| now >= until) {
            self.doublings = MOST_DOUBLINGS.min(self.doublings + 1);
        }
        let pause = if manner == Manner::Denial { AFTER_A_DENIAL } else { AFTER_A_FAILURE };
        self.until = Some(now + pause * (1 << self.doublings));
    }
}
