//! An output's end of the broadcast channel.

mod alarms;
mod repeats;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use self::alarms::AlarmRepair;
use self::repeats::RepeatFilter;
use crate::model::{OutputKind, Outputs, Roster, Seq, Update};
use crate::store::Store;
use crate::throttle::Throttle;

/// From a batch's first update to its handing over. Meanwhile publishing costs a bus no wake-up call.
const BATCH_PAUSE: Duration = Duration::from_millis(15);
/// Between batches while updates keep coming. The channel holds this much of the quickest bus.
pub(super) const STREAM_PAUSE: Duration = Duration::from_millis(25);
/// A batch of this size is efficient already, and a sign that more is coming.
const LARGE_BATCH: usize = 128;
const MAX_BATCH: usize = 1024;
/// Live updates wait this long for the stored entries that came before them, and then go ahead.
const STORE_PATIENCE: Duration = Duration::from_millis(100);

/// A request to the store for the entries that have not been handed over.
struct CatchUp {
    answer: BoxFuture<'static, anyhow::Result<Entries>>,
    patient_until: Instant,
}

struct Entries {
    after: Seq,
    updates: Vec<Arc<Update>>,
}

/// Hands updates over in batches, and counts and logs those that the output was too slow for.
///
/// Outputs that keep records are also given the stored events and writes that they have missed, at
/// start or by lagging, and those that were stored only after they had been published. They answer
/// with a [`Receipt`] once those are safe.
pub(crate) struct Feed {
    kind: OutputKind,
    updates: Receiver<Arc<Update>>,
    store: Store,
    outputs: Arc<Outputs>,
    stop: CancellationToken,
    /// The last stored entry handed over, once the store has said where to begin.
    handed: Option<Seq>,
    behind_journal: bool,
    late_entries: watch::Receiver<()>,
    catch_up: Option<CatchUp>,
    alarms: Option<AlarmRepair>,
    repeats: Option<RepeatFilter>,
    gather: Duration,
    batch: Vec<Arc<Update>>,
    batch_due: Instant,
    /// Updates come without a break, so there is no need to be woken for the first of each batch.
    is_streaming: bool,
    /// Once it is to stop: how many updates are still to be handed over.
    left: Option<usize>,
    complaints: Throttle,
}

impl Feed {
    pub fn new(
        kind: OutputKind,
        updates: Receiver<Arc<Update>>,
        store: Store,
        outputs: Arc<Outputs>,
        stop: CancellationToken,
    ) -> Self {
        Self {
            kind,
            updates,
            late_entries: store.late_entries(),
            store,
            outputs,
            stop,
            handed: None,
            behind_journal: kind.keeps_records,
            catch_up: None,
            alarms: None,
            repeats: None,
            gather: BATCH_PAUSE,
            batch: Vec::new(),
            batch_due: Instant::now(),
            is_streaming: false,
            left: None,
            complaints: Throttle::default(),
        }
    }

    /// Gathers updates for this long while they come slowly, for an output whose batches are costly.
    pub fn gather_for(&mut self, pause: Duration) {
        self.gather = pause;
    }

    /// After lagging, hands over the last change of each alarm if it was missed.
    pub fn repair_alarms(&mut self, roster: watch::Receiver<Roster>) {
        self.alarms = Some(AlarmRepair::new(roster));
    }

    /// Leaves out the second copy of an entry, and passes the number of a stored one to `note_entry`.
    pub fn skip_repeats(&mut self, note_entry: impl Fn(Seq) + Send + 'static) {
        self.repeats = Some(RepeatFilter::new(Box::new(note_entry)));
    }

