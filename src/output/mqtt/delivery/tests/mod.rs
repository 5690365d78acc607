//! Delivery to a broker in memory, on simulated time.

mod recovery;

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;

use super::mock::{Excess, Mock, Rules};
use super::*;
use crate::output::mqtt::testing::{settings, spool};
use crate::output::queue::{Lane, Message};

const STATUS: &str = "pollgate/_gateway/plant/status";

struct Rig {
    broker: Mock,
    spool: Spool,
    stop: Stop,
    reloads: watch::Sender<Roster>,
}

impl Rig {
    /// The script runs first, so what it queues at once is a backlog.
    async fn run(keys: &str, rules: Rules, script: impl AsyncFnOnce(&Self)) -> Self {
        let (broker, stop) = Default::default();
        let reloads = watch::Sender::new(Roster::default());
        let rig = Self { broker, spool: spool(Path::new("")), stop, reloads };
        rig.broker.0.lock().rules = rules;
        crate::simulation::seed_jitter();
        crate::seams::install(Some(Arc::new(rig.broker.clone())));
        let settings = settings(keys);
        let identity = Identity::new(&settings, "plant", Path::new("state"));
        let reloads = rig.reloads.subscribe();
        let courier = Courier::new(&settings, identity, reloads, &rig.spool, &rig.stop);
        let script = async {
            script(&rig).await;
            rig.stop.begun.cancel();
            rig.stop.last_call.cancel();
        };
        tokio::join!(biased; script, courier.deliver());
        crate::seams::install(None);
        rig
    }

    fn push(&self, topic: &str, payload: &str, retain: bool) {
        let message = Message { topic, payload: payload.as_bytes(), retain };
        self.spool.change(|queue| queue.push(Lane::Values, message));
    }

    fn push_many(&self, topic: &str, count: usize) {
        (0..count).for_each(|n| self.push(topic, &n.to_string(), false));
    }

    /// Waits until nothing is left but so many that are set aside.
    async fn drains(&self, seconds: u64, aside: u64) {
        let deadline = Instant::now() + Duration::from_secs(seconds);
        loop {
            let left = self.spool.look(|queue| (queue.waiting(), queue.waiting_aside()));
            if left == (aside, aside) {
                return assert_eq!(self.spool.health().lost.load(Relaxed), 0);
            }
            assert!(Instant::now() < deadline, "{left:?} are waiting and set aside");
            sleep(Duration::from_millis(10)).await;
        }
    }

    /// The payloads that the broker took on a topic, with repeats.
    fn taken(&self, topic: &str) -> Vec<String> {
        let (state, topic) = (self.broker.0.lock(), format!("pollgate/{topic}"));
        state.taken.iter().filter(|t| t.topic == topic).map(|t| t.payload.clone()).collect()
    }

    fn distinct(&self, topic: &str) -> usize {
        self.taken(topic).into_iter().collect::<HashSet<_>>().len()
    }

    fn change(&self, change: impl FnOnce(&mut Rules)) {
        change(&mut self.broker.0.lock().rules);
    }

    fn reload(&self) {
        self.reloads.send_modify(|_| {});
        // As the queue's saver does.
        self.spool.change(Queue::retry_now);
    }

    /// Queues a record on each topic every second. Returns the most that were held up at once
    /// after the first `settling` seconds.
    async fn poll(&self, topics: &[String], settling: u64, seconds: u64) -> u64 {
        let mut most_held_up = 0;
        for second in 0..seconds {
            topics.iter().for_each(|topic| self.push(topic, &format!("{second:4}"), false));
            wait(1).await;
            if second >= settling {
                let held_up = self.spool.look(|queue| queue.waiting() - queue.waiting_aside());
                most_held_up = most_held_up.max(held_up);
            }
        }
        most_held_up
    }

    /// Whether the retained messages have been asked for since the last call.
    fn doubts_retained(&self) -> bool {
        self.spool.retained_in_doubt.notified().now_or_never().is_some()
    }

    fn levels(&self) -> Vec<u8> {
        self.broker.0.lock().levels.clone()
    }
}

fn old() -> Rules {
    Rules { is_old: true, ..Rules::default() }
}

/// The pattern with each number in place of its `#`.
fn topics(pattern: &str, count: usize) -> Vec<String> {
    (0..count).map(|n| pattern.replace('#', &n.to_string())).collect()
}

async fn wait(seconds: u64) {
    sleep(Duration::from_secs(seconds)).await;
}

