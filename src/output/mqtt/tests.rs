//! The whole output, while its broker accepts connections and never answers.

use std::sync::atomic::Ordering::Relaxed;

use tokio::net::TcpListener;

use super::testing::{read_settings, values};
use super::*;
use crate::model::{Body, Seq, Update, Value};
use crate::output::queue::{Lane, Message};
use crate::testing::{Bench, device, event};

async fn eventually(condition: impl AsyncFn() -> bool) {
    let waiting = async {
        while !condition().await {
            sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), waiting).await.unwrap();
}

/// Feeds it a poll and an event, and lets the test look on.
async fn during_an_outage(bench: &Bench, look: impl Future<Output = ()>) {
    let mute = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("url = 'mqtt://{}'", mute.local_addr().unwrap());
    let settings = read_settings(&url, bench.folder.path()).unwrap();
    let context = bench.context(OutputKind::Mqtt);
    let events = bench.store.add_events("m", "soe", "".into(), Timestamp::now(), vec![event("a")]);
    let meter = device("m", &["voltage"]);
    bench.updates.send(values(&meter, &[(0, Ok(Value::exact(230)))])).unwrap();
    bench.updates.send(Update::now(&meter, Body::Entry(events.await.unwrap().remove(0)))).unwrap();
    tokio::join!(run(settings, context), async {
        look.await;
        bench.stop.cancel();
    });
}

fn saved(bench: &Bench) -> u64 {
    let mut queue = Queue::new(bench.folder.path().join(QUEUE_FOLDER), 1 << 30);
    queue.open().unwrap();
    queue.waiting()
}

#[tokio::test]
async fn an_event_gets_its_receipt_once_it_is_on_disk() {
    let bench = Bench::new(&[device("m", &[])]);
    let has_receipt = async || bench.store.delivered(OutputKind::Mqtt).await.unwrap() == Seq(1);
    during_an_outage(&bench, eventually(has_receipt)).await;
    // The event, the description and the values.
    assert_eq!((saved(&bench), bench.outputs.of(OutputKind::Mqtt).queued.load(Relaxed)), (3, 3));
}

#[tokio::test]
async fn without_a_disk_there_is_no_receipt_so_the_event_comes_again() {
    let bench = Bench::new(&[device("m", &[])]);
    std::fs::write(bench.folder.path().join(QUEUE_FOLDER), "in the way").unwrap();
    let queued = async || bench.outputs.of(OutputKind::Mqtt).queued.load(Relaxed) == 3;
    during_an_outage(&bench, eventually(queued)).await;
    assert_eq!(bench.store.delivered(OutputKind::Mqtt).await.unwrap(), Seq(0));
}

#[tokio::test]
async fn a_folder_that_becomes_usable_takes_over_from_memory() {
    let bench = Bench::new(&[device("m", &[])]);
    let obstacle = bench.folder.path().join(QUEUE_FOLDER);
    std::fs::write(&obstacle, "in the way").unwrap();
    let cleared = async {
        eventually(async || bench.outputs.of(OutputKind::Mqtt).queued.load(Relaxed) == 3).await;
        std::fs::remove_file(&obstacle).unwrap();
        eventually(async || bench.store.delivered(OutputKind::Mqtt).await.unwrap() == Seq(1)).await;
    };
    during_an_outage(&bench, cleared).await;
    // The description is queued a second time, to overrule any that an earlier run has left.
    assert_eq!(saved(&bench), 4);
}

#[tokio::test(start_paused = true)]
async fn a_record_is_in_its_file_half_a_second_after_it_is_queued() {
    let bench = Bench::new(&[]);
    let spool = Spool::new(
        OutputKind::Mqtt,
        Queue::new(bench.folder.path().join(QUEUE_FOLDER), 1 << 30),
        Default::default(),
    );
    let mut keeper = Keeper::new(&spool, bench.context(OutputKind::Mqtt).feed.receipt());
    let steady_stream = async {
        for _ in 0..5 {
            let message = Message { topic: "t", payload: b"{}", retain: false };
            spool.change(|queue| queue.push(Lane::Values, message));
            assert!(spool.look(Queue::has_unsaved));
            sleep(Duration::from_millis(101)).await;
        }
    };
    tokio::select! {
        () = steady_stream => assert!(!spool.look(Queue::has_unsaved)),
        never = keeper.keep() => match never {},
    }
}
