//! What the broker's answers and hang-ups have taught. It outlasts a connection.

use tokio::time::Instant;

use super::bans::Bans;
use super::failure::Failure;
use super::pace::Pace;
use super::reason::Reason;
use super::refusals::Refusals;
use super::retained::Newest;
use super::search::Search;
use super::window::{Label, Window};
use crate::output::mqtt::Settings;
use crate::output::size::Size;

pub(super) struct Lessons<'a> {
    pub bans: Bans,
    pub search: Search,
    pub pace: Pace,
    pub newest: Newest,
    pub log: Refusals<'a>,
    /// It has acknowledged a publish long after it answered a later ping.
    pub answers_late: bool,
}

/// What a message had to do with the end of a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Blame {
    None,
    Possible,
    Certain,
}

impl<'a> Lessons<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self {
            bans: Bans::default(),
            search: Search::default(),
            pace: Pace::new(settings.max_rate, Instant::now()),
            newest: Newest::default(),
            log: Refusals::new(&settings.prefix),
            answers_late: false,
        }
    }

    /// Returns whether that ends a ban.
    pub fn note_taken(&mut self, label: &Label, now: Instant) -> bool {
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
        if reason.denies_the_topic() {
            self.bans.note_denied(&label.topic, 0, now);
        } else if reason == Reason::TOO_LARGE {
            self.bans.note_denied(&label.topic, label.size, now);
        }
        let hint = match reason {
            Reason::NOT_AUTHORIZED => "; check `prefix` and the broker's access list",
            Reason::TOO_LARGE => "; lower `max_packet_size`",
            _ => "",
        };
        self.log.refused(label, format_args!("is denied: {reason}{hint}"));
    }

    pub fn note_throttled(&mut self, now: Instant) {
        self.log.throttled(self.pace.slow_down(now));
    }

    /// It was the first after a rest, so the rate is not the cause.
    pub fn note_passed_over(&mut self, label: &Label, now: Instant) {
        self.pace.rest(now);
        if self.bans.note_failed(&label.topic, label.size, now) {
            self.log.refused(label, format_args!("is not accepted, though the broker is there"));
        }
    }

    pub fn note_end(&mut self, failure: &Failure, window: &Window, now: Instant) -> Blame {
        match failure {
            Failure::Closed => {}
            Failure::Dismissed(reason) if reason.may_blame_a_message() => {}
            Failure::Dismissed(reason) if reason.asks_to_slow_down() => {
                self.note_throttled(now);
                return Blame::None;
            }
            _ => return Blame::None,
        }
        let Some(label) = window.oldest() else { return Blame::None };
        self.search.note_hang_up(window.unanswered());
        if window.unanswered() > 1 || !self.bans.note_failed(&label.topic, label.size, now) {
            return Blame::Possible;
        }
        let cause = format_args!(
            "({}) makes the broker hang up; check its access list, and its size limit against `max_packet_size`",
            Size(label.size as u64)
        );
        self.log.refused(label, cause);
        Blame::Certain
    }
}
