//! The loop: ask the scheduler, use the link, hand the outcomes on.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::advice::Adviser;
use super::journal::Note;
use super::modem::Modem;
use super::publisher::Publisher;
use super::trace::Tracer;
use super::{BusContext, Command, Handle, ResultSender};
use crate::link::{Link, Permit, TRIES_WITH_A_RIVAL};
use crate::model::ErrorKind;
use crate::poll::{Action, Done, OperationId, Outcome, ScheduledRequest, Scheduler};
use crate::protocol::{self, Exchange, Failure, Peer, Request, Transaction};

/// Beyond what a step may take by its own timeouts, before the task counts as stuck.
pub(super) const GRACE: Duration = Duration::from_secs(45);
/// An idle bus still brings its load up to date.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// A bus that is never idle does so this often.
const REPORT_INTERVAL: Duration = Duration::from_millis(1500);
const REOPEN_PAUSE: Duration = Duration::from_secs(1);
/// A server that takes one client may need this long to see that the last one has left.
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
/// On a busy bus, a scan gets one request in this long.
const PROBE_PATIENCE: Duration = Duration::from_secs(1);

/// What needs the link outside the schedule.
enum Probe {
    Read {
        peer: Peer,
        request: Request,
        reply: oneshot::Sender<Result<Exchange, String>>,
    },
    /// Only whether the link opens. Dropping the sender ends the wait.
    Link {
        _waiting: oneshot::Sender<()>,
    },
}

pub(super) struct BusTask<'a> {
    handle: &'a Handle,
    link: &'a mut Link,
    journal: mpsc::UnboundedSender<Note>,
    scheduler: Scheduler,
    publisher: Publisher<'a>,
    operations: HashMap<OperationId, ResultSender>,
    operations_begun: u64,
    /// For each device's next write. A device has one write at a time.
    permits: HashMap<usize, Permit>,
    probes: VecDeque<(Instant, Probe)>,
    adviser: Adviser<'a>,
    modem: Modem<'a>,
    tracer: Tracer,
    reported: Instant,
    open_after: Instant,
    /// The link was lost, and its devices have not been given up on.
    has_second_chance: bool,
}

impl<'a> BusTask<'a> {
    pub fn new(
        handle: &'a Handle,
        link: &'a mut Link,
        context: &'a BusContext,
        journal: mpsc::UnboundedSender<Note>,
    ) -> Self {
        let now = Instant::now();
        Self {
            handle,
            link,
            journal,
            scheduler: Scheduler::new(handle.setups.clone(), context.mode, now),
            publisher: Publisher::new(handle, context),
            operations: HashMap::new(),
            operations_begun: 0,
            permits: HashMap::new(),
            probes: VecDeque::new(),
            adviser: Adviser::new(handle),
            modem: Modem::new(&handle.bus.name, context.mode),
            tracer: Tracer::default(),
            reported: now,
            open_after: now,
            has_second_chance: false,
        }
    }

    /// Ends between two exchanges, once `stop` is cancelled.
    pub async fn run(
        mut self,
        inbox: &mut mpsc::UnboundedReceiver<Command>,
        stop: &CancellationToken,
    ) {
        while !stop.is_cancelled() {
            while let Ok(command) = inbox.try_recv() {
                self.accept(command);
            }
            let now = Instant::now();
            let action = self.scheduler.next(self.link.guard(), now);
            self.hand_on();
            let is_idle = !matches!(action, Action::Send(_));
            if is_idle || now > self.reported + REPORT_INTERVAL {
                self.report(now);
            }
            let probe_is_due =
                self.probes.front().is_some_and(|probe| is_idle || now > probe.0 + PROBE_PATIENCE);
            let needs_opening = (probe_is_due || !is_idle) && !self.link.is_open();
            match action {
                _ if self.link.has_call() || (needs_opening && now >= self.open_after) => {
                    stop.run_until_cancelled(self.open()).await;
                }
                _ if needs_opening => self.wait(self.open_after, inbox, stop).await,
                _ if probe_is_due => self.probe().await,
                Action::Send(scheduled) => self.exchange(scheduled).await,
                Action::WaitUntil(due) => self.wait(due.min(now + LONGEST_WAIT), inbox, stop).await,
                Action::Nothing => self.wait(now + LONGEST_WAIT, inbox, stop).await,
            }
        }
        self.hand_on();
    }

    fn accept(&mut self, command: Command) {
        let now = Instant::now();
        match command {
            Command::Operation { device, operation, permit, reply } => {
                self.permits.extend(permit.map(|permit| (device, permit)));
                self.operations_begun += 1;
                self.operations.insert(OperationId(self.operations_begun), reply);
                self.scheduler.add_operation(
                    device,
                    OperationId(self.operations_begun),
                    operation,
                    now,
                );
            }
            Command::Probe { peer, request, reply } => {
                self.probes.push_back((now, Probe::Read { peer, request, reply }))
            }
            Command::Open(_waiting) => self.probes.push_back((now, Probe::Link { _waiting })),
            Command::Resume { device, log, seen } => {
                self.scheduler.resume_watch(device, log, seen.as_deref())
            }
        }
    }

