//! The queue's promises.

use std::fs;

use jiff::{SignedDuration, Timestamp};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::mosquitto::{Broker, Subscriber, stream};
use crate::support::{Daemon, Records, eventually};
use crate::{GATEWAY_STATUS, Plant};

/// The gateway is held meanwhile, so that it sends nothing before the subscriber is there.
fn bring_back(broker: &mut Broker, daemon: &Daemon) -> Subscriber {
    daemon.signal(Signal::SIGSTOP);
    broker.start();
    let subscriber = broker.subscribe();
    daemon.signal(Signal::SIGCONT);
    subscriber
}

/// Waits until the subscriber has caught up with the daemon as it is now.
fn catch_up(subscriber: &Subscriber, daemon: &Daemon) -> Records {
    daemon.wait_for_polls("meter", "voltage", 2);
    let polled = daemon.records();
    let newest = *polled.of("values", "meter").last().unwrap();
    subscriber.wait_for("pollgate/meter/values", |record| record == newest);
    polled
}

fn only(kind: &str, records: &[Value]) -> Vec<Value> {
    records.iter().filter(|record| record["kind"] == kind).cloned().collect()
}

#[track_caller]
fn assert_all_came_in_order(heard: &[Records], polled: &[Records]) {
    for kind in ["values", "write"] {
        let (heard, polled) = (only(kind, &stream(heard)), only(kind, &stream(polled)));
        assert_eq!(heard[..polled.len().min(heard.len())], polled);
    }
}

