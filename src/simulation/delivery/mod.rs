//! The real MQTT output between a broker that refuses and throttles, and a disk that fails.
//!
//! The promise is that every record is delivered, still held, or counted as lost. What is held shows
//! at the end, when the faults stop and the queue must drain.

mod broker;
mod plant;

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;
use tokio::sync::broadcast::Sender;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use self::plant::{Counts, Host, Plant, Record};
use super::host::sleep;
use crate::config::Config;
use crate::model::{Body, Device, OutputKind, PointId, Update, Value, Values};
use crate::output::{Configured, Context};
use crate::seams;
use crate::store::Store;
use crate::testing::{Bench, device, event};

const MQTT: OutputKind = OutputKind::recording("mqtt");
const DEVICES: [&str; 3] = ["open-a", "open-b", broker::DENIED_DEVICE];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Reload,
    StopDuringReload,
    Stop,
    Kill,
}

fn mqtt_output(folder: &Path, queue_limit: &str) -> Configured {
    let config = format!(
        "[[bus]]\nname = 'panel'\ntcp = 'panel.invalid:502'\n\
         [[bus.device]]\nname = 'meter'\nprofile = 'kr-102'\nunit = 1\n\
         [output.mqtt]\nurl = 'mqtt://broker.invalid'\nqueue_limit = '{queue_limit}'"
    );
    std::fs::write(folder.join("pollgate.toml"), config).unwrap();
    let config = Config::load(folder.join("pollgate.toml")).unwrap_or_else(|e| panic!("{e}"));
    config.outputs[0].clone()
}

fn run(seed: u64) -> Counts {
    // The output's own pauses are uneven.
    fastrand::seed(seed);
    let mut dice = Rng::with_seed(seed);
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let is_cramped = dice.u8(..4) == 0;
    let output = mqtt_output(folder.path(), if is_cramped { "30kB" } else { "1GB" });
    let plant = Plant::new(dice.fork());
    for is_last in [false, false, false, true] {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_all().start_paused(true).build().unwrap().block_on(async {
            let host = Host::new(&plant);
            seams::install(Some(Arc::new(host.clone())));
            let devices = DEVICES.map(|name| device(name, &["number"]));
            let bench = Bench { store: Store::open(folder.path()), ..Bench::new(&devices) };
            let mut process = Process { bench, host, output: &output, folder: folder.path() };
            if is_last {
                process.drain().await;
            } else {
                // A kill takes the count of a record that was dropped while in flight with it.
                process.live(&mut dice, &devices, !is_cramped).await;
            }
            let lost = process.bench.outputs.of(MQTT).lost.load(Relaxed);
            plant.lock().counts.lost += lost;
        });
        seams::install(None);
    }
    plant.lock().check(is_cramped)
}

struct Process<'a> {
    bench: Bench,
    host: Host,
    output: &'a Configured,
    folder: &'a Path,
}