#[tokio::test(start_paused = true)]
async fn packet_ids_wrap_and_the_last_word_is_that_it_has_stopped() {
    let rig = Rig::run("", Rules::default(), async |rig| {
        rig.push_many("t", 70_000);
        rig.drains(1, 0).await;
    })
    .await;
    assert!(rig.taken("t").into_iter().eq((0..70_000).map(|n| n.to_string())));
    assert!(rig.broker.0.lock().retained[STATUS].contains(r#""online":false,"reason":"stopped""#));
    assert_eq!(rig.levels(), [5]);
}

#[tokio::test(start_paused = true)]
async fn a_stall_is_an_outage_that_shows_in_the_health_and_is_no_throttle() {
    Rig::run("version = '3.1.1'", old(), async |rig| {
        let health = rig.spool.health();
        wait(100).await;
        assert!(health.connected.load(Relaxed) && rig.broker.0.lock().pings == 13);
        rig.change(|rules| rules.is_stalled = true);
        rig.push_many("t", 3000);
        wait(16).await;
        assert!(!health.connected.load(Relaxed));
        assert_eq!(health.fault.lock().as_deref(), Some("lost the broker: no answer in 15 s"));
        rig.change(|rules| rules.is_stalled = false);
        rig.drains(2, 0).await;
        assert_eq!(rig.distinct("t"), 3000);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_hang_up_on_version_5_falls_back_but_the_end_of_an_outage_does_not() {
    let level = async |keys, rules| {
        Rig::run(keys, rules, async |_| wait(30).await).await.levels().last().copied()
    };
    assert_eq!(level("", old()).await, Some(4));
    assert_eq!(level("version = 5", old()).await, None);
    for hang_ups in 1..8 {
        assert_eq!(level("", Rules { hang_ups, ..Rules::default() }).await, Some(5));
    }
}

#[tokio::test(start_paused = true)]
async fn silence_or_any_old_refusal_of_version_5_falls_back_within_a_single_run() {
    let old_refusals = (0..=5).map(|code| vec![0x20, 2, 0, code]);
    for answer in old_refusals.chain([Vec::new(), vec![0x20, 3, 0, 0x80, 0]]) {
        Rig::run("", Rules { answer_to_5: Some(answer), ..Rules::default() }, async |rig| {
            rig.push_many("t", 10);
            rig.drains(6, 0).await;
            assert_eq!((rig.distinct("t"), rig.levels().last()), (10, Some(&4)));
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_broker_keeps_version_5() {
    for (seconds, is_new) in [(3, false), (12, false), (3, true)] {
        let rules = Rules { transit: Duration::from_secs(seconds), is_new, ..Rules::default() };
        Rig::run("", rules, async |rig| {
            wait(2 * seconds + 5).await;
            assert!(rig.spool.health().connected.load(Relaxed));
            assert_eq!(rig.levels().last(), Some(&5));
            rig.change(|rules| rules.transit = Duration::ZERO);
            rig.push_many("t", 10);
            rig.drains(seconds, 0).await;
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn what_the_broker_states_is_obeyed() {
    // A receive maximum of 3, packets of 1,000 bytes, no retain, and a keep-alive of 2 s.
    let states = vec![0x21, 0, 3, 0x27, 0, 0, 0x03, 0xE8, 0x25, 0, 0x13, 0, 2];
    let lateness = Duration::from_millis(150);
    let rules = Rules { states, largest: Some(1000), lateness, ..Rules::default() };
    let rig = Rig::run("", rules, async |rig| {
        let points = (0..5).map(|n| format!(r#""{n}":"{}""#, "x".repeat(600)));
        let points = points.collect::<Vec<_>>().join(",");
        rig.push("d", &format!(r#"{{"points":{{{points}}}}}"#), true);
        rig.push("whole", &"x".repeat(1000), false);
        rig.push_many("t", 20);
        rig.drains(3, 1).await;
        wait(10).await;
    })
    .await;
    assert_eq!(["d", "d/5", "t"].map(|topic| rig.taken(topic).len()), [1, 1, 20]);
    let state = rig.broker.0.lock();
    assert_eq!((state.most_unanswered, state.levels.len(), state.retained.len()), (3, 1, 0));
    assert!(state.pings >= 9);
}

#[tokio::test(start_paused = true)]
async fn at_qos_0_a_record_is_kept_until_a_later_ping_is_answered() {
    for (keys, states) in [("qos = 0", vec![]), ("", vec![0x24, 0])] {
        let rig = Rig::run(keys, Rules { states, ..Rules::default() }, async |rig| {
            wait(1).await;
            rig.change(|rules| rules.is_stalled = true);
            rig.push_many("t", 2000);
            wait(60).await;
            assert_eq!(rig.spool.look(Queue::waiting), 2000);
            rig.change(|rules| rules.is_stalled = false);
            rig.drains(10, 0).await;
        })
        .await;
        assert_eq!(rig.distinct("t"), 2000);
        assert!(rig.broker.0.lock().taken.iter().all(|taken| taken.id == 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_topic_is_set_aside_within_15_s_and_comes_once_it_is_allowed() {
    let denied = Some("bad");
    for rules in [
        Rules { denied, ..Rules::default() },
        Rules { denied, ..old() },
        Rules { denied, lateness: Duration::from_millis(150), ..old() },
        Rules { ignored: denied, ..old() },
    ] {
        Rig::run("", rules, async |rig| {
            rig.push_many("before", 700);
            for n in 0..300 {
                rig.push("bad", &n.to_string(), false);
                rig.push("good", &format!("{n:5000}"), false);
            }
            rig.drains(15, 300).await;
            assert_eq!(["before", "good", "bad"].map(|topic| rig.distinct(topic)), [700, 300, 0]);
            rig.change(|rules| (rules.denied, rules.ignored) = (None, None));
            rig.reload();
            rig.drains(3, 0).await;
            assert_eq!(rig.distinct("bad"), 300);
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_that_is_too_large_does_not_condemn_its_topic() {
    Rig::run("", Rules { largest: Some(1000), ..old() }, async |rig| {
        for n in 0..50 {
            rig.push("t", &format!("{n:1000}"), false);
            rig.push("t", &format!("{n:950}"), false);
        }
        rig.drains(5, 50).await;
        assert_eq!(rig.distinct("t"), 50);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_denied_will_or_gateway_status_stops_nothing_else() {
    for is_old in [false, true] {
        let denied = Some("_gateway");
        let rules = Rules { is_old, denied, checks_the_will: true, ..Rules::default() };
        Rig::run("", rules, async |rig| {
            rig.push_many("t", 10);
            rig.drains(2, 0).await;
            rig.change(|rules| rules.denied = None);
            wait(60).await;
            assert!(rig.broker.0.lock().retained[STATUS].contains(r#""online":true"#));
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_retried_retained_message_replaces_no_newer_one() {
    Rig::run("", Rules { denied: Some("/s/"), ..Rules::default() }, async |rig| {
        rig.push("s/a", "old", true);
        rig.push("s/b", "only", true);
        rig.drains(1, 2).await;
        rig.change(|rules| rules.denied = None);
        wait(60).await;
        rig.push("s/a", "new", true);
        rig.drains(1, 0).await;
        assert_eq!(rig.taken("s/a"), ["new", "old"]);
        let retained = rig.broker.0.lock().retained.clone();
        assert_eq!([&retained["pollgate/s/a"], &retained["pollgate/s/b"]], ["new", "only"]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_throttle_is_found_and_left_behind_when_it_ends() {
    for is_old in [true, false] {
        Rig::run("", Rules { is_old, rate: Some(100), ..Rules::default() }, async |rig| {
            rig.push_many("t", 600);
            rig.drains(20, 0).await;
            rig.push_many("long", 30_000);
            rig.drains(400, 0).await;
            assert_eq!([rig.distinct("t"), rig.distinct("long")], [600, 30_000]);
            rig.change(|rules| rules.rate = None);
            rig.push_many("free", 50_000);
            rig.drains(150, 0).await;
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn max_rate_and_max_in_flight_are_kept() {
    let lateness = Duration::from_millis(50);
    let rig = Rig::run("max_rate = 95", Rules { rate: Some(100), ..old() }, async |rig| {
        rig.push_many("t", 940);
        rig.drains(10, 0).await;
    });
    assert_eq!(rig.await.taken("t").len(), 940);
    let rig = Rig::run("max_in_flight = 7", Rules { lateness, ..old() }, async |rig| {
        rig.push_many("t", 70);
        rig.drains(1, 0).await;
    });
    assert_eq!(rig.await.broker.0.lock().most_unanswered, 7);
}

#[tokio::test(start_paused = true)]
async fn a_slow_link_or_a_slow_broker_is_no_throttle() {
    let slow = Duration::from_secs(3);
    let rig = Rig::run("version = '3.1.1'", Rules { transit: slow, ..old() }, async |rig| {
        rig.push_many("t", 50);
        rig.drains(170, 0).await;
    })
    .await;
    assert_eq!((rig.taken("t").len(), rig.levels().len()), (50, 1));
    let rig = Rig::run("", Rules { lateness: slow, ..old() }, async |rig| {
        rig.push_many("t", 3000);
        rig.drains(20, 0).await;
    });
    assert_eq!(rig.await.taken("t").len(), 3000);
}

#[tokio::test(start_paused = true)]
async fn the_will_is_discarded_only_if_the_farewell_was_taken() {
    for (rate, denied, disconnects) in [(None, None, 1), (Some(0), None, 0), (None, Some("/"), 0)] {
        let rig = Rig::run("", Rules::default(), async |rig| {
            wait(2).await;
            rig.change(|rules| (rules.rate, rules.denied) = (rate, denied));
        })
        .await;
        wait(1).await;
        assert_eq!(rig.broker.0.lock().disconnects, disconnects);
    }
}

#[tokio::test(start_paused = true)]
async fn topics_that_are_never_acknowledged_are_found_together_and_are_no_throttle() {
    for (is_old, settling) in [(true, 8), (false, 25)] {
        Rig::run("", Rules { is_old, ignored: Some("bad"), ..Rules::default() }, async |rig| {
            let topics = [topics("bad#/values", 9), topics("good#/values", 21)].concat();
            let held_up = rig.poll(&topics, settling, 600).await;
            assert!(held_up <= 4 * 30, "{held_up}");
            rig.push_many("fast", 10_000);
            rig.drains(5, 9 * 600).await;
            assert_eq!(rig.distinct("good20/values"), 600);
            // No reload tells of this.
            rig.change(|rules| rules.ignored = None);
            rig.poll(&topics, 0, 250).await;
            rig.drains(5, 0).await;
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn hundreds_of_refused_topics_hold_up_the_rest_only_briefly() {
    let mut points = Vec::new();
    for device in topics("d#/values", 10) {
        points.extend(topics(&format!("{device}/#"), 50));
        points.push(device);
    }
    let statuses = [topics("d#/status", 200), topics("d#/values", 10)].concat();
    for (topics, rules) in [
        (&points, Rules { denied: Some("/values/"), ..old() }),
        (&points, Rules { ignored: Some("/values/"), ..old() }),
        (&statuses, Rules { denied: Some("/status"), ..old() }),
    ] {
        Rig::run("", rules, async |rig| {
            let held_up = rig.poll(topics, 20, 100).await;
            assert!(held_up <= 4 * topics.len() as u64, "{held_up}");
            assert!(rig.distinct("d9/values") >= 96 && rig.levels().len() < 70);
            rig.change(|rules| (rules.denied, rules.ignored) = (None, None));
            rig.reload();
            rig.drains(5, 0).await;
            assert_eq!(rig.distinct(&topics[20]), 100);
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_few_refused_points_of_each_device_do_not_condemn_the_others() {
    Rig::run("", Rules { denied: Some("bad"), ..old() }, async |rig| {
        let mut points = Vec::new();
        for device in topics("d#/values", 20) {
            let names = ["first", "bad-a", "bad-b", "bad-c", "last"];
            points.extend(names.map(|name| format!("{device}/{name}")));
        }
        rig.poll(&points, 0, 5).await;
        rig.drains(30, 5 * 60).await;
        assert_eq!(rig.distinct("d19/values/last"), 5);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn each_of_many_refused_topics_has_its_turn() {
    Rig::run("", Rules { denied: Some("bad"), ..old() }, async |rig| {
        let topics = [topics("bad-still#/values", 30), topics("bad#/values", 1)].concat();
        rig.poll(&topics, 0, 60).await;
        rig.change(|rules| rules.denied = Some("bad-still"));
        let connections = rig.levels().len();
        rig.poll(&topics, 0, 700).await;
        assert_eq!(rig.taken("bad0/values").len(), 760);
        assert!(rig.levels().len() - connections <= 40);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_throttle_that_gives_no_reason_is_caught_up_with() {
    let lateness = Duration::from_millis(50);
    for (is_old, excess) in [
        (true, Excess::HangUp),
        (false, Excess::HangUp),
        (true, Excess::Discard),
        (false, Excess::Discard),
    ] {
        let rules = Rules { is_old, rate: Some(100), excess: Some(excess), lateness, ..old() };
        Rig::run("", rules, async |rig| {
            rig.push_many("backlog", 700);
            let held_up = rig.poll(&topics("d#/values", 70), 180, 300).await;
            assert!(held_up <= 4 * 70, "{excess:?}: {held_up}");
            rig.drains(5, 0).await;
            assert!(rig.levels().len() < 25, "{excess:?}: {}", rig.levels().len());
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_broker_of_version_5_that_once_discarded_may_still_be_slow() {
    let rules = Rules { rate: Some(100), excess: Some(Excess::Discard), ..Rules::default() };
    Rig::run("", rules, async |rig| {
        rig.push_many("t", 600);
        rig.drains(30, 0).await;
        rig.change(|rules| (rules.rate, rules.lateness) = (None, Duration::from_secs(3)));
        rig.push_many("late", 100);
        rig.drains(30, 0).await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn retained_messages_are_repeated_when_hang_ups_begin_and_once_they_have_ended() {
    Rig::run("", Rules::default(), async |rig| {
        wait(20).await;
        assert!(rig.doubts_retained());
        rig.change(|rules| (rules.rate, rules.excess) = (Some(100), Some(Excess::HangUp)));
        rig.push_many("t", 350);
        wait(1).await;
        assert!(rig.doubts_retained());
        rig.drains(9, 0).await;
        assert!(rig.levels().len() > 2 && !rig.doubts_retained());
        wait(10).await;
        assert!(rig.doubts_retained());
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_limit_on_the_rate_of_connections_costs_no_feature() {
    for (gap, transit, counts_every_connection) in
        [(1000, 0, false), (1000, 400, false), (5000, 0, false), (1000, 0, true)]
    {
        let [connection_gap, transit] = [gap, transit].map(Duration::from_millis);
        let rules = Rules { connection_gap, transit, counts_every_connection, ..old() };
        Rig::run("", rules, async |rig| {
            rig.push("t", "kept", true);
            rig.drains(10, 0).await;
            let state = rig.broker.0.lock();
            assert_eq!(state.retained["pollgate/t"], "kept");
            assert!(state.taken.iter().all(|taken| taken.id != 0));
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn at_qos_0_a_backlog_crosses_a_slow_link_once() {
    let rules = Rules { transit: Duration::from_millis(100), ..Rules::default() };
    let rig = Rig::run("qos = 0", rules, async |rig| {
        (0..700).for_each(|n| rig.push("t", &format!("{n:1000}"), false));
        rig.drains(75, 0).await;
    })
    .await;
    assert_eq!((rig.taken("t").len(), rig.levels().len()), (700, 1));
}

#[tokio::test(start_paused = true)]
async fn the_parts_that_fit_arrive_once_and_an_oversize_one_is_kept() {
    // Packets of 1,000 bytes.
    let states = vec![0x27, 0, 0, 0x03, 0xE8];
    Rig::run("", Rules { states, denied: Some("/d"), ..Rules::default() }, async |rig| {
        rig.push("d", &format!(r#"{{"values":{{"a":1,"wave":"{}"}}}}"#, "x".repeat(1000)), false);
        rig.drains(1, 1).await;
        rig.change(|rules| rules.denied = None);
        for _ in 0..3 {
            rig.reload();
            wait(1).await;
        }
        assert_eq!(rig.taken("d"), [r#"{"part":1,"parts":2,"values":{"a":1}}"#]);
        rig.change(|rules| (rules.states, rules.is_stalled) = (Vec::new(), true));
        wait(25).await;
        rig.change(|rules| rules.is_stalled = false);
        rig.reload();
        rig.drains(10, 0).await;
        assert!(rig.taken("d")[1].starts_with(r#"{"part":2,"parts":2,"values":{"wave":"xx"#));
    })
    .await;
}

#[test]
fn namesakes_differ_in_client_id_and_each_keeps_its_own() {
    let id = |keys, name, dir| Identity::new(&settings(keys), name, Path::new(dir)).client_id;
    let first = id("", "щит", "/a");
    assert_eq!(first, id("", "щит", "/a"));
    for other in [id("", "цех", "/a"), id("", "щит", "/b"), id("prefix = 'p'", "щит", "/a")]
    {
        assert_ne!(first, other);
    }
}
