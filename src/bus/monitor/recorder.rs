//! Stores alarms, changes and outages, at a pace that does not wear the disk when one flaps.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout};

use crate::allowance::Allowance;
use crate::model::JsonObject;
use crate::store::{FLAP_NOTE, State, StateBatch, StateKey, Store, TimelineRow};

/// Of one alarm, one point or one device's status.
const ROWS: Allowance = Allowance::new(20, Duration::from_secs(300));
/// Of all together. An alarm that the store does not know yet does not wait for this.
const TRANSACTIONS: Allowance = Allowance::new(60, Duration::from_secs(10));
/// An alarm is stored before it is published, unless that takes longer than this.
const STORE_PATIENCE: Duration = Duration::from_secs(5);
/// A cleared alarm stays in the store for this long. By then its record has reached the outputs.
const KEPT_AFTER_CLEARING: Duration = Duration::from_secs(60);
/// Rows kept in memory while the store fails. They have been published all the same.
const MAX_UNSTORED: usize = 5000;

struct Pace {
    allowance: Allowance,
    held: Option<Held>,
}

/// The newest of the rows that came too often.
struct Held {
    row: TimelineRow,
    state: Option<State>,
    left_out: u32,
}

pub(super) struct Recorder {
    store: Store,
    unsaved: StateBatch,
    paces: BTreeMap<StateKey, Pace>,
    transactions: Allowance,
    /// The alarms that the store has, or is about to have.
    stored_alarms: BTreeSet<StateKey>,
    cleared_at: BTreeMap<StateKey, Instant>,
    has_new_alarm: bool,
    /// Each gives its batch back if it has failed.
    in_store: FuturesOrdered<BoxFuture<'static, Option<StateBatch>>>,
    /// The last state of each key in those batches. A retry must not turn it back.
    newest: BTreeMap<StateKey, Option<State>>,
}

impl Recorder {
    pub fn new(store: Store, stored_alarms: BTreeSet<StateKey>) -> Self {
        Self {
            store,
            unsaved: StateBatch::default(),
            paces: BTreeMap::new(),
            transactions: TRANSACTIONS,
            stored_alarms,
            cleared_at: BTreeMap::new(),
            has_new_alarm: false,
            in_store: FuturesOrdered::new(),
            newest: BTreeMap::new(),
        }
    }

    /// A row and the state after it go into the store together.
    pub fn add(&mut self, key: StateKey, row: TimelineRow, state: Option<State>) {
        let pace = self.paces.entry(key.clone()).or_insert(Pace { allowance: ROWS, held: None });
        let left_out = pace.held.as_ref().map_or(0, |held| held.left_out + 1);
        pace.held = Some(Held { row, state, left_out });
        if pace.allowance.take(Instant::now()) {
            pace.release(&key, &mut self.unsaved);
        }
    }

    /// A state that has no row. `None` forgets it.
    pub fn set(&mut self, key: StateKey, state: Option<State>) {
        if let Some(pace) = self.paces.get_mut(&key) {
            pace.release(&key, &mut self.unsaved);
        }
        self.unsaved.states.insert(key, state);
    }

    /// A later run can clear only an alarm that the store knows of.
    pub fn note_raised(&mut self, key: &StateKey, state: State) {
        self.cleared_at.remove(key);
        if self.stored_alarms.insert(key.clone()) {
            self.unsaved.states.insert(key.clone(), Some(state));
            self.has_new_alarm = true;
        }
    }

    /// For an alarm that is found in the store late. False if this run has newer word of it.
    pub fn adopt(&mut self, key: StateKey) -> bool {
        !self.paces.contains_key(&key) && self.stored_alarms.insert(key)
    }

    pub fn note_cleared(&mut self, key: &StateKey) {
        self.cleared_at.insert(key.clone(), Instant::now());
    }

    pub fn release_due(&mut self) {
        let now = Instant::now();
        for (key, pace) in &mut self.paces {
            if pace.held.is_some() && pace.allowance.take(now) {
                pace.release(key, &mut self.unsaved);
            }
        }
    }

    /// One that flaps stays, since it would have to be stored again at once.
    pub fn forget_old_alarms(&mut self) {
        let now = Instant::now();
        let is_old = |key: &StateKey, cleared_at: &mut Instant| {
            let flaps = self.paces.get(key).is_some_and(|pace| pace.allowance.is_low(now));
            now >= *cleared_at + KEPT_AFTER_CLEARING && !flaps
        };
        let old: Vec<_> = self.cleared_at.extract_if(.., is_old).collect();
        old.into_iter().for_each(|(key, _)| self.forget_alarm(key));
    }

    pub fn forget_cleared_alarms(&mut self) {
        std::mem::take(&mut self.cleared_at).into_keys().for_each(|key| self.forget_alarm(key));
    }

    fn forget_alarm(&mut self, key: StateKey) {
        self.stored_alarms.remove(&key);
        self.set(key, None);
    }