impl Process<'_> {
    fn subscribe(&mut self) -> Context {
        self.bench.stop = CancellationToken::new();
        Context { state_dir: self.folder.into(), ..self.bench.context(MQTT) }
    }

    async fn live(&mut self, dice: &mut Rng, devices: &[Arc<Device>], may_be_killed: bool) {
        let (host, polling) = (self.host.clone(), CancellationToken::new());
        let (updates, store) = (self.bench.updates.clone(), self.bench.store.clone());
        let first = self.subscribe();
        let buses = async {
            let values = poll(&host, &updates, devices);
            let events = collect_events(&host, &updates, &store, devices);
            // As in the daemon, nothing is published once the outputs are told to stop.
            tokio::select! {
                biased;
                () = polling.cancelled() => {}
                _ = async { tokio::join!(values, events) } => {}
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            () = host.cause_faults() => {}
            ending = self.operate(first, dice, &polling, may_be_killed) => {
                host.note_exit(ending == Ending::Kill);
            }
            () = buses => {}
        }
    }

    /// As the daemon does it: a new output subscribes as the old one is told to stop, and begins
    /// when that has ended.
    async fn operate(
        &mut self,
        mut context: Context,
        dice: &mut Rng,
        polling: &CancellationToken,
        may_be_killed: bool,
    ) -> Ending {
        let mut ending = Ending::Reload;
        loop {
            let (stop, linger) = (self.bench.stop.clone(), context.linger);
            let mut running = pin!(self.output.run(context, Arc::default()));
            if ending == Ending::StopDuringReload {
                ending = Ending::Stop;
            } else {
                let life = Duration::from_millis(dice.u64(100..25_000));
                assert!(timeout(life, &mut running).await.is_err(), "the output ends by itself");
                let last = if may_be_killed { Ending::Kill } else { Ending::Stop };
                let endings = [Ending::Reload, Ending::StopDuringReload, Ending::Stop, last];
                ending = dice.choice(endings).unwrap();
            }
            self.host.note(format_args!("{ending:?}"));
            match ending {
                Ending::Kill => return ending,
                Ending::Stop => polling.cancel(),
                Ending::Reload | Ending::StopDuringReload => {}
            }
            stop.cancel();
            context = self.subscribe();
            let told = Instant::now();
            timeout(linger, running).await.expect("the output outstays its time to linger");
            if ending == Ending::Stop {
                return ending;
            }
            self.host.note_handover(told.elapsed().as_millis() as u64);
        }
    }

    async fn drain(&mut self) {
        self.host.end_faults();
        let running = self.output.run(self.subscribe(), Arc::default());
        tokio::join!(running, async {
            let (began, health) = (Instant::now(), self.bench.outputs.of(MQTT));
            sleep(5000).await;
            while health.queued.load(Relaxed) > 0 {
                assert!(began.elapsed() < Duration::from_secs(600), "the queue never drains");
                sleep(1000).await;
            }
            self.bench.stop.cancel();
        });
    }
}

async fn poll(host: &Host, updates: &Sender<Arc<Update>>, devices: &[Arc<Device>]) {
    for device in devices.iter().cycle() {
        let number = host.next_number();
        let readings = vec![(PointId(0), Ok(Value::exact(number)))];
        let values = Body::Values(Values { readings, ..Values::default() });
        updates.send(Update::now(device, values)).unwrap();
        host.note_made(Record::Values(number));
        sleep(80).await;
    }
}

async fn collect_events(
    host: &Host,
    updates: &Sender<Arc<Update>>,
    store: &Store,
    devices: &[Arc<Device>],
) {
    for device in devices.iter().cycle() {
        let number = host.next_number();
        let events = vec![event(&number.to_string())];
        let stored = store.add_events(&device.name, "soe", "".into(), Timestamp::now(), events);
        let entry = stored.await.unwrap().remove(0);
        updates.send(Update::now(device, Body::Entry(entry))).unwrap();
        host.note_made(Record::Event(number));
        sleep(1700).await;
    }
}

#[test]
fn every_record_is_delivered_held_or_counted() {
    let chosen = super::tests::chosen_seeds();
    let (mut failed, mut all) = (Vec::new(), Vec::new());
    for seed in chosen.clone().unwrap_or(0..24) {
        println!("seed {seed}");
        match std::panic::catch_unwind(|| run(seed)) {
            Ok(counts) => all.push(counts),
            Err(_) => failed.push(seed),
        }
    }
    assert!(failed.is_empty(), "seeds {failed:?} fail; run one with POLLGATE_SEEDS=SEED");
    let total = |count: fn(&Counts) -> u64| all.iter().map(count).sum::<u64>();
    let totals =
        [total(|c| c.delivered), total(|c| c.denied), total(|c| c.throttled), total(|c| c.lost)];
    println!("delivered, denied, throttled, lost: {totals:?}");
    assert!(chosen.is_some() || totals.iter().all(|total| *total > 100), "too little was checked");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..4 {
        assert_eq!(run(seed), run(seed), "seed {seed}");
    }
}
