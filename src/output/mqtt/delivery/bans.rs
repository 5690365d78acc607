//! The topics that the broker refuses, and when to try each again.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use tokio::time::Instant;

use super::budget::{Budget, Manner};
use super::families::Families;
use super::window::{Label, Role};

/// A try that the broker answers costs little.
const AFTER_A_DENIAL: Duration = Duration::from_secs(4);
/// Any other costs the connection, or holds up the rest.
const AFTER_A_FAILURE: Duration = Duration::from_secs(30);
/// Between the tries of different topics, while the broker takes nothing at all.
const DOUBTFUL_TURN: Duration = Duration::from_secs(10);
const MOST_DOUBLINGS: u32 = 3;
/// A topic that used to be taken gets so many tries before it has to wait for a turn.
const TRIES_ON_PROBATION: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Passage {
    Free,
    /// With nothing else in flight, so that a failure is surely its doing.
    Alone,
    Barred,
}

/// How sure it is that the topic is at fault. The less sure, the sooner it is tried again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Suspected,
    /// The broker took nothing else either. The ban ends as soon as it does.
    Doubtful,
    /// It used to be taken, so it needs neither a turn nor the budget.
    OnProbation,
    AwaitsItsTurn,
    /// It has lost its turn to a reload, and is tried as the budget allows.
    Reopened,
}

pub(super) struct Bans {
    topics: HashMap<String, Ban>,
    families: Families,
    budget: Budget,
    /// A ban has just ended. Others may have ended with it, so all are tried until one fails.
    is_relenting: bool,
    /// The last that a doubtful ban has been given, while there are any.
    doubtful_turn: Option<Instant>,
    /// When the bans on probation are over.
    retry_at: Option<Instant>,
    /// The topics that have been taken since the first failure. Until then that work is spared.
    trusted: HashSet<String>,
    /// How many packets have been taken since then, and how many had been at the last failure.
    taken: u64,
    taken_at_failure: Option<u64>,
}

struct Ban {
    /// Smaller packets are still tried, since the size may be the cause and not the topic.
    least_refused: usize,
    largest_taken: usize,
    manner: Manner,
    standing: Standing,
    /// `None` while it is only suspected.
    until: Option<Instant>,
    doublings: u32,
    taken_at_failure: u64,
}

impl Bans {
    pub fn new(now: Instant) -> Self {
        Self {
            topics: HashMap::new(),
            families: Families::default(),
            budget: Budget::new(now),
            is_relenting: false,
            doubtful_turn: None,
            retry_at: None,
            trusted: HashSet::new(),
            taken: 0,
            taken_at_failure: None,
        }
    }

    pub fn passage(&self, topic: &str, size: usize, now: Instant) -> Passage {
        let Some(ban) = self.topics.get(topic) else {
            return if self.families.is_refused(topic) { self.trial(now) } else { Passage::Free };
        };
        // The answers to other packets still come, so many suspects of a gap can be tried at once.
        let as_a_suspect = if ban.manner == Manner::Gap { Passage::Free } else { Passage::Alone };
        let is_barred = ban.bars(size, now);
        match ban.until {
            _ if size <= ban.largest_taken => Passage::Free,
            None => as_a_suspect,
            Some(_) if ban.manner == Manner::Denial && is_barred => Passage::Barred,
            Some(_) if ban.manner == Manner::Denial => Passage::Free,
            Some(_) if is_barred && !self.is_relenting => Passage::Barred,
            // One that is much smaller has a fair chance.
            Some(_) if size < ban.least_refused * 3 / 4 => Passage::Alone,
            Some(_) if !ban.is_proven() => as_a_suspect,
            Some(until) if ban.standing == Standing::AwaitsItsTurn && until <= now => {
                Passage::Alone
            }
            Some(_) => self.trial(now),
        }
    }

    /// Whether this topic used to be taken, and another failure would count against it.
    pub fn is_at_stake(&self, topic: &str) -> bool {
        self.trusted.contains(topic) && self.topics.get(topic).is_some_and(|ban| !ban.is_proven())
    }

    /// The broker has taken this topic.
    pub fn trust(&mut self, topic: &str) {
        if !self.trusted.contains(topic) {
            self.trusted.insert(topic.into());
        }
    }

    /// Whether set-aside records should be offered now. A rare topic has no others to try.
    pub fn take_due_retry(&mut self, now: Instant) -> bool {
        self.retry_at.take_if(|at| *at <= now).is_some()
    }

