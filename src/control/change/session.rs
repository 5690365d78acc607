//! One attempt's dealings with the bus and the store.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use serde_json::value::RawValue;
use tokio::sync::broadcast;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::TaskTracker;

use super::record::WriteRecord;
use super::verdict::{Attempted, Observed, Sent, Stop, verdict};
use crate::bus::{DeviceConfig, Unfinished};
use crate::control::fleet::Target;
use crate::control::messages::ChangeReport;
use crate::link::Link;
use crate::model::{Body, Exception, PointId, Unit, Update, Values};
use crate::poll::{Done, Operation};
use crate::protocol::{Reply, Request, hex};
use crate::store::{AttemptId, Store};

const STORE_PATIENCE: Duration = Duration::from_secs(3);
/// Between readings while waiting for a state. The bus polls on meanwhile.
const WAIT_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Session<'a> {
    store: &'a Store,
    updates: &'a broadcast::Sender<Arc<Update>>,
    writes: &'a TaskTracker,
    pub target: &'a Target,
    pub record: WriteRecord,
    attempt: Option<AttemptId>,
    frames: Vec<String>,
    pub sent: Sent,
    has_read: AtomicBool,
}

impl<'a> Session<'a> {
    pub fn new(
        store: &'a Store,
        updates: &'a broadcast::Sender<Arc<Update>>,
        writes: &'a TaskTracker,
        target: &'a Target,
        record: WriteRecord,
    ) -> Self {
        Self {
            store,
            updates,
            writes,
            target,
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

    pub async fn run(&self, operation: Operation) -> Result<Done, Unfinished> {
        self.target.bus.run(self.target.index, operation).await
    }

    pub async fn read(&self, mut points: Vec<PointId>) -> Result<Values, String> {
        points.sort_unstable();
        points.dedup();
        match self
            .run(Operation::ReadFresh(points.into()))
            .await
            .map_err(|cause| cause.to_string())?
        {
            Done::Read(values) => {
                self.has_read.fetch_or(!values.raw.is_empty(), Ordering::Relaxed);
                Ok(values)
            }
            Done::Sent(_) | Done::Collected => Ok(Values::default()),
        }
    }

    pub fn has_read(&self) -> bool {
        self.has_read.load(Ordering::Relaxed)
    }

    /// Looks until it sees what is expected or the time is up, and returns what it saw last.
    pub async fn watch<F>(&self, within: Duration, look: impl Fn() -> F) -> Observed
    where
        F: Future<Output = Observed>,
    {
        let deadline = Instant::now() + within;
        loop {
            let seen = look().await;
            if seen == Observed::Expected || Instant::now() >= deadline || self.writes.is_closed() {
                return seen;
            }
            sleep(WAIT_PAUSE).await;
        }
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

    /// Sends each request once, and none after one that was not acknowledged.
    pub async fn send(&mut self, requests: Vec<Request>, secret: bool) -> Attempted {
        if self.record.dry_run {
            let (endpoint, peer) = (&self.target.bus.config.endpoint, &self.device().peer);
            let bytes = |request| {
                if secret { "hidden".into() } else { hex(&Link::preview(endpoint, peer, request)) }
            };
            self.frames.extend(requests.iter().map(|request| {
                format!("{}  (function {:02X}, {request})", bytes(request), request.function())
            }));
            return Ok(());
        }
        self.announce().await?;
        for request in requests {
            let not_sent = match self.run(Operation::Send(request)).await {
                Ok(Done::Sent(Ok(Reply::Done(_)))) => {
                    self.sent = Sent::Received;
                    continue;
                }
                // These two say that the device has begun.
                Ok(Done::Sent(Ok(Reply::Refused(exception @ Exception(4 | 5))))) => {
                    return self.unacknowledged(exception);
                }
                Ok(Done::Sent(Ok(Reply::Refused(exception)))) => {
                    format!("the device refused it: {exception}")
                }
                Ok(Done::Sent(Err(failure))) if failure.request_may_have_left() => {
                    return self.unacknowledged(failure);
                }
                Ok(Done::Sent(Err(failure))) => format!("it was not sent: {failure}"),
                Err(Unfinished::Declined(reason)) => format!("it was not sent: {reason}"),
                Err(Unfinished::Interrupted) | Ok(_) => {
                    return self.unacknowledged(Unfinished::Interrupted);
                }
            };
            return Err(Stop::Blocked(not_sent));
        }
        Ok(())
    }

    fn unacknowledged(&mut self, cause: impl ToString) -> Attempted {
        self.sent = Sent::Unacknowledged { cause: cause.to_string() };
        Ok(())
    }

    /// Puts the attempt on disk before its first frame leaves.
    async fn announce(&mut self) -> Attempted {
        if self.attempt.is_none() {
            let interrupted =
                Stop::NotObserved("the gateway stopped before it knew the outcome".into());
            let stored = self.store.open_attempt(
                &self.device().name,
                self.record.entry(&Sent::Received, Some(&interrupted)),
            );
            let stored =
                timeout(STORE_PATIENCE, stored).await.map_err(anyhow::Error::from).flatten();
            self.attempt = Some(
                stored
                    .map_err(|error| Stop::Blocked(format!("it cannot be recorded: {error:#}")))?,
            );
        }
        Ok(())
    }

    pub async fn conclude(self, result: Attempted) -> ChangeReport {
        let stop = result.err();
        let (mut entry, time) = (self.record.entry(&self.sent, stop.as_ref()), Timestamp::now());
        let device = self.target.bus.bus.devices[self.target.index].clone();
        if !self.record.dry_run {
            let stored = self.store.add_write(&device.name, self.attempt, time, entry.clone());
            // What the store cannot take is published all the same.
            entry =
                timeout(STORE_PATIENCE, stored).await.ok().and_then(Result::ok).unwrap_or(entry);
        }
        let words = entry.words.clone();
        let update = Update { time, device, body: Body::Entry(entry) };
        let record = RawValue::from_string(update.to_json()).unwrap_or_default();
        if !self.record.dry_run {
            let _ = self.updates.send(update.into());
        }
        let verdict = verdict(&self.sent, stop.as_ref(), self.record.dry_run);
        ChangeReport {
            verdict,
            is_mistake: matches!(stop, Some(Stop::Mistake(_))),
            words,
            record,
            frames: self.frames,
        }
    }
}
