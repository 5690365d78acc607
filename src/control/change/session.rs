//! One attempt's dealings with the bus and the store.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::value::RawValue;
use tokio::sync::broadcast::error::TryRecvError;
use tokio::time::{Instant, sleep};

use super::permit::Permit;
use super::record::WriteRecord;
use super::recorder::Recorder;
use super::verdict::{Attempted, Observed, Sent, Stop, verdict};
use crate::bus::{DeviceConfig, Unfinished};
use crate::control::fleet::Target;
use crate::control::messages::{ChangeReport, Verdict};
use crate::link::Link;
use crate::model::{Body, Exception, JournalKind, PointId, Unit, Update, Values};
use crate::poll::{Done, Operation};
use crate::protocol::{Failure, Reply, Request};
use crate::store::AttemptId;

/// Between readings while waiting for a state. The bus polls on meanwhile.
const WAIT_PAUSE: Duration = Duration::from_millis(250);

/// The device began the write, and failed somewhere in it.
const DEVICE_FAILURE: Exception = Exception(4);
/// The device has taken the write, and will carry it out later.
const ACKNOWLEDGE: Exception = Exception(5);
const GATEWAY_EXCEPTIONS: [Exception; 2] = [Exception(0x0A), Exception(0x0B)];

pub(super) struct Session<'a> {
    recorder: &'a Recorder,
    target: &'a Target,
    permit: Arc<Permit>,
    pub record: WriteRecord,
    attempt: Option<AttemptId>,
    /// What a dry run would send.
    frames: Vec<String>,
    sent: Sent,
    has_read: AtomicBool,
}

impl<'a> Session<'a> {
    pub fn new(
        recorder: &'a Recorder,
        target: &'a Target,
        permit: Arc<Permit>,
        record: WriteRecord,
    ) -> Self {
        Self {
            recorder,
            target,
            permit,
            record,
            attempt: None,
            frames: Vec::new(),
            sent: Sent::Nothing,
            has_read: false.into(),
        }
    }

