//! One connection: sends the queue in order, and settles it as the broker answers.

use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::Courier;
use super::dial::Connection;
use super::failure::Failure;
use super::identity::Identity;
use super::lessons::Blame;
use super::outlet::Outlet;
use super::packet::{Answer, PINGREQ};
use super::reason::Reason;
use super::report::Report;
use super::review::Review;
use super::vigil::{Due, Vigil};
use super::window::{Outcome, Oversize, Role};
use crate::model::Roster;
use crate::output::mqtt::settings::{Qos, Settings, Version};
use crate::output::queue::{Message, Queue, Spool, Stop};

const GREET_AGAIN_AFTER: Duration = Duration::from_secs(10);

pub(super) struct Session<'a, 'b> {
    outlet: Outlet<'a, 'b>,
    settings: &'a Settings,
    identity: &'a Identity,
    spool: &'a Spool,
    stop: &'a Stop,
    reloads: &'a mut watch::Receiver<Roster>,
    report: &'a mut Report<'b>,
    repeat_retained_at: &'a mut Option<Instant>,
    /// When to leave, and negotiate anew.
    review: &'a mut Review,
    /// When to say that the gateway is online, unless that is done or under way.
    greet_at: Option<Instant>,
    /// At QoS 0, the packets that the next pong confirms.
    before_ping: Vec<u16>,
    bytes_before_ping: usize,
    /// The oldest in flight is the first that was sent after starting over.
    is_first_after_rest: bool,
    /// A ban has ended. What it has barred among so many of the oldest packets is yet to be set
    /// aside, and the retry waits for that.
    retry_after: Option<usize>,
    has_started_over: bool,
    has_been_answered: bool,
    /// Whether the broker has taken the gateway's latest status.
    is_status_taken: bool,
}

impl<'a, 'b> Session<'a, 'b> {
    pub fn new(courier: &'a mut Courier<'b>, connection: Connection) -> Self {
        let Courier {
            settings,
            identity,
            spool,
            stop,
            reloads,
            report,
            lessons,
            repeat_retained_at,
            review,
            ..
        } = courier;
        let (Connection { wire, terms, .. }, now) = (connection, Instant::now());
        let vigil = Vigil::new(terms.keep_alive, now);
        Self {
            outlet: Outlet::new(wire, terms, vigil, lessons, &settings.prefix),
            settings,
            identity,
            spool,
            stop,
            reloads,
            report,
            repeat_retained_at,
            review,
            greet_at: Some(now),
            before_ping: Vec::new(),
            bytes_before_ping: 0,
            is_first_after_rest: true,
            retry_after: None,
            has_started_over: false,
            has_been_answered: false,
            is_status_taken: false,
        }
    }

    /// Ends well only when the output is stopping, or the terms are due for review.
    pub async fn run(mut self) -> Result<(), (Failure, Blame)> {
        let result = self.converse().await;
        self.spool.change(|queue| {
            self.settle(queue);
            self.rewind(queue);
        });
        let Outlet { lessons, window, .. } = self.outlet;
        result.map_err(|failure| {
            let blame = lessons.note_end(&failure, &window, Instant::now());
            (failure, blame)
        })
    }

    async fn converse(&mut self) -> Result<(), Failure> {
        let (spool, stop) = (self.spool, self.stop);
        loop {
            let is_running = !stop.begun.is_cancelled();
            let is_leaving = is_running && self.is_review_due();
            if !is_leaving {
                self.fill();
            } else if self.outlet.window.is_empty() {
                return self.take_leave("reconnecting").await;
            }
            if !is_running && self.is_done() {
                break;
            }
            let repeat_is_due = OptionFuture::from(self.repeat_retained_at.map(sleep_until));
            tokio::select! {
                biased;
                exchanged = self.exchange() => exchanged?,
                () = spool.filled.notified() => {}
                () = stop.begun.cancelled(), if is_running => {}
                Some(()) = repeat_is_due, if !is_leaving => {}
            }
        }
        self.take_leave("stopped").await
    }

    /// A working connection is not given up while no other could be made.
    fn is_review_due(&mut self) -> bool {
        let now = Instant::now();
        if self.review.is_due(now) && self.settings.check_credentials().is_err() {
            self.review.plan(true, now);
        }
        self.review.is_due(now)
    }

