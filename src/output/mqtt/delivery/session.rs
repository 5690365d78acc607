//! One connection: sends the queue in order, and settles it as the broker answers.

use std::time::Duration;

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
use super::vigil::{Due, Vigil};
use super::window::{Outcome, Role};
use crate::model::Roster;
use crate::output::mqtt::settings::{Qos, Version};
use crate::output::queue::{Queue, Spool, Stop};

/// How long after a later ping's answer a broker of 3.1.1 is expected to acknowledge.
const GRACE: Duration = Duration::from_secs(1);
const GREET_AGAIN_AFTER: Duration = Duration::from_secs(10);

pub(super) struct Session<'a, 'b> {
    outlet: Outlet<'a, 'b>,
    identity: &'a Identity,
    spool: &'a Spool,
    stop: &'a Stop,
    reloads: &'a mut watch::Receiver<Roster>,
    report: &'a mut Report<'b>,
    /// When to say that the gateway is online, unless that is done or under way.
    greet_at: Option<Instant>,
    /// At QoS 0, the packets that the next pong confirms.
    before_ping: Vec<u16>,
    /// The oldest in flight is the first that was sent after starting over.
    is_first_after_rest: bool,
    has_started_over: bool,
}

impl<'a, 'b> Session<'a, 'b> {
    pub fn new(courier: &'a mut Courier<'b>, connection: Connection) -> Self {
        let Courier { settings, identity, spool, stop, reloads, report, lessons, .. } = courier;
        let (Connection { wire, terms, .. }, now) = (connection, Instant::now());
        // MQTT 5 has a reason code for a throttle, so silence is more likely to be slowness.
        let is_patient = lessons.answers_late || terms.version == Version::V5;
        let grace = if is_patient { terms.keep_alive } else { GRACE };
        let vigil = Vigil::new(terms.keep_alive, grace, now);
        Self {
            outlet: Outlet::new(wire, terms, vigil, lessons, &settings.prefix),
            identity,
            spool,
            stop,
            reloads,
            report,
            greet_at: Some(now),
            before_ping: Vec::new(),
            is_first_after_rest: true,
            has_started_over: false,
        }
    }

    /// Ends well only when the output is stopping.
    pub async fn run(mut self) -> Result<(), (Failure, Blame)> {
        let result = self.converse().await;
        self.spool.change(|queue| {
            self.settle(queue);
            queue.rewind();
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
            self.fill();
            let is_running = !stop.begun.is_cancelled();
            if !is_running && self.is_done() {
                break;
            }
            tokio::select! {
                biased;
                exchanged = self.exchange() => exchanged?,
                () = spool.filled.notified() => {}
                () = stop.begun.cancelled(), if is_running => {}
            }
        }
        self.outlet.clear();
        self.outlet.announce(&self.identity.status_topic, self.identity.farewell());
        loop {
            self.outlet.release(Instant::now());
            spool.change(|queue| self.settle(queue));
            if self.outlet.is_idle() {
                break;
            }
            self.exchange().await?;
        }
        self.outlet.wire.disconnect().await;
        Ok(())
    }

    fn is_done(&self) -> bool {
        if self.stop.last_call.is_cancelled() {
            return self.outlet.window.is_empty();
        }
        self.outlet.is_idle() && !self.spool.look(Queue::has_unsent)
    }

    fn fill(&mut self) {
        if self.stop.last_call.is_cancelled() {
            return;
        }
        let now = Instant::now();
        if self.reloads.has_changed().unwrap_or(false) {
            self.reloads.mark_unchanged();
            self.outlet.lessons.bans.expire(now);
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
        let oldest_size = self.outlet.window.oldest().map(|label| label.size);
        let is_unconfirmed = self.outlet.terms.qos == Qos::Zero && oldest_size.is_some();
        if is_unconfirmed && !self.outlet.vigil.awaits_pong() {
            self.ping(now);
        }
        let (due_at, due) = self.outlet.vigil.next(oldest_size, now);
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
                self.start_over(now);
                // There, what is unanswered counts against the receive maximum for good.
                if self.outlet.terms.version == Version::V5 {
                    return Err(Failure::Unanswered);
                }
            }
        }
        Ok(())
    }

    fn ping(&mut self, now: Instant) {
        self.outlet.wire.outgoing().extend_from_slice(&PINGREQ);
        self.outlet.vigil.note_ping(now);
        if self.outlet.terms.qos == Qos::Zero {
            self.before_ping = self.outlet.window.ids();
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
        let Outlet { window, lessons, vigil, terms, .. } = &mut self.outlet;
        let outcome = match reason {
            _ if reason.is_success() => Outcome::Taken,
            _ if reason.asks_to_slow_down() => Outcome::Deferred,
            _ => Outcome::Refused,
        };
        match (window.answer(id, outcome), outcome) {
            (Some(label), Outcome::Taken) => {
                let ends_a_ban = lessons.note_taken(label, now);
                if ends_a_ban {
                    self.spool.change(Queue::retry_now);
                }
            }
            (Some(label), Outcome::Refused) => lessons.note_refused(label, reason, now),
            // It was given up as discarded, but the broker is merely slow.
            (None, _) if self.has_started_over && !lessons.answers_late => {
                (lessons.answers_late, vigil.grace) = (true, terms.keep_alive);
                lessons.pace.restore();
                lessons.bans.expire(now);
            }
            _ => {}
        }
    }

    /// Tells the queue of the oldest packets that have their answers. Returns whether there were any.
    fn settle(&mut self, queue: &mut Queue) -> bool {
        let mut has_settled = false;
        while let Some((label, outcome)) = self.outlet.window.pop_settled() {
            has_settled = true;
            match (label.role, outcome) {
                (Role::Record, Outcome::Taken) => queue.acknowledge(),
                (Role::Record, _) => queue.set_aside(),
                (Role::GatewayStatus, Outcome::Refused) => {
                    self.greet_at = Some(Instant::now() + GREET_AGAIN_AFTER);
                }
                (Role::GatewayStatus | Role::Part, _) => {}
            }
            // Subscribers have just heard an old state, and must hear the present one after it.
            if label.is_outdated && outcome == Outcome::Taken {
                self.spool.retained_in_doubt.notify_one();
            }
            // After a reconnect the status goes first, and is no sign that the records get on.
            self.is_first_after_rest &= label.role == Role::GatewayStatus;
            self.outlet.vigil.note_progress();
        }
        has_settled
    }

    /// The broker is there, but has not taken the oldest packet. All from it on are sent again.
    fn start_over(&mut self, now: Instant) {
        let Outlet { window, lessons, .. } = &mut self.outlet;
        match window.oldest() {
            Some(oldest) if self.is_first_after_rest => lessons.note_passed_over(oldest, now),
            _ => lessons.note_throttled(now),
        }
        if self.outlet.clear() {
            self.greet_at = Some(now);
        }
        self.spool.change(Queue::rewind);
        (self.is_first_after_rest, self.has_started_over) = (true, true);
    }
}