    /// The next updates, oldest first; `None` once the output is to stop and all are handed over.
    /// Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<Vec<Arc<Update>>> {
        loop {
            if self.batch.is_empty() {
                self.repeats.iter_mut().for_each(RepeatFilter::report);
                self.begin_batch().await?;
            }
            if self.updates.len() < MAX_BATCH {
                self.stop.run_until_cancelled(sleep_until(self.batch_due)).await;
            }
            self.take_waiting();
            if let Some(repeats) = &mut self.repeats {
                repeats.apply(&mut self.batch);
            }
            self.is_streaming &= !self.batch.is_empty();
            if !self.batch.is_empty() {
                let pause = if self.batch.len() < LARGE_BATCH {
                    self.gather.max(STREAM_PAUSE)
                } else {
                    STREAM_PAUSE
                };
                self.batch_due = Instant::now() + pause;
                return Some(std::mem::take(&mut self.batch));
            }
        }
    }

    async fn begin_batch(&mut self) -> Option<()> {
        if self.late_entries.has_changed().unwrap_or(false) {
            self.late_entries.mark_unchanged();
            self.behind_journal = self.kind.keeps_records;
        }
        if self.must_ask_store() {
            self.ask_store();
        }
        if let Some(CatchUp { answer, patient_until }) = &mut self.catch_up
            && let Ok(entries) = timeout_at(*patient_until, answer).await
        {
            self.take_entries(entries);
        } else if (!self.is_streaming || self.stop.is_cancelled())
            && self.await_first().await.is_none()
        {
            let entries = (&mut self.catch_up.as_mut()?.answer).await;
            self.take_entries(entries);
        }
        Some(())
    }

    /// `None` if no more live updates are to come.
    async fn await_first(&mut self) -> Option<()> {
        // On a reload the buses go on publishing, and a stopping output must not chase them.
        if self.stop.is_cancelled() && *self.left.get_or_insert(self.updates.len()) == 0 {
            return None;
        }
        let late_answer = self.catch_up.as_mut().map(|catch_up| &mut catch_up.answer);
        tokio::select! {
            biased;
            Some(entries) = OptionFuture::from(late_answer) => self.take_entries(entries),
            received = self.updates.recv() => match received {
                Ok(update) => self.take(update),
                Err(RecvError::Lagged(missed)) => self.note_lag(missed),
                Err(RecvError::Closed) => return None,
            },
            Ok(()) = self.late_entries.changed(), if self.kind.keeps_records => {
                self.behind_journal = true;
            }
            () = self.stop.cancelled() => {
                self.left = Some(0);
                return None;
            }
        }
        let now = Instant::now();
        self.is_streaming = now < self.batch_due;
        self.batch_due = now + if self.is_streaming { STREAM_PAUSE } else { self.gather };
        Some(())
    }

    fn take_waiting(&mut self) {
        while self.batch.len() < MAX_BATCH && !self.must_ask_store() && self.left != Some(0) {
            match self.updates.try_recv() {
                Ok(update) => self.take(update),
                Err(TryRecvError::Lagged(missed)) => self.note_lag(missed),
                Err(TryRecvError::Empty | TryRecvError::Closed) => break,
            }
        }
        // Not before, or an older change that is still in the channel would follow the last.
        if let Some(alarms) = self.alarms.as_mut().filter(|alarms| alarms.is_due)
            && self.updates.is_empty()
        {
            self.batch.extend(alarms.missed());
        }
    }

    /// Cancelled when the output is to stop.
    pub fn stop_token(&self) -> CancellationToken {
        self.stop.clone()
    }

    pub fn receipt(&self) -> Receipt {
        Receipt { kind: self.kind, store: self.store.clone() }
    }

    /// Hands over again every stored entry that has no receipt.
    pub fn rewind(&mut self) {
        self.batch.retain(|update| update.seq().is_none());
        (self.handed, self.catch_up) = (None, None);
        self.behind_journal = self.kind.keeps_records;
    }

    fn take(&mut self, update: Arc<Update>) {
        self.left = self.left.map(|left| left.saturating_sub(1));
        if let Some(seq) = update.seq()
            && self.kind.keeps_records
        {
            // Only the journal has the entries in order and without gaps, so they come from there.
            self.behind_journal |= self.handed < Some(seq);
            return;
        }
        if self.alarms.as_mut().is_none_or(|alarms| alarms.is_news(&update)) {
            self.batch.push(update);
        }
    }

    fn must_ask_store(&self) -> bool {
        self.behind_journal && self.catch_up.is_none()
    }

    fn ask_store(&mut self) {
        let (store, kind, handed) = (self.store.clone(), self.kind, self.handed);
        let answer = Box::pin(async move {
            let after = match handed {
                Some(handed) => handed,
                None => store.delivered(kind).await?,
            };
            Ok(Entries { after, updates: store.after(after, MAX_BATCH as u32).await? })
        });
        self.catch_up = Some(CatchUp { answer, patient_until: Instant::now() + STORE_PATIENCE });
        self.behind_journal = false;
    }

    fn take_entries(&mut self, entries: anyhow::Result<Entries>) {
        self.catch_up = None;
        // The store logs its own trouble.
        let Ok(Entries { after, updates }) = entries else { return };
        self.handed = updates.last().and_then(|entry| entry.seq()).or(Some(after));
        self.behind_journal |= updates.len() == MAX_BATCH;
        self.batch = updates;
    }

    fn note_lag(&mut self, missed: u64) {
        let total = self.outputs.of(self.kind).lost.fetch_add(missed, Ordering::Relaxed) + missed;
        self.behind_journal = self.kind.keeps_records;
        if let Some(alarms) = &mut self.alarms {
            alarms.is_due = true;
        }
        if self.complaints.admit().is_some() {
            warn!("the {} output cannot keep up, and has missed {total} updates", self.kind.name());
        }
    }
}

/// Tells the store which entries an output need not be given again. Usable from any thread.
#[derive(Clone)]
pub(crate) struct Receipt {
    kind: OutputKind,
    store: Store,
}