    /// Hands the store what is due, and waits only if that holds a new alarm.
    pub async fn save(&mut self) {
        if std::mem::take(&mut self.has_new_alarm) {
            self.submit();
            let _ = timeout(STORE_PATIENCE, self.settle()).await;
        } else if self.has_unsaved()
            && self.in_store.is_empty()
            && self.transactions.take(Instant::now())
        {
            self.submit();
        }
    }

    /// Hands the store all that is left, without waiting.
    pub fn save_all(&mut self) {
        for (key, pace) in &mut self.paces {
            pace.release(key, &mut self.unsaved);
        }
        // Whatever is on its way may yet fail.
        for (key, state) in std::mem::take(&mut self.newest) {
            self.unsaved.states.entry(key).or_insert(state);
        }
        if self.has_unsaved() {
            self.submit();
        }
    }

    /// Ends when the store has dealt with a batch, and says whether it took it.
    pub async fn next_saved(&mut self) -> Option<bool> {
        let failed = self.in_store.next().await?;
        let is_saved = failed.is_none();
        // The store logs its own trouble.
        if let Some(StateBatch { states, mut rows }) = failed {
            for (key, state) in states {
                let newest = self.newest.get(&key).cloned().unwrap_or(state);
                self.unsaved.states.entry(key).or_insert(newest);
            }
            rows.append(&mut self.unsaved.rows);
            self.unsaved.rows = rows.split_off(rows.len().saturating_sub(MAX_UNSTORED));
        }
        if self.in_store.is_empty() {
            self.newest.clear();
        }
        Some(is_saved)
    }

    async fn settle(&mut self) {
        while self.next_saved().await.is_some() {}
    }

    fn has_unsaved(&self) -> bool {
        !self.unsaved.states.is_empty() || !self.unsaved.rows.is_empty()
    }

    fn submit(&mut self) {
        let batch = std::mem::take(&mut self.unsaved);
        self.newest.extend(batch.states.clone());
        let saved = self.store.save(batch.clone());
        self.in_store.push_back(saved.map(|saved| saved.err().map(|_| batch)).boxed());
    }
}

impl Pace {
    fn release(&mut self, key: &StateKey, into: &mut StateBatch) {
        let Some(Held { mut row, state, left_out }) = self.held.take() else { return };
        if left_out > 0 {
            let members = JsonObject::default().with_members_of(&row.members);
            row.members = members.with("not_stored", left_out).finish();
            row.words += &format!("{FLAP_NOTE}{left_out} before this not stored)");
        }
        into.rows.push(row);
        into.states.insert(key.clone(), state);
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::model::Alarm;
    use crate::store::{Listing, StateTopic};

    #[tokio::test(start_paused = true)]
    async fn an_alarm_that_flaps_for_an_hour_costs_few_writes_and_its_last_state_is_stored() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path());
        let mut recorder = Recorder::new(store.clone(), BTreeSet::new());
        let mut writes = 0;
        for second in 0..=3601 {
            let alarm = Alarm::of_point("a", second % 2 == 0, Timestamp::now());
            let key = StateKey { device: "d".into(), topic: StateTopic::Alarm(alarm.key.clone()) };
            if alarm.active {
                recorder.note_raised(&key, State::from(&alarm));
            } else {
                recorder.note_cleared(&key);
            }
            let (members, words) = (alarm.members().finish(), String::new());
            let row = TimelineRow {
                time: alarm.since,
                device: "d".into(),
                kind: "alarm",
                members,
                words,
            };
            recorder.add(key, row, Some(State::from(&alarm)));
            recorder.release_due();
            recorder.forget_old_alarms();
            if recorder.has_unsaved() {
                writes += 1;
                recorder.submit();
                recorder.settle().await;
            }
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert_eq!(writes, 20 + 12);
        recorder.save_all();
        let listing = Listing { device: None, limit: 99, since: None, kinds: vec!["alarm".into()] };
        let rows = store.list(listing).await.unwrap();
        assert!(rows[32].record.contains(r#""active":false"#), "{}", rows[32].record);
        assert!(rows[31].record.ends_with(r#""not_stored":299}"#), "{}", rows[31].record);
    }

    #[tokio::test]
    async fn what_the_store_refused_is_stored_later() {
        let parent = tempfile::tempdir().unwrap();
        let folder = parent.path().join("later");
        let store = Store::open(&folder);
        let mut recorder = Recorder::new(store.clone(), BTreeSet::new());
        let since = Timestamp::now();
        let key = StateKey { device: "d".into(), topic: StateTopic::Outage };
        recorder.set(key, Some(State::Outage { since }));
        recorder.save().await;
        assert_eq!(recorder.next_saved().await, Some(false));
        std::fs::create_dir(&folder).unwrap();
        recorder.save().await;
        assert_eq!(store.device_states().await.unwrap()["d"].offline_since, Some(since));
    }
}
