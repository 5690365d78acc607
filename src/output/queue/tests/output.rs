//! A whole output around the queue, on simulated time.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::BoxFuture;
use jiff::Timestamp;

use super::*;
use crate::model::{Alarm, Body, Seq, Shared, Update};
use crate::seams::{self, Machine, SimulatedPort};
use crate::testing::{Bench, device, event};

const NEVER: Duration = Duration::from_secs(9999);

/// Does no job of the store or the queue before this moment.
struct SlowDisk(Shared<Instant>);

impl SlowDisk {
    fn install() -> Arc<Self> {
        let disk = Arc::new(Self(Shared::new(Instant::now())));
        seams::install(Some(disk.clone()));
        disk
    }

    fn stall(&self, time: u64) {
        *self.0.lock() = Instant::now() + Duration::from_millis(time);
    }
}

impl Machine for SlowDisk {
    fn open(&self, _: String) -> BoxFuture<'static, Result<Box<dyn SimulatedPort>, String>> {
        Box::pin(async { Err("no such port".into()) })
    }

    fn use_disk<'a>(&'a self, job: Box<dyn FnOnce() + Send + 'a>) -> BoxFuture<'a, ()> {
        let until = *self.0.lock();
        Box::pin(async move {
            sleep_until(until).await;
            job();
        })
    }
}

/// Answers each message after a round trip, and notes the kinds that it has accepted.
struct Peer {
    round_trip: Duration,
    accepts_from: Instant,
    accepted: RefCell<Vec<String>>,
}

impl Peer {
    fn new(round_trip: Duration) -> Self {
        Self { round_trip, accepts_from: Instant::now(), accepted: RefCell::default() }
    }

    async fn deliver(&self, spool: &Spool) {
        let mut in_flight = std::collections::VecDeque::new();
        loop {
            spool.change(|queue| {
                while let Some(next) = queue.next_to_send() {
                    in_flight
                        .push_back((Instant::now() + self.round_trip, next.message.topic.into()));
                }
                while let Some((_, kind)) = in_flight.pop_front_if(|(at, _)| *at <= Instant::now())
                {
                    if Instant::now() < self.accepts_from {
                        queue.set_aside();
                    } else {
                        self.accepted.borrow_mut().push(kind);
                        queue.acknowledge();
                    }
                }
            });
            pause(10).await;
        }
    }
}

async fn compose(spool: &Spool, mut feed: Feed) {
    while let Some(batch) = feed.next().await {
        spool.change(|queue| {
            for update in batch {
                let (topic, json) = (update.kind(), update.to_json());
                let lane = if update.seq().is_some() { Lane::Entries } else { Lane::States };
                queue.push(lane, Message { topic, payload: json.as_bytes(), retain: false });
                update.seq().into_iter().for_each(|seq| queue.note_entry(seq));
            }
        });
    }
}

async fn pause(milliseconds: u64) {
    sleep(Duration::from_millis(milliseconds)).await;
}

/// Stops the output when the script ends.
async fn beside_output(bench: &Bench, peer: &Peer, script: impl Future<Output = ()>) {
    let context = bench.context(OutputKind::recording("mqtt"));
    let output = run(options(ROOMY), context, compose, async |spool, _| peer.deliver(spool).await);
    tokio::join!(output, async {
        script.await;
        bench.stop.cancel();
    });
}

fn publish(bench: &Bench, body: Body) {
    bench.updates.send(Update::now(&device("meter", &["trip_alarm"]), body)).unwrap();
}

async fn publish_event(bench: &Bench) {
    let stored =
        bench.store.add_events("meter", "soe", "".into(), Timestamp::now(), vec![event("a")]);
    publish(bench, Body::Entry(stored.await.unwrap().remove(0)));
}

async fn receipt(bench: &Bench) -> Seq {
    bench.store.delivered(OutputKind::recording("mqtt")).await.unwrap()
}

fn folder(bench: &Bench) -> PathBuf {
    bench.folder.path().join("queue")
}

fn saved(bench: &Bench) -> u64 {
    Manual::open(&folder(bench), ROOMY).waiting()
}

#[tokio::test(start_paused = true)]
async fn a_round_trip_below_half_a_second_writes_nothing() {
    SlowDisk::install();
    let (bench, peer) = (Bench::new(&[]), Peer::new(Duration::from_millis(450)));
    beside_output(&bench, &peer, async {
        publish_event(&bench).await;
        for _ in 0..200 {
            publish(&bench, Body::Online);
            pause(20).await;
            assert!(files(&folder(&bench)).is_empty());
        }
        assert_eq!(receipt(&bench).await, Seq(1));
    })
    .await;
    assert_eq!((peer.accepted.borrow().len(), saved(&bench)), (201, 0));
}