fn time(record: &Value) -> Timestamp {
    record["time"].as_str().unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn a_broker_killed_mid_stream_loses_nothing_and_gets_its_retained_messages_back() {
    let mut broker = Broker::running();
    let before = broker.subscribe();
    let plant = Plant::new(&broker.section());
    let daemon = plant.site.start();
    catch_up(&before, &daemon);
    // Held first, so that records are in flight, and the subscriber has all that it passed on.
    broker.signal(Signal::SIGSTOP);
    daemon.wait_for_polls("meter", "voltage", 10);
    let heard_before = before.records();
    drop(before);
    broker.kill();
    daemon.wait_for_log("lost the MQTT broker");
    plant.make_a_write_record();
    daemon.wait_for_polls("meter", "voltage", 30);

    let after = bring_back(&mut broker, &daemon);
    let polled = catch_up(&after, &daemon);
    assert_eq!(polled.of("write", "meter").len(), 1);
    assert_all_came_in_order(&[heard_before, after.records()], &[polled]);
    after.wait_for("pollgate/meter/status", |status| status["online"] == true);
    after.wait_for("pollgate/meter/description", |_| true);
    assert!(daemon.log().matches("MQTT").count() <= 7, "{}", daemon.log());
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn a_stalled_broker_is_an_outage_that_slows_no_poll_and_loses_nothing() {
    let broker = Broker::running();
    let subscriber = broker.subscribe();
    let plant = Plant::new(&(broker.section() + "keep_alive = '2s'"));
    let daemon = plant.site.start();
    catch_up(&subscriber, &daemon);
    broker.signal(Signal::SIGSTOP);
    daemon.wait_for_log("no answer in 2 s");
    daemon.wait_for_polls("meter", "voltage", 20);
    broker.signal(Signal::SIGCONT);
    let polled = catch_up(&subscriber, &daemon);
    assert_all_came_in_order(&[subscriber.records()], &[polled]);
    eventually("the gateway's last word to be that it is online", || {
        let mut messages = subscriber.messages().into_iter();
        (messages.rfind(|m| m.topic == GATEWAY_STATUS)?.payload["online"] == true).then_some(())
    });
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn restarts_during_an_outage_lose_nothing_and_repeat_no_values() {
    let mut broker = Broker::new();
    let plant = Plant::new(&broker.section());
    let run = || {
        let mut daemon = plant.site.start();
        daemon.wait_for_polls("meter", "voltage", 15);
        plant.make_a_write_record();
        let records = daemon.stop();
        assert!(daemon.log().contains("records for the next start"));
        records
    };
    let (first, second) = (run(), run());
    broker.start();
    let subscriber = broker.subscribe();
    let third = plant.site.once();
    subscriber.wait_for(GATEWAY_STATUS, |status| status["reason"] == "stopped");
    let (heard, polled) = (subscriber.records(), [first, second, third]);
    assert_eq!(only("values", &heard.0), only("values", &stream(&polled)));
    // A write comes again from the journal if the disk was too slow to confirm it at the stop.
    let writes = only("write", &stream(&[heard]));
    assert_eq!((writes.len(), writes), (2, only("write", &stream(&polled))));
    let queue = fs::read_dir(plant.site.path("state/mqtt-queue")).unwrap();
    assert!(queue.flatten().all(|file| file.path().extension().unwrap() != "queue"));
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn kill_9_during_an_outage_loses_at_most_a_second_of_values_and_no_write() {
    let mut broker = Broker::new();
    let plant = Plant::new(&broker.section());
    let mut killed = plant.site.start();
    killed.wait_for_polls("meter", "voltage", 50);
    plant.make_a_write_record();
    killed.wait_until("the write", |records| !records.of("write", "meter").is_empty());
    killed.end_with(Signal::SIGKILL);

    broker.start();
    let subscriber = broker.subscribe();
    catch_up(&subscriber, &plant.site.start());
    let mut owed = killed.records();
    let cutoff = time(owed.0.last().unwrap()) - SignedDuration::from_secs(1);
    owed.0.retain(|record| record["kind"] == "write" || time(record) <= cutoff);
    assert!(owed.of("values", "meter").len() >= 20);
    assert_all_came_in_order(&[subscriber.records()], &[owed]);
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn at_the_limit_the_oldest_values_go_and_are_counted_but_an_older_write_stays() {
    let mut broker = Broker::new();
    let plant = Plant::new(&(broker.section() + "queue_limit = '10kB'"));
    let mut daemon = plant.site.start();
    daemon.wait_for_status("meter", true);
    plant.make_a_write_record();
    daemon.wait_for_log("the MQTT queue is full");
    daemon.wait_for_polls("meter", "voltage", 20);
    let polled = only("values", &daemon.stop().0);

    broker.start();
    let subscriber = broker.subscribe();
    plant.configure("plant", &broker.section());
    plant.site.once();
    subscriber.wait_for(GATEWAY_STATUS, |status| status["reason"] == "stopped");
    let heard = subscriber.records();
    assert_eq!(only("write", &stream(std::slice::from_ref(&heard))).len(), 1);
    let heard = only("values", &heard.0);
    let dropped = polled.iter().position(|record| *record == heard[0]).unwrap();
    assert!(dropped >= 20 && heard.starts_with(&polled[dropped..]));
    assert!(daemon.log().contains(&format!("has dropped {dropped} records")), "{}", daemon.log());
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn a_damaged_file_is_reported_and_costs_one_record() {
    let mut broker = Broker::new();
    let plant = Plant::new(&broker.section());
    let mut daemon = plant.site.start();
    daemon.wait_for_polls("meter", "voltage", 10);
    let polled = only("values", &daemon.stop().0);
    let mut files = fs::read_dir(plant.site.path("state/mqtt-queue")).unwrap().flatten();
    let file = files.find(|f| f.file_name().to_str().unwrap().starts_with("values")).unwrap();
    let mut bytes = fs::read(file.path()).unwrap();
    let first_reading = bytes.windows(5).position(|bytes| bytes == b"230.1").unwrap();
    bytes[first_reading] = b'9';
    fs::write(file.path(), bytes).unwrap();

    broker.start();
    let subscriber = broker.subscribe();
    plant.site.run("run --once").expect(0, &["is damaged, and is kept as", "1 lost"]);
    subscriber.wait_for(GATEWAY_STATUS, |status| status["reason"] == "stopped");
    assert!(only("values", &subscriber.records().0).starts_with(&polled[1..]));
}