    async fn wait(
        &mut self,
        until: Instant,
        inbox: &mut mpsc::UnboundedReceiver<Command>,
        stop: &CancellationToken,
    ) {
        tokio::select! {
            biased;
            () = self.link.lost_while_idle() => {
                // Servers close idle connections as a matter of course, but a port that goes is news.
                if self.link.endpoint().is_serial() && Instant::now() >= self.open_after {
                    stop.run_until_cancelled(self.open()).await;
                }
            }
            () = stop.cancelled() => {}
            Some(command) = inbox.recv() => self.accept(command),
            () = sleep_until(until) => {}
        }
    }

    async fn open(&mut self) {
        self.promise_return_within(self.link.endpoint().connect_pause().unwrap_or_default());
        let replaced = self.link.caller();
        let opened = self.link.open().await;
        let now = Instant::now();
        // A peer that hangs up at once must not be called in a busy loop. An answer lifts this.
        self.open_after = now + RECONNECT_PAUSE;
        let reason = match opened {
            Ok(()) => {
                self.link.inherit_replies(self.handle.setups.iter().map(|setup| &setup.peer));
                if let Some(caller) = self.link.caller() {
                    self.modem.dialled_in(caller, replaced);
                }
                return self.adviser.link_opened();
            }
            Err(reason) => reason,
        };
        let has_second_chance = std::mem::take(&mut self.has_second_chance);
        if (self.link.is_listening() && self.modem.is_expected(has_second_chance))
            || has_second_chance
        {
            return;
        }
        self.open_after = now + REOPEN_PAUSE;
        self.adviser.link_failed(&reason);
        self.scheduler.link_failed(&reason, now);
        for (_, probe) in self.probes.drain(..) {
            if let Probe::Read { reply, .. } = probe {
                let _ = reply.send(Err(reason.clone()));
            }
        }
    }

    async fn exchange(&mut self, scheduled: ScheduledRequest) {
        let (index, setup) = (scheduled.device, &self.handle.setups[scheduled.device]);
        let (peer, request) = (&scheduled.peer, &scheduled.request);
        let is_probe = scheduled.is_probe();
        let permit = if request.is_write() { self.permits.remove(&index) } else { None };
        self.promise_exchange(peer);
        let exchange = self.link.exchange(&Transaction { peer, request, is_probe }, permit).await;
        self.note_exchange(&exchange);
        self.tracer.note(setup, request);
        if self.handle.is_traced(index) {
            self.tracer.log(setup, request, &exchange, self.link);
        }
        let error = match &exchange.result {
            Ok(protocol::Reply::Done(_)) | Err(Failure::Withheld(_)) => None,
            Ok(protocol::Reply::Refused(_)) if scheduled.is_trial || is_probe => None,
            Err(Failure::Timeout(_)) if scheduled.is_trial && is_probe => None,
            Ok(protocol::Reply::Refused(_)) => Some(ErrorKind::Refused),
            Err(failure) => Some(failure.kind()),
        };
        let failure = exchange.result.as_ref().err().cloned();
        self.scheduler.done(scheduled, exchange, Instant::now());
        let mut health = setup.device.health.lock();
        health.requests += 1;
        health.response_time = self.scheduler.response_time(index);
        error.into_iter().for_each(|kind| health.errors[kind as usize] += 1);
        if failure.is_none() {
            health.last_reply = Some(Timestamp::now());
        }
        drop(health);
        failure.into_iter().for_each(|failure| self.adviser.request_failed(index, &failure));
    }

    async fn probe(&mut self) {
        if let Some((_, Probe::Read { peer, request, reply })) = self.probes.pop_front() {
            self.promise_exchange(&peer);
            let exchange = self.link.call(&peer, &request).await;
            self.note_exchange(&exchange);
            let _ = reply.send(Ok(exchange));
        }
    }

    fn note_exchange(&mut self, exchange: &Exchange) {
        if exchange.result.is_ok() {
            self.open_after = self.open_after.min(Instant::now());
            self.has_second_chance = !self.link.endpoint().is_serial();
        }
    }

    fn hand_on(&mut self) {
        if let Some(unit) = self.link.take_unasked_reply() {
            self.adviser.second_master(unit);
        }
        self.scheduler.take_outcomes(|device, outcome| match outcome {
            Outcome::Publish(body) => self.publisher.publish(device, body),
            Outcome::Notice(topic, words) => self.adviser.notice(device, topic, &words),
            Outcome::Found(log_update) => {
                drop(self.journal.send(Note::Found { device, time: Timestamp::now(), log_update }))
            }
            Outcome::Finished(id, result) => match (self.operations.remove(&id), result) {
                (Some(reply), Ok(Done::Collected)) => {
                    drop(self.journal.send(Note::Collected(reply)))
                }
                (Some(reply), result) => drop(reply.send(result)),
                (None, _) => {}
            },
        });
    }

    fn report(&mut self, now: Instant) {
        *self.handle.expected_back.lock() = now + LONGEST_WAIT + GRACE;
        self.reported = now;
        let (load, overloaded) = self.scheduler.load(now);
        let mut health = self.handle.bus.health.lock();
        let newly_overloaded = overloaded && !health.overloaded;
        (health.load, health.overloaded, health.connected) =
            (load, overloaded, self.link.is_open());
        drop(health);
        if newly_overloaded {
            self.adviser.overloaded();
        }
    }

    fn promise_exchange(&self, peer: &Peer) {
        self.promise_return_within(peer.timeout * 3 * TRIES_WITH_A_RIVAL);
    }

    fn promise_return_within(&self, time: Duration) {
        *self.handle.expected_back.lock() = Instant::now() + time + GRACE;
    }
}
