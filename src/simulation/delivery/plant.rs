//! What outlives the gateway's processes: the faults, and the account of every record.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Arguments;
use std::io;
use std::sync::{Arc, MutexGuard};

use fastrand::Rng;
use futures_util::future::BoxFuture;
use tokio::io::{DuplexStream, duplex};
use tokio::time::Instant;

use super::broker::{self, Broker};
use crate::model::Shared;
use crate::seams::{Machine, SimulatedPort};
use crate::simulation::host::sleep;
use crate::simulation::timeline::Millis;

/// Of the values, as docs/queue.md has it.
const KILL_LOSES: Millis = 1000;
/// After the disk works again, until what waited in memory is written.
const DISK_RECOVERY: Millis = 3000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Record {
    Values(u32),
    Event(u32),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub delivered: u64,
    pub denied: u64,
    pub throttled: u64,
    /// By the gateway's own count.
    pub lost: u64,
}

pub struct Plant {
    pub now: Millis,
    pub dice: Rng,
    pub broker: Broker,
    pub counts: Counts,
    pub delivered: BTreeSet<Record>,
    pub has_seen_qos_0: bool,
    /// Each with the time when it was made.
    owed: BTreeMap<Record, Millis>,
    last_number: u32,
    disk_can_fill: bool,
    disk_trouble_since: Millis,
    stalled_until: Millis,
    full_until: Millis,
}

impl Plant {
    pub fn new(mut dice: Rng) -> Arc<Shared<Self>> {
        Arc::new(Shared::new(Self {
            now: 0,
            broker: Broker::new(&mut dice),
            counts: Counts::default(),
            delivered: BTreeSet::new(),
            has_seen_qos_0: false,
            owed: BTreeMap::new(),
            last_number: 0,
            disk_can_fill: dice.u8(..3) == 0,
            disk_trouble_since: 0,
            stalled_until: 0,
            full_until: 0,
            dice,
        }))
    }

    pub fn check(&mut self, is_cramped: bool) -> Counts {
        assert!(!self.has_seen_qos_0, "a publish asks for no acknowledgement");
        let missing: Vec<_> =
            self.owed.iter().filter(|(record, _)| !self.delivered.contains(record)).collect();
        let lost = self.counts.lost;
        assert!(
            missing.len() as u64 <= lost,
            "{lost} are counted, but these are gone: {missing:?}"
        );
        assert!(
            lost == 0 || is_cramped || self.disk_can_fill,
            "{lost} are lost with room to spare"
        );
        let is_event = |(record, _): &&(&Record, _)| matches!(record, Record::Event(_));
        assert_eq!(missing.iter().find(is_event), None, "values were left to give way");
        Counts { delivered: self.delivered.len() as u64, ..self.counts }
    }

    fn is_disk_in_trouble(&self) -> bool {
        self.now < self.stalled_until.max(self.full_until) + DISK_RECOVERY
    }

    fn cause_a_fault(&mut self) -> &'static str {
        if !self.is_disk_in_trouble() {
            self.disk_trouble_since = self.now;
        }
        let until = self.now + self.dice.u64(500..12_000);
        let (ends, what) = match self.dice.u8(..6) {
            0 => (&mut self.stalled_until, "the disk stalls"),
            1 if self.disk_can_fill => (&mut self.full_until, "the disk is full"),
            2 => (&mut self.broker.down_until, "the broker is down"),
            3 => (&mut self.broker.stalled_until, "the broker stalls"),
            _ => (&mut self.broker.denies_until, "the broker denies a device"),
        };
        *ends = until.max(*ends);
        what
    }
}

/// The machine under one process.
#[derive(Clone)]
pub struct Host {
    plant: Arc<Shared<Plant>>,
    /// The same moment by tokio's clock and by the plant's.
    began: Instant,
    began_at: Millis,
}

impl Host {
    pub fn new(plant: &Arc<Shared<Plant>>) -> Self {
        Self { plant: Arc::clone(plant), began: Instant::now(), began_at: plant.lock().now }
    }

    pub fn plant(&self) -> MutexGuard<'_, Plant> {
        let mut plant = self.plant.lock();
        plant.now = self.began_at + self.began.elapsed().as_millis() as Millis;
        plant
    }

    pub fn note(&self, words: Arguments) {
        println!("{:>7} {words}", self.plant().now);
    }

    pub fn next_number(&self) -> u32 {
        let mut plant = self.plant();
        plant.last_number += 1;
        plant.last_number
    }

    pub fn note_made(&self, record: Record) {
        let plant = &mut *self.plant();
        plant.owed.insert(record, plant.now);
    }

    /// Writes off the values that the process is allowed to take with it uncounted.
    pub fn note_exit(&self, is_killed: bool) {
        let plant = &mut *self.plant();
        let is_stalled = plant.now < plant.stalled_until + DISK_RECOVERY;
        if is_killed || is_stalled {
            let since =
                if plant.is_disk_in_trouble() { plant.disk_trouble_since } else { plant.now };
            let since = since.saturating_sub(KILL_LOSES).max(self.began_at);
            plant.owed.retain(|record, made| *made < since || matches!(record, Record::Event(_)));
        }
    }

    /// What was made during a reload could not be saved before the new output began, which is now.
    pub fn note_handover(&self, reload_took: u64) {
        let plant = &mut *self.plant();
        let (began, now) = (plant.now.saturating_sub(reload_took), plant.now);
        plant.owed.values_mut().filter(|made| **made >= began).for_each(|made| *made = now);
    }

    pub async fn cause_faults(&self) {
        loop {
            let pause = self.plant().dice.u64(500..10_000);
            sleep(pause).await;
            let fault = self.plant().cause_a_fault();
            self.note(format_args!("{fault}"));
        }
    }

    /// The broker's rate limit stays.
    pub fn end_faults(&self) {
        let Plant { broker, stalled_until, full_until, .. } = &mut *self.plant();
        (*stalled_until, *full_until) = (0, 0);
        (broker.down_until, broker.stalled_until, broker.denies_until) = (0, 0, 0);
    }
}

impl Machine for Host {
    fn open(&self, _: String) -> BoxFuture<'static, Result<Box<dyn SimulatedPort>, String>> {
        Box::pin(async { Err("no such port".into()) })
    }

    fn use_disk<'a>(&'a self, job: Box<dyn FnOnce() + Send + 'a>) -> BoxFuture<'a, ()> {
        let delay = {
            let plant = &mut *self.plant();
            let work = plant.dice.u64(1..20);
            if plant.now < plant.stalled_until {
                // They end in order, since a simulated job cannot wait for the folder's lock.
                plant.stalled_until += work;
                plant.stalled_until - plant.now
            } else {
                work
            }
        };
        Box::pin(async move {
            sleep(delay).await;
            job();
        })
    }

    fn is_full(&self) -> bool {
        let plant = self.plant();
        plant.now < plant.full_until
    }

    fn connect(&self, _: String) -> BoxFuture<'static, io::Result<DuplexStream>> {
        let (near, far) = duplex(64 << 10);
        tokio::spawn(broker::serve(self.clone(), far));
        Box::pin(async { Ok(near) })
    }
}