    async fn take_leave(&mut self, reason: &str) -> Result<(), Failure> {
        let spool = self.spool;
        self.outlet.clear();
        self.is_status_taken = false;
        self.outlet.announce(&self.identity.status_topic, self.identity.farewell(reason));
        loop {
            self.outlet.release(Instant::now());
            spool.change(|queue| self.settle(queue));
            if self.outlet.is_idle() {
                break;
            }
            self.exchange().await?;
        }
        // Otherwise the connection is dropped, and the will says that the gateway is offline.
        if self.is_status_taken {
            self.outlet.wire.disconnect().await;
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        if self.stop.last_call.is_cancelled() {
            return self.outlet.window.is_empty();
        }
        self.outlet.is_idle() && !self.spool.look(Queue::has_unsent)
    }

    fn fill(&mut self) {
        let now = Instant::now();
        if self.repeat_retained_at.take_if(|at| *at <= now).is_some() {
            self.spool.retained_in_doubt.notify_one();
        }
        if self.stop.last_call.is_cancelled() {
            return;
        }
        if self.reloads.has_changed().unwrap_or(false) {
            self.reloads.mark_unchanged();
            self.outlet.lessons.bans.expire(now);
        }
        if self.outlet.lessons.bans.take_due_retry(now) {
            self.spool.change(Queue::retry_now);
        }
        if self.greet_at.take_if(|at| *at <= now).is_some() {
            self.outlet.announce(&self.identity.status_topic, self.identity.greeting());
        }
        self.spool.change(|queue| {
            loop {
                let has_room = self.outlet.release(now);
                let has_settled = self.settle(queue);
                if has_room && let Some(outgoing) = queue.next_to_send() {
                    self.outlet.send(outgoing, now);
                } else if !has_settled {
                    break;
                }
            }
        });
    }

    /// Sends, and waits for the next answers or whatever is due. Dropping the future loses nothing.
    async fn exchange(&mut self) -> Result<(), Failure> {
        let now = Instant::now();
        let mut awaited = self.outlet.window.oldest().map(|label| label.size);
        if self.outlet.terms.qos == Qos::Zero && awaited.is_some() {
            if !self.outlet.vigil.awaits_pong() {
                self.ping(now);
            }
            awaited = Some(self.bytes_before_ping);
        }
        if self.outlet.vigil.suspects_discarding() {
            self.outlet.vigil.is_patient = self.may_be_slow(now);
        }
        let (due_at, due) = self.outlet.vigil.next(awaited, now);
        let wake_at = self.outlet.paced_until.map_or(due_at, |at| at.min(due_at));
        tokio::select! {
            biased;
            answer = self.outlet.wire.receive() => return self.take_answers(answer?),
            () = sleep_until(wake_at) => {}
        }
        let now = Instant::now();
        match due {
            _ if now < due_at => self.outlet.paced_until = None,
            Due::Ping => self.ping(now),
            Due::Gone(patience) => return Err(Failure::Silent(patience)),
            Due::Discarded => {
                // A broker that has answered nothing may be slow, and is given its time again.
                self.outlet.lessons.discards = self.has_been_answered;
                self.start_over(now);
                // There, what is unanswered counts against the receive maximum for good.
                if self.outlet.terms.version == Version::V5 {
                    return Err(Failure::Unanswered);
                }
            }
        }
        Ok(())
    }

    /// Whether the oldest packet's acknowledgement is worth a long wait.
    fn may_be_slow(&self, now: Instant) -> bool {
        let Outlet { lessons, terms, window, .. } = &self.outlet;
        let is_at_stake = self.is_first_after_rest
            && window.passed_over().any(|label| lessons.bans.is_at_stake(&label.topic));
        // MQTT 5 has a reason code for a throttle, so silence is more likely to be slowness. And
        // giving up ends the connection there, so a late answer would never be seen.
        lessons.answers_late(now)
            || (terms.version == Version::V5 && (!lessons.discards || is_at_stake))
    }

    fn ping(&mut self, now: Instant) {
        self.outlet.wire.outgoing().extend_from_slice(&PINGREQ);
        self.outlet.vigil.note_ping(now);
        if self.outlet.terms.qos == Qos::Zero {
            self.before_ping = self.outlet.window.ids();
            self.bytes_before_ping = self.outlet.window.bytes();
        }
    }

    fn take_answers(&mut self, first: Answer) -> Result<(), Failure> {
        let now = Instant::now();
        self.outlet.vigil.note_heard(now);
        let mut next = Some(first);
        while let Some(answer) = next {
            match answer {
                Answer::PubAck { id, reason } => self.take_answer(id, reason, now),
                Answer::Pong => {
                    self.outlet.vigil.note_pong(now);
                    for id in std::mem::take(&mut self.before_ping) {
                        self.take_answer(id, Reason::SUCCESS, now);
                    }
                }
                Answer::Disconnect(reason) => return Err(Failure::Dismissed(reason)),
                Answer::ConnAck { .. } => return Err(Failure::Garbled),
            }
            next = self.outlet.wire.received()?;
        }
        let spool = self.spool;
        spool.change(|queue| self.settle(queue));
        if self.outlet.window.is_stuck() {
            self.start_over(now);
        }
        if spool.look(Queue::waiting) == 0 && self.report.caught_up() {
            spool.report_drops();
        }
        Ok(())
    }

    fn take_answer(&mut self, id: u16, reason: Reason, now: Instant) {
        self.has_been_answered = true;
        let Outlet { window, lessons, vigil, .. } = &mut self.outlet;
        let outcome = match reason {
            _ if reason.is_success() => Outcome::Taken,
            _ if reason.asks_to_slow_down() => Outcome::Deferred,
            _ => Outcome::Refused,
        };
        let label = window.answer(id, outcome);
        if label.is_some() && vigil.is_overdue(now) {
            lessons.answered_late_at = Some(now);
        }
        match (label, outcome) {
            (Some(label), Outcome::Taken) => {
                let ends_a_ban = lessons.note_taken(label, now);
                if ends_a_ban {
                    self.retry_after = Some(window.len());
                }
            }
            (Some(label), Outcome::Refused) => lessons.note_refused(label, reason, now),
            // It was given up as discarded, but the broker is merely slow.
            (None, _) if self.has_started_over && !lessons.answers_late(now) => {
                lessons.answered_late_at = Some(now);
                lessons.pace.restore();
                lessons.bans.expire(now);
                self.spool.change(Queue::retry_now);
            }
            _ => {}
        }
    }

    /// Tells the queue of the oldest packets that have their answers. Returns whether there were any.
    fn settle(&mut self, queue: &mut Queue) -> bool {
        let mut has_settled = false;
        while let Some((label, outcome)) = self.outlet.window.pop_settled() {
            has_settled = true;
            let is_taken = outcome == Outcome::Taken;
            match label.role {
                Role::Record => self.settle_record(queue, is_taken),
                Role::GatewayStatus if is_taken => self.is_status_taken = true,
                Role::GatewayStatus => self.greet_at = Some(Instant::now() + GREET_AGAIN_AFTER),
                Role::Part => {}
            }
            // Subscribers have just heard an old state, and must hear the present one after it.
            if label.is_outdated && is_taken {
                self.spool.retained_in_doubt.notify_one();
            }
            // After a reconnect the status goes first, and is no sign that the records get on.
            if self.is_first_after_rest && is_taken && label.role != Role::GatewayStatus {
                self.is_first_after_rest = false;
                self.outlet.lessons.note_resumed();
            }
            self.outlet.vigil.note_progress();
            self.retry_after = self.retry_after.map(|packets| packets.saturating_sub(1));
            if self.retry_after.take_if(|packets| *packets == 0).is_some() {
                queue.retry_now();
            }
        }
        has_settled
    }

    fn settle_record(&mut self, queue: &mut Queue, is_taken: bool) {
        let left_over = self.outlet.window.take_refused_oversize();
        if is_taken && left_over.is_empty() {
            return queue.acknowledge();
        }
        if is_taken {
            queue.set_aside_parts(left_over.iter().map(|Oversize { topic, payload, retain }| {
                Message { topic, payload: payload.as_bytes(), retain: *retain }
            }));
        } else {
            queue.set_aside();
        }
    }

    /// The broker is there, but has not taken the oldest packet. All from it on are sent again.
    fn start_over(&mut self, now: Instant) {
        let Outlet { window, lessons, is_alone, .. } = &mut self.outlet;
        lessons.note_gap(window, !self.is_first_after_rest && !*is_alone, now);
        if self.outlet.clear() {
            self.greet_at = Some(now);
        }
        let spool = self.spool;
        spool.change(|queue| self.rewind(queue));
        (self.is_first_after_rest, self.has_started_over) = (true, true);
    }

    fn rewind(&mut self, queue: &mut Queue) {
        queue.rewind();
        if self.retry_after.take().is_some() {
            queue.retry_now();
        }
    }
}
