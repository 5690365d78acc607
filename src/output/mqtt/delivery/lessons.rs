//! What the broker's answers and hang-ups have taught. It outlasts a connection.

use std::time::Duration;

use tokio::time::Instant;

use super::bans::Bans;
use super::budget::Manner;
use super::failure::Failure;
use super::pace::Pace;
use super::reason::Reason;
use super::refusals::Refusals;
use super::retained::Newest;
use super::search::Search;
use super::window::{Label, Window};
use crate::output::mqtt::Settings;
use crate::output::size::Size;

/// If slowing down so often has not ended the hang-ups, the rate is not their cause.
const MOST_SLOWDOWNS: u32 = 12;
/// A hang-up that comes so soon after a denial is part of it.
const PART_OF_A_DENIAL: Duration = Duration::from_secs(1);
const LATENESS_IS_REMEMBERED: Duration = Duration::from_secs(120);

pub(super) struct Lessons<'a> {
    pub bans: Bans,
    pub search: Search,
    pub pace: Pace,
    pub newest: Newest,
    pub log: Refusals<'a>,
    /// When it last acknowledged a publish long after it had answered a later ping.
    pub answered_late_at: Option<Instant>,
    /// It has left a publish unanswered on a connection where it answered others.
    pub discards: bool,
    /// Unless a packet has been taken since.
    last_denial: Option<Denial>,
}

struct Denial {
    label: Label,
    at: Instant,
}

/// What the messages had to do with the end of a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Blame {
    None,
    Possible,
    Certain,
}

impl<'a> Lessons<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self {
            bans: Bans::new(Instant::now()),
            search: Search::default(),
            pace: Pace::new(settings.max_rate, Instant::now()),
            newest: Newest::default(),
            log: Refusals::new(&settings.prefix),
            answered_late_at: None,
            discards: false,
            last_denial: None,
        }
    }

    pub fn answers_late(&self, now: Instant) -> bool {
        self.answered_late_at.is_some_and(|at| now < at + LATENESS_IS_REMEMBERED)
    }

    /// Returns whether that ends a ban.
    pub fn note_taken(&mut self, label: &Label, now: Instant) -> bool {
        self.last_denial = None;
        self.pace.note_taken(now);
        self.search.note_answered();
        let ends_a_ban = self.bans.note_taken(&label.topic, label.size);
        if ends_a_ban {
            self.log.taken_again(&label.topic);
        }
        ends_a_ban
    }

    pub fn note_refused(&mut self, label: &Label, reason: Reason, now: Instant) {
        self.search.note_answered();
        if reason.denies_the_topic() || reason == Reason::TOO_LARGE {
            let least_size = if reason == Reason::TOO_LARGE { label.size } else { 0 };
            self.bans.note_denied(&label.topic, least_size, now);
            self.last_denial = Some(Denial { label: label.clone(), at: now });
        }
        let hint = match reason {
            Reason::NOT_AUTHORIZED => "; check `prefix` and the broker's access list",
            Reason::TOO_LARGE => "; lower `max_packet_size`",
            _ => "",
        };
        self.log.refused(label, format_args!("is denied: {reason}{hint}"));
    }

    /// The first record after a rest has been taken, so no topic was the cause of a slowdown.
    pub fn note_resumed(&mut self) {
        if let Some(rate) = self.pace.confirm() {
            self.log.throttled(rate);
        }
    }

    /// The broker is there, but has not taken the oldest packet. That is put down to the rate,
    /// unless the packet went alone or first after a rest.
    pub fn note_gap(&mut self, window: &Window, may_be_the_rate: bool, now: Instant) {
        for label in window.taken() {
            self.bans.trust(&label.topic);
        }
        let mut passed_over = window.passed_over();
        if may_be_the_rate {
            self.pace.slow_down(now);
        } else {
            self.pace.rest(now);
            if passed_over.next().is_some_and(|oldest| self.note_passed_over(oldest, now)) {
                self.pace.take_back();
                for label in passed_over {
                    self.note_passed_over(label, now);
                }
                return;
            }
        }
        for label in passed_over {
            self.bans.suspect(label, Manner::Gap);
        }
    }

    pub fn note_end(&mut self, failure: &Failure, window: &Window, now: Instant) -> Blame {
        match failure {
            Failure::Closed => self.note_hang_up(window, now),
            Failure::Dismissed(reason) if reason.may_blame_a_message() => {
                self.note_hang_up(window, now)
            }
            Failure::Dismissed(reason) if reason.asks_to_slow_down() => {
                self.pace.slow_down(now);
                Blame::None
            }
            Failure::Unanswered => Blame::Certain,
            _ => Blame::None,
        }
    }

    /// Returns whether it is banned.
    fn note_passed_over(&mut self, label: &Label, now: Instant) -> bool {
        let is_banned = self.bans.note_failed(label, Manner::Gap, now);
        if is_banned {
            self.log.refused(label, format_args!("is not accepted, though the broker is there"));
        }
        is_banned
    }

    fn note_hang_up(&mut self, window: &Window, now: Instant) -> Blame {
        // Mosquitto 2.0 gives its reason, and then hangs up.
        if let Some(denial) = self.last_denial.take()
            && now < denial.at + PART_OF_A_DENIAL
        {
            self.bans.note_hang_up_after_denial(&denial.label, now);
            return self.note_found();
        }
        let Some(label) = window.oldest() else { return Blame::None };
        self.pace.note_hang_up();
        if window.unanswered() <= 1 && self.bans.note_failed(label, Manner::HangUp, now) {
            let cause = format_args!(
                "({}) makes the broker hang up; check its access list, and its size limit against `max_packet_size`",
                Size(label.size as u64)
            );
            self.log.refused(label, cause);
            return self.note_found();
        }
        // If the rate was the cause, the next packet would fail too, and be blamed.
        if self.search.width() > 1 {
            self.pace.rest(now);
        }
        match self.search.note_hang_up(window.unanswered(), now) {
            Some(in_vain) if in_vain % MOST_SLOWDOWNS == 0 => self.pace.restore(),
            Some(_) => self.pace.slow_down(now),
            None => {}
        }
        Blame::Possible
    }

    fn note_found(&mut self) -> Blame {
        self.search.note_found();
        self.pace.take_back();
        Blame::Certain
    }
}
