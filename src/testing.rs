//! What the unit tests of several modules share.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use proptest::test_runner::{Config, RngSeed};
use tokio::sync::{broadcast, watch};
use tokio_util::sync::CancellationToken;

use crate::document;
use crate::model::{
    Bus, CHANNEL_CAPACITY, Catalog, Device, JournalEntry, JournalKind, OutputKind, Outputs,
    PointInfo, Roster, Shared, Unit, Update,
};
use crate::output::{Context, Feed};
use crate::profile::Profile;
use crate::store::{NewEvents, Store};

/// Property tests try the same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0x41),
        failure_persistence: None,
        max_shrink_time: 2000,
        ..Config::default()
    }
}

/// A device on bus `panel`, unit 1, whose points are numbered in the order given.
pub fn device(name: &str, points: &[&str]) -> Arc<Device> {
    let points = points.iter().map(|name| PointInfo::new(name, Arc::default())).collect();
    let catalog = Arc::new(Catalog::new(points));
    Arc::new(Device { bus: "panel".into(), unit: Unit(1), catalog, ..Device::named(name) })
}

pub fn event(id: &str) -> JournalEntry {
    JournalEntry {
        kind: JournalKind::Event,
        seq: None,
        id: Some(id.into()),
        members: r#"{"name":"soe","data":{}}"#.into(),
        words: "soe".into(),
    }
}

/// The gateway's side of an output.
pub struct Bench {
    pub updates: broadcast::Sender<Arc<Update>>,
    pub roster: watch::Sender<Roster>,
    pub outputs: Arc<Outputs>,
    pub store: Store,
    pub stop: CancellationToken,
    pub folder: tempfile::TempDir,
}

impl Bench {
    pub fn new(devices: &[Arc<Device>]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (name, link) = ("panel".into(), "/dev/ttyUSB0 at 9600 8N1".into());
        let bus = Bus { name, link, devices: devices.to_vec(), health: Shared::default() };
        Self {
            updates: broadcast::Sender::new(CHANNEL_CAPACITY),
            roster: watch::Sender::new([Arc::new(bus)].into()),
            outputs: Arc::default(),
            store: Store::open(folder.path()),
            stop: CancellationToken::new(),
            folder,
        }
    }

    pub fn context(&self, kind: OutputKind) -> Context {
        let (store, outputs) = (self.store.clone(), self.outputs.clone());
        Context {
            feed: Feed::new(
                kind,
                self.updates.subscribe(),
                store.clone(),
                outputs.clone(),
                self.stop.clone(),
            ),
            roster: self.roster.subscribe(),
            outputs,
            store,
            gateway: "plant".into(),
            state_dir: self.folder.path().into(),
            linger: Duration::from_secs(1),
        }
    }
}

/// A profile from all of its text but the name.
pub fn profile(body: &str) -> Profile {
    let root = document::parse("test.toml", format!("name = 'test'\n{body}").as_bytes());
    root.and_then(|root| Profile::read(&root)).unwrap_or_else(|mistake| panic!("{mistake}"))
}

impl Store {
    pub async fn add_events(
        &self,
        device: &str,
        log: &str,
        seen: String,
        time: Timestamp,
        events: Vec<JournalEntry>,
    ) -> anyhow::Result<Vec<JournalEntry>> {
        self.add_log_update(NewEvents {
            device: device.into(),
            log: log.into(),
            seen,
            time,
            events,
            surely_new: true,
        })
        .await
    }
}