    /// The broker has said that it refuses this topic's packets from `size` on.
    pub fn note_denied(&mut self, topic: &str, size: usize, now: Instant) {
        self.entry(topic, size, Manner::Denial).impose(size, Manner::Denial, now);
    }

    /// The broker has hung up after denying this packet, so its tries are not cheap after all.
    pub fn note_hang_up_after_denial(&mut self, label: &Label, now: Instant) {
        self.convict(label, Manner::HangUp, now);
        self.note_failure(&label.topic);
        self.is_relenting = false;
    }

    /// This packet has failed, perhaps for no fault of its topic.
    pub fn suspect(&mut self, label: &Label, manner: Manner) {
        self.entry(&label.topic, label.size, manner);
        self.note_failure(&label.topic);
    }

    /// This very packet has failed, and not for the rate. Once may be chance, unless its family is
    /// refused. Returns whether it is banned.
    pub fn note_failed(&mut self, label: &Label, manner: Manner, now: Instant) -> bool {
        let Label { topic, size, .. } = label;
        let is_expected = self.topics.contains_key(topic) || self.families.is_refused(topic);
        let ban = self.entry(topic, *size, manner);
        let is_banned = is_expected && *size > ban.largest_taken;
        if !is_banned {
            ban.largest_taken = 0;
        } else if !ban.bars(*size, now) {
            self.convict(label, manner, now);
        }
        self.note_failure(topic);
        self.is_relenting &= !is_banned;
        is_banned
    }

    /// Returns whether records that were set aside may now pass.
    pub fn note_taken(&mut self, topic: &str, size: usize) -> bool {
        if self.taken_at_failure.is_none() {
            return false;
        }
        self.taken += 1;
        self.trust(topic);
        let had_doubtful = self.doubtful_turn.take().is_some();
        if had_doubtful {
            for ban in self.topics.values_mut().filter(|ban| ban.is_doubtful()) {
                ban.until = None;
            }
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
        ends_a_ban || had_doubtful
    }

    /// Lets every topic be tried again.
    pub fn expire(&mut self, now: Instant) {
        for ban in self.topics.values_mut() {
            ban.until = ban.until.map(|_| now);
            if ban.standing == Standing::AwaitsItsTurn {
                ban.standing = Standing::Reopened;
            }
        }
        self.budget = Budget::new(now);
    }

    fn entry(&mut self, topic: &str, size: usize, manner: Manner) -> &mut Ban {
        let taken_at_failure = *self.taken_at_failure.get_or_insert(0);
        self.topics.entry(topic.into()).or_insert(Ban {
            least_refused: size,
            largest_taken: 0,
            manner,
            standing: Standing::Suspected,
            until: None,
            doublings: 0,
            taken_at_failure,
        })
    }

    fn note_failure(&mut self, topic: &str) {
        self.taken_at_failure = Some(self.taken);
        if let Some(ban) = self.topics.get_mut(topic) {
            ban.taken_at_failure = self.taken;
        }
    }

    fn convict(&mut self, label: &Label, manner: Manner, now: Instant) {
        let Some(ban) = self.topics.get_mut(&label.topic) else { return };
        if ban.standing == Standing::Suspected {
            self.families.note_banned(&label.topic);
        }
        ban.impose(label.size, manner, now);
        self.budget.pay(manner, now);
        let is_status = label.role == Role::GatewayStatus;
        if !ban.is_proven() && ban.taken_at_failure == self.taken {
            let turn = self.doubtful_turn.unwrap_or(now).max(now) + DOUBTFUL_TURN;
            let soonest = now + AFTER_A_FAILURE;
            (ban.standing, ban.doublings) = (Standing::Doubtful, 0);
            ban.until = Some(if is_status { soonest } else { soonest.max(turn) });
            self.doubtful_turn = Some(turn);
        } else if is_status {
            ban.standing = Standing::OnProbation;
        } else if self.trusted.contains(&label.topic) && ban.doublings < TRIES_ON_PROBATION {
            ban.standing = Standing::OnProbation;
            self.retry_at = self.retry_at.max(ban.until);
        } else {
            ban.standing = Standing::AwaitsItsTurn;
            ban.until = ban.until.max(Some(self.budget.next_turn(manner, now)));
        }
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
    fn is_proven(&self) -> bool {
        matches!(self.standing, Standing::AwaitsItsTurn | Standing::Reopened)
    }

    fn is_doubtful(&self) -> bool {
        self.standing == Standing::Doubtful && self.manner != Manner::Denial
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