#[tokio::test(start_paused = true)]
async fn an_event_is_written_within_a_second_and_only_then_gets_its_receipt() {
    SlowDisk::install();
    let bench = Bench::new(&[]);
    beside_output(&bench, &Peer::new(NEVER), async {
        publish_event(&bench).await;
        pause(490).await;
        assert_eq!((files(&folder(&bench)).len(), receipt(&bench).await), (0, Seq(0)));
        pause(400).await;
        assert_eq!((files(&folder(&bench)).len(), receipt(&bench).await), (1, Seq(1)));
    })
    .await;
    assert_eq!(
        (saved(&bench), bench.outputs.of(OutputKind::recording("mqtt")).queued.load(Relaxed)),
        (1, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn an_event_gets_no_receipt_until_the_folder_becomes_usable() {
    SlowDisk::install();
    let bench = Bench::new(&[]);
    fs::write(folder(&bench), "in the way").unwrap();
    beside_output(&bench, &Peer::new(NEVER), async {
        publish_event(&bench).await;
        pause(9000).await;
        assert_eq!(receipt(&bench).await, Seq(0));
        fs::remove_file(folder(&bench)).unwrap();
        pause(3000).await;
        assert_eq!(receipt(&bench).await, Seq(1));
    })
    .await;
    assert_eq!(saved(&bench), 1);
}

#[tokio::test(start_paused = true)]
async fn an_alarm_passes_a_stalled_disk_and_an_event_that_waits_for_it() {
    let disk = SlowDisk::install();
    let (bench, peer) = (Bench::new(&[]), Peer::new(Duration::ZERO));
    beside_output(&bench, &peer, async {
        pause(100).await;
        publish_event(&bench).await;
        disk.stall(10_000);
        publish(&bench, Body::Alarm(Alarm::of_point("a", true, Timestamp::now()).into()));
        pause(300).await;
        assert_eq!(*peer.accepted.borrow(), ["alarm"]);
        pause(10_000).await;
        assert_eq!(*peer.accepted.borrow(), ["alarm", "event"]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_output_that_ends_while_the_disk_stalls_is_saved_afterwards() {
    let disk = SlowDisk::install();
    let bench = Bench::new(&[]);
    disk.stall(10_000);
    let began = Instant::now();
    beside_output(&bench, &Peer::new(NEVER), async { publish(&bench, Body::Online) }).await;
    assert!(began.elapsed() < Duration::from_secs(1));
    pause(10_000).await;
    assert_eq!(saved(&bench), 1);
}

#[tokio::test(start_paused = true)]
async fn an_event_that_is_stored_late_is_sent_once_and_gets_its_receipt() {
    SlowDisk::install();
    let (bench, peer) = (Bench::new(&[]), Peer::new(Duration::ZERO));
    beside_output(&bench, &peer, async {
        let (time, device) = (Timestamp::now(), device("meter", &[]));
        let announce = |entry| {
            let update = Update { time, device: device.clone(), body: Body::Entry(entry) };
            bench.updates.send(update.into()).unwrap();
        };
        announce(event("a"));
        pause(1000).await;
        let stored = bench.store.add_events("meter", "soe", "".into(), time, vec![event("a")]);
        announce(stored.await.unwrap().remove(0));
        pause(1000).await;
        assert_eq!(receipt(&bench).await, Seq(1));
    })
    .await;
    assert_eq!(*peer.accepted.borrow(), ["event"]);
}

#[tokio::test(start_paused = true)]
async fn a_refused_record_is_tried_again_ever_more_rarely() {
    SlowDisk::install();
    let bench = Bench::new(&[]);
    let accepts_from = Instant::now() + Duration::from_secs(40);
    let peer = Peer { accepts_from, ..Peer::new(Duration::ZERO) };
    let queued = || bench.outputs.of(OutputKind::recording("mqtt")).queued.load(Relaxed);
    beside_output(&bench, &peer, async {
        publish(&bench, Body::Online);
        // After 5, 15, 35 and 75 seconds.
        pause(74_000).await;
        assert_eq!((queued(), files(&folder(&bench)).len()), (1, 1));
        pause(3000).await;
        assert_eq!((queued(), peer.accepted.borrow().len()), (0, 1));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_reload_has_a_refused_record_tried_at_once() {
    SlowDisk::install();
    let bench = Bench::new(&[]);
    let accepts_from = Instant::now() + Duration::from_secs(40);
    let peer = Peer { accepts_from, ..Peer::new(Duration::ZERO) };
    beside_output(&bench, &peer, async {
        publish(&bench, Body::Online);
        pause(45_000).await;
        assert!(peer.accepted.borrow().is_empty());
        bench.roster.send_modify(|_| {});
        pause(100).await;
        assert_eq!(peer.accepted.borrow().len(), 1);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn reloads_in_vain_do_not_put_off_the_next_try() {
    SlowDisk::install();
    let bench = Bench::new(&[]);
    let accepts_from = Instant::now() + Duration::from_secs(4);
    let peer = Peer { accepts_from, ..Peer::new(Duration::ZERO) };
    beside_output(&bench, &peer, async {
        publish(&bench, Body::Online);
        for _ in 0..6 {
            pause(500).await;
            bench.roster.send_modify(|_| {});
        }
        pause(6000).await;
        assert_eq!(peer.accepted.borrow().len(), 1);
    })
    .await;
}