    pub fn device(&self) -> &'a DeviceConfig {
        &self.target.bus.config.devices[self.target.index]
    }

    pub fn sent(&self) -> &Sent {
        &self.sent
    }

    pub fn has_read(&self) -> bool {
        self.has_read.load(Ordering::Relaxed)
    }

    /// What holds for every write to a device, once the write itself is known to be allowed.
    pub fn check_device(&self) -> Attempted {
        let devices = &self.target.bus.bus.devices;
        let device = &devices[self.target.index];
        if device.unit == Unit(0) && devices.len() > 1 {
            return Err(Stop::Mistake(
                "a write to unit 0 is a broadcast, and would reach the other devices on this bus"
                    .into(),
            ));
        }
        match device.health.lock().offline_reason.clone() {
            Some(reason) => Err(Stop::Blocked(format!("the device is offline: {reason}"))),
            None => Ok(()),
        }
    }

    /// For operations that only read.
    pub async fn run(&self, operation: Operation) -> Result<Done, String> {
        let done = self.target.bus.run(self.target.index, operation);
        self.permit.unless_withdrawn(done).await?.map_err(|cause| cause.to_string())
    }

    pub async fn read(&self, mut points: Vec<PointId>) -> Result<Values, String> {
        points.sort_unstable();
        points.dedup();
        let Done::Read(values) = self.run(Operation::ReadFresh(points.into())).await? else {
            return Ok(Values::default());
        };
        self.has_read.fetch_or(!values.raw.is_empty(), Ordering::Relaxed);
        Ok(values)
    }

    /// The readings that the next step depends on.
    pub async fn read_first(&self, points: Vec<PointId>) -> Attempted<Values> {
        if points.is_empty() {
            return Ok(Values::default());
        }
        self.read(points)
            .await
            .map_err(|cause| self.blocked("the device cannot be read first", cause))
    }

    /// If the order has been withdrawn meanwhile, that is the reason, and the device is not blamed.
    pub fn blocked(&self, what: &str, cause: String) -> Stop {
        Stop::Blocked(self.permit.check().err().unwrap_or_else(|| format!("{what}: {cause}")))
    }

    /// Stores the unread records of these event logs. Returns whether there were any.
    pub async fn collect(&self, logs: &[usize]) -> Attempted<bool> {
        let mut updates = self.recorder.updates.subscribe();
        for &log in logs {
            let collected = self.run(Operation::Collect(log)).await;
            collected.map_err(|cause| self.blocked("unread events would be lost", cause))?;
        }
        // A collect ends only after what it found has been published.
        loop {
            match updates.try_recv() {
                Ok(update) => {
                    let is_event = matches!(&update.body, Body::Entry(entry) if entry.kind == JournalKind::Event);
                    if is_event && update.device.name == self.device().name {
                        return Ok(true);
                    }
                }
                Err(TryRecvError::Lagged(_)) => return Ok(true),
                Err(TryRecvError::Empty | TryRecvError::Closed) => return Ok(false),
            }
        }
    }

    /// Looks until it sees what is expected or the time is up, and returns what it saw last.
    pub async fn watch<F>(&self, within: Duration, look: impl Fn() -> F) -> Observed
    where
        F: Future<Output = Observed>,
    {
        let deadline = Instant::now() + within;
        loop {
            let began = Instant::now();
            let seen = look().await;
            let is_last = match seen {
                Observed::Expected => true,
                // A reading that was asked for earlier may be old by the time that it is seen.
                Observed::Other(_) => began >= deadline,
                Observed::Unreadable(_) => Instant::now() >= deadline,
            };
            if is_last {
                return seen;
            }
            if let Err(reason) = self.permit.unless_withdrawn(sleep(WAIT_PAUSE)).await {
                return Observed::Unreadable(reason);
            }
        }
    }

    /// The device shows the effect of the last write, so that has arrived.
    pub fn note_effect(&mut self) {
        if self.sent != Sent::Nothing {
            self.sent = Sent::Received;
        }
    }

    /// Puts the attempt on disk, which must come before its first write.
    pub async fn announce(&mut self) -> Attempted {
        if self.attempt.is_some() || self.record.dry_run {
            return Ok(());
        }
        let stop = Stop::NotObserved("the gateway stopped before it knew the outcome".into());
        let if_interrupted = self.record.entry(&Sent::Received, Some(&stop));
        // It is kept even if the wait is given up, since the disk may yet take it.
        let attempt = self.attempt.insert(AttemptId::default());
        let stored = self.recorder.store.open_attempt(
            attempt,
            &self.target.bus.config.devices[self.target.index].name,
            if_interrupted,
        );
        match self.permit.unless_withdrawn(stored).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(error)) => Err(Stop::Blocked(format!("it cannot be recorded: {error:#}"))),
            Err(reason) => Err(Stop::Blocked(format!("{reason} (it was waiting for the disk)"))),
        }
    }

    /// Sends each request once, and none after one that was not acknowledged. Returns whether
    /// all have left.
    pub async fn send(&mut self, requests: Vec<Request>, secret: bool) -> Attempted<bool> {
        if self.record.dry_run {
            let (endpoint, peer) = (&self.target.bus.config.endpoint, &self.device().peer);
            let bytes = |request| {
                if secret { "hidden".into() } else { Link::preview(endpoint, peer, request) }
            };
            self.frames.extend(requests.iter().map(|request| {
                format!("{}  (function {:02X}, {request})", bytes(request), request.function())
            }));
            return Ok(true);
        }
        let count = requests.len();
        let only = |sent| format!("; only {sent} of its {count} registers went out");
        for (index, request) in requests.into_iter().enumerate() {
            self.sent = match self.send_one(request).await {
                Ok(sent) => sent,
                Err(reason) if index == 0 => return Err(Stop::Blocked(reason)),
                Err(reason) => return Err(Stop::Blocked(reason + &only(index))),
            };
            self.permit.note_write();
            if let Sent::Unacknowledged { cause } | Sent::InTransit { cause } = &mut self.sent
                && index + 1 < count
            {
                *cause += &only(index + 1);
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// `Err` is why the request has surely changed nothing.
    async fn send_one(&self, request: Request) -> Result<Sent, String> {
        let (bus, permit) = (&self.target.bus, Arc::clone(&self.permit));
        permit.check()?;
        match bus.send(self.target.index, request, Box::new(move || permit.check())).await {
            Ok(Done::Sent(Ok(Reply::Done(_)))) => Ok(Sent::Received),
            Ok(Done::Sent(Ok(Reply::Refused(exception)))) => {
                let cause = exception.to_string();
                if exception == DEVICE_FAILURE {
                    Ok(Sent::Unacknowledged { cause })
                } else if exception == ACKNOWLEDGE || GATEWAY_EXCEPTIONS.contains(&exception) {
                    Ok(Sent::InTransit { cause })
                } else {
                    Err(format!("the device refused it: {cause}"))
                }
            }
            Ok(Done::Sent(Err(failure))) => {
                let cause = failure.to_string();
                if !failure.request_may_have_left() {
                    Err(format!("it was not sent: {cause}"))
                } else if bus.config.endpoint.is_serial() && !matches!(failure, Failure::Gateway(_))
                {
                    Ok(Sent::Unacknowledged { cause })
                } else {
                    Ok(Sent::InTransit { cause })
                }
            }
            Err(Unfinished::Declined(reason)) => Err(format!("it was not sent: {reason}")),
            Err(Unfinished::Interrupted) | Ok(_) => {
                Ok(Sent::InTransit { cause: Unfinished::Interrupted.to_string() })
            }
        }
    }

    pub async fn conclude(self, result: Attempted) -> ChangeReport {
        let stop = result.err();
        let verdict = verdict(&self.sent, stop.as_ref(), self.record.dry_run);
        let entry = self.record.entry(&self.sent, stop.as_ref());
        let device = Arc::clone(&self.target.bus.bus.devices[self.target.index]);
        let update = Update { time: Timestamp::now(), device, body: Body::Entry(entry.clone()) };
        let report = ChangeReport {
            verdict,
            is_mistake: verdict == Verdict::Refused && matches!(stop, Some(Stop::Mistake(_))),
            words: entry.words.clone(),
            record: RawValue::from_string(update.to_json()).unwrap_or_default(),
            frames: self.frames,
        };
        if !self.record.dry_run {
            self.recorder.keep(self.attempt, entry, update).await;
        }
        report
    }
}