impl Receipt {
    /// This entry and all before it would survive a crash of the gateway.
    pub fn safe_up_to(&self, seq: Seq) {
        self.store.set_delivered(self.kind, seq);
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::model::{Alarm, Body};
    use crate::testing::{Bench, device, event};

    async fn store_event(bench: &Bench, id: &str) -> Arc<Update> {
        let stored = bench.store.add_events(
            "meter",
            "soe",
            String::new(),
            Timestamp::now(),
            vec![event(id)],
        );
        Update::now(&device("meter", &[]), Body::Entry(stored.await.unwrap().remove(0)))
    }

    async fn event_numbers(bench: &Bench, feed: &mut Feed) -> Vec<i64> {
        bench.stop.cancel();
        let mut numbers = Vec::new();
        while let Some(batch) = feed.next().await {
            numbers.extend(batch.iter().filter_map(|update| Some(update.seq()?.0)));
        }
        numbers
    }

    #[tokio::test]
    async fn entries_without_a_receipt_come_again_after_a_restart() {
        let bench = Bench::new(&[]);
        store_event(&bench, "a").await;
        store_event(&bench, "b").await;
        bench.context(OutputKind::recording("jsonl")).feed.receipt().safe_up_to(Seq(1));
        let mut feed = bench.context(OutputKind::recording("jsonl")).feed;
        bench.updates.send(store_event(&bench, "c").await).unwrap();
        assert_eq!(event_numbers(&bench, &mut feed).await, [2, 3]);
    }

    #[tokio::test]
    async fn an_entry_that_is_stored_late_is_handed_over_for_its_receipt() {
        let mut bench = Bench::new(&[]);
        let folder = bench.folder.path().join("later");
        bench.store = Store::open(&folder);
        let mut feed = bench.context(OutputKind::recording("influx")).feed;
        bench.updates.send(Update::now(&device("meter", &[]), Body::Entry(event("a")))).unwrap();
        assert_eq!(feed.next().await.unwrap()[0].seq(), None);
        bench.store.settle().await;
        std::fs::create_dir(folder).unwrap();

        let waiting = tokio::time::timeout(Duration::from_secs(60), feed.next());
        let (batch, _) = tokio::join!(waiting, async {
            tokio::time::sleep(2 * STREAM_PAUSE).await;
            store_event(&bench, "a").await
        });
        assert_eq!(batch.unwrap().unwrap()[0].seq(), Some(Seq(1)));
        // The feed is told to stop before it has heard of this one.
        store_event(&bench, "b").await;
        assert_eq!(event_numbers(&bench, &mut feed).await, [2]);
    }

    #[tokio::test]
    async fn a_stopping_feed_ends_though_the_buses_go_on() {
        let bench = Bench::new(&[]);
        let mut feed = bench.context(OutputKind::live("http")).feed;
        let publish =
            || bench.updates.send(Update::now(&device("meter", &[]), Body::Online)).unwrap();
        publish();
        bench.stop.cancel();
        assert_eq!(feed.next().await.map(|batch| batch.len()), Some(1));
        publish();
        assert!(feed.next().await.is_none());
    }

    #[tokio::test]
    async fn a_lagging_output_is_given_the_last_change_of_an_alarm_once() {
        let meter = device("meter", &["missed_alarm", "seen_alarm"]);
        let bench = Bench::new(std::slice::from_ref(&meter));
        let mut feed = bench.context(OutputKind::live("http")).feed;
        feed.repair_alarms(bench.roster.subscribe());
        let raise = |point| {
            let alarm = Alarm::of_point(point, true, Timestamp::now());
            meter.health.lock().note_alarm(alarm.clone());
            let update = Arc::new(Update {
                time: alarm.since,
                device: meter.clone(),
                body: Body::Alarm(alarm.into()),
            });
            bench.updates.send(update.clone()).unwrap();
            update.to_json()
        };
        let missed = raise("missed_alarm");
        for _ in 0..crate::model::CHANNEL_CAPACITY {
            bench.updates.send(Update::now(&meter, Body::Online)).unwrap();
        }
        let seen = raise("seen_alarm");
        bench.stop.cancel();
        let mut alarms = Vec::new();
        while let Some(batch) = feed.next().await {
            alarms.extend(batch.iter().filter(|u| u.alarm().is_some()).map(|u| u.to_json()));
        }
        assert_eq!(alarms, [seen, missed]);
    }

    #[tokio::test]
    async fn a_lagging_output_misses_values_but_no_event() {
        let bench = Bench::new(&[]);
        let mut feed = bench.context(OutputKind::recording("mqtt")).feed;
        let status = Update::now(&device("meter", &[]), Body::Online);
        bench.updates.send(status.clone()).unwrap();
        feed.next().await.unwrap();
        bench.updates.send(store_event(&bench, "a").await).unwrap();
        for _ in 0..crate::model::CHANNEL_CAPACITY + 9 {
            bench.updates.send(status.clone()).unwrap();
        }
        assert_eq!(event_numbers(&bench, &mut feed).await, [1]);
        assert_eq!(
            bench.outputs.of(OutputKind::recording("mqtt")).lost.load(Ordering::Relaxed),
            10
        );
    }
}
