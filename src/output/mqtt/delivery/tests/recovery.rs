//! What is allowed does not pay for long for what is refused, nor for a trouble that has passed.

use fastrand::Rng;

use super::*;

const SEEDS: u64 = 40;

impl Rig {
    fn is_online(&self) -> bool {
        let state = self.broker.0.lock();
        state.retained.get(STATUS).is_some_and(|status| status.contains(r#""online":true"#))
    }

    /// Queues a record on each topic every second, numbered from `clock` on.
    async fn poll_on(&self, topics: &[String], clock: &mut usize, seconds: u64) {
        for _ in 0..seconds {
            topics.iter().for_each(|topic| self.push(topic, &format!("{clock:4}"), false));
            *clock += 1;
            wait(1).await;
        }
    }

    /// How many records the allowed topic that is furthest behind has yet to deliver.
    fn behind(&self, topics: &[String], clock: usize) -> usize {
        let allowed = topics.iter().filter(|topic| !topic.contains("bad"));
        allowed.map(|topic| clock - self.distinct(topic)).max().unwrap()
    }
}

fn plant(refused: usize, allowed: usize) -> Vec<String> {
    [topics("bad#/values", refused), topics("good#/values", allowed)].concat()
}

#[tokio::test(start_paused = true)]
async fn a_hang_up_after_a_denial_is_no_throttle_and_its_tries_are_rationed() {
    let rules = Rules { denied: Some("bad"), hangs_up_after_denial: true, ..Rules::default() };
    Rig::run("", rules, async |rig| {
        let topics = [plant(10, 10), topics("bad0/values/#", 50)].concat();
        let held_up = rig.poll(&topics, 8, 300).await;
        assert!(held_up <= 70, "{held_up}");
        assert!(rig.levels().len() < 60, "{}", rig.levels().len());
        rig.change(|rules| rules.denied = None);
        rig.reload();
        rig.drains(3, 0).await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn what_fails_while_the_broker_takes_nothing_does_not_queue_behind_refused_topics() {
    for (is_old, excess, seconds) in [(true, Some(Excess::HangUp), 3), (false, None, 40)] {
        Rig::run("", Rules { is_old, excess, denied: Some("bad"), ..old() }, async |rig| {
            let (topics, mut clock) = (plant(15, 19), 0);
            rig.poll_on(&topics, &mut clock, 25).await;
            rig.change(|rules| rules.rate = Some(0));
            rig.poll_on(&topics, &mut clock, seconds).await;
            rig.change(|rules| rules.rate = None);
            rig.poll_on(&topics, &mut clock, 15 + seconds).await;
            assert!(rig.behind(&topics, clock) <= 1 && rig.is_online(), "{excess:?}");
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn one_missing_acknowledgement_does_not_make_a_slow_broker_unusable() {
    let slow = Duration::from_millis(2500);
    for at_first in [slow, Duration::ZERO] {
        let rules = Rules { lateness: at_first, prompt: Some("status"), ..Rules::default() };
        Rig::run("", rules, async |rig| {
            let topics = plant(0, 10);
            rig.poll(&topics, 0, 15).await;
            rig.change(|rules| rules.drops = 1);
            rig.poll(&topics, 0, 60).await;
            rig.change(|rules| rules.lateness = slow);
            rig.poll(&topics, 0, 60).await;
            rig.drains(6, 0).await;
            assert!(rig.levels().len() <= 3);
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_rare_topic_gets_its_turn_while_others_use_up_the_budget() {
    Rig::run("", Rules { denied: Some("bad"), ..old() }, async |rig| {
        let statuses = topics("bad-still#/status", 60);
        rig.push("bad/write", "rare", false);
        rig.poll(&statuses, 0, 45).await;
        rig.change(|rules| rules.denied = Some("bad-still"));
        rig.spool.change(Queue::retry_now);
        wait(1).await;
        assert_eq!(rig.taken("bad/write"), ["rare"]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn reloads_do_not_keep_an_unanswered_topic_from_being_set_aside() {
    Rig::run("keep_alive = '10s'", Rules::default(), async |rig| {
        let (topics, mut clock) = (plant(1, 2), 0);
        rig.poll_on(&topics, &mut clock, 5).await;
        rig.change(|rules| rules.ignored = Some("bad"));
        for _ in 0..15 {
            rig.poll_on(&topics, &mut clock, 8).await;
            rig.reload();
        }
        assert!(rig.behind(&topics, clock) <= 20, "{}", rig.behind(&topics, clock));
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_stop_does_not_wait_for_another_offer_of_qos_1() {
    let admits = [false, true, false, false].into();
    let began = Instant::now();
    let rig = Rig::run("version = '3.1.1'", Rules { admits, ..old() }, async |rig| {
        rig.push_many("t", 10);
        rig.stop.begun.cancel();
        rig.drains(1, 0).await;
    })
    .await;
    assert!(rig.distinct("t") == 10 && began.elapsed() < Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn hang_ups_by_chance_do_not_cost_the_acknowledgements() {
    // It is away while it is offered a will with QoS 1, and back for the offer with QoS 0.
    let admits = [false, true, false, false].into();
    Rig::run("version = '3.1.1'", Rules { admits, rate: Some(100), ..old() }, async |rig| {
        rig.push_many("t", 600);
        rig.drains(45, 0).await;
        assert_eq!(rig.distinct("t"), 600);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_moment_is_forgotten() {
    Rig::run("", Rules { lateness: Duration::from_secs(3), ..old() }, async |rig| {
        rig.push_many("t", 10);
        rig.drains(15, 0).await;
        rig.change(|rules| rules.lateness = Duration::ZERO);
        wait(130).await;
        rig.change(|rules| rules.drops = 1);
        rig.push_many("t", 1);
        rig.drains(4, 0).await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn the_rate_comes_back_soon_after_a_flaky_minute() {
    // The uneven pauses before reconnects decide which packets the hang-ups fall on.
    let cases = (0..SEEDS).map(|seed| (900, seed)).chain([(1400, 0), (3000, 0)]);
    for (lifetime, seed) in cases {
        Rig::run("", Rules { lateness: Duration::from_millis(50), ..old() }, async |rig| {
            fastrand::seed(seed);
            let (topics, mut clock) = (plant(0, 20), 0);
            rig.poll_on(&topics, &mut clock, 5).await;
            rig.change(|rules| rules.lifetime = Some(Duration::from_millis(lifetime)));
            rig.poll_on(&topics, &mut clock, 60).await;
            rig.change(|rules| rules.lifetime = None);
            rig.poll_on(&topics, &mut clock, 45).await;
            assert!(rig.behind(&topics, clock) <= 1, "{lifetime} ms, seed {seed}");
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn asking_for_a_feature_again_leaves_no_false_status_and_needs_the_password() {
    for has_password in [true, false] {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("password");
        std::fs::write(&file, "secret").unwrap();
        let keys =
            format!("version = '3.1.1'\nusername = 'u'\npassword_file = '{}'", file.display());
        // It takes the two connections that come without a will.
        let admits = [false, true, false, false, false, false, true].into();
        Rig::run(&keys, Rules { admits, ..old() }, async |rig| {
            wait(12).await;
            let fault = rig.spool.health().fault.lock().clone();
            assert!(rig.is_online(), "{fault:?}");
            assert_eq!(rig.broker.0.lock().will, None);
            rig.change(|rules| rules.hang_ups = 1000);
            if !has_password {
                std::fs::remove_file(&file).unwrap();
            }
            wait(60).await;
            assert_eq!(rig.spool.health().connected.load(Relaxed), !has_password);
            let status = rig.broker.0.lock().retained[STATUS].clone();
            let expected = if has_password { "reconnecting" } else { r#""online":true"# };
            assert!(status.contains(expected), "{status}");
            rig.change(|rules| rules.hang_ups = 0);
            std::fs::write(&file, "secret").unwrap();
            wait(60).await;
            assert!(rig.is_online() && rig.broker.0.lock().will.is_some());
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn features_that_were_lost_to_hang_ups_come_back() {
    // Every way to take or turn away the first eight connections.
    for plan in 0..=u8::MAX {
        let admits = (0..8).map(|bit| plan >> bit & 1 == 1).collect();
        Rig::run("", Rules { admits, ..Rules::default() }, async |rig| {
            wait(400).await;
            assert!(rig.is_online() && rig.broker.0.lock().will.is_some(), "{plan:08b}");
        })
        .await;
    }
    let rules = Rules { connection_gap: Duration::from_secs(3), ..Rules::default() };
    Rig::run("", rules, async |rig| {
        wait(1).await;
        rig.change(|rules| rules.lifetime = Some(Duration::ZERO));
        rig.push("t", "cut", false);
        sleep(Duration::from_millis(50)).await;
        rig.change(|rules| rules.lifetime = None);
        wait(30).await;
        assert!(rig.is_online() && rig.broker.0.lock().will.is_some());
        assert_eq!(rig.levels().last(), Some(&5));
    })
    .await;
}

/// What the broker does for good.
fn character(dice: &mut Rng) -> Rules {
    let lateness = Duration::from_millis(dice.choice([0, 50]).unwrap());
    let mut rules = Rules { is_old: dice.bool(), lateness, ..Rules::default() };
    match dice.u8(..4) {
        0 => {}
        1 => rules.denied = Some("bad"),
        2 => (rules.denied, rules.hangs_up_after_denial) = (Some("bad"), true),
        _ => rules.ignored = Some("bad"),
    }
    rules
}

fn begin_a_trouble(dice: &mut Rng, rules: &mut Rules) {
    let excess = dice.choice([None, Some(Excess::Discard), Some(Excess::HangUp)]).unwrap();
    match dice.u8(..6) {
        0 => (rules.rate, rules.excess) = (Some(0), excess),
        1 => (rules.rate, rules.excess) = (Some(dice.usize(1..30)), excess),
        2 => rules.lifetime = Some(Duration::from_millis(dice.u64(300..4000))),
        3 => (rules.lateness, rules.prompt) = (Duration::from_millis(2500), Some("status")),
        4 => rules.drops = dice.usize(1..4),
        _ => rules.is_stalled = true,
    }
}

#[tokio::test(start_paused = true)]
async fn after_any_troubles_values_catch_up_in_3_minutes_and_statuses_in_20() {
    for seed in 0..SEEDS {
        let mut dice = Rng::with_seed(seed);
        let character_seed = dice.u64(..);
        let character = || character(&mut Rng::with_seed(character_seed));
        let (topics, statuses) = (plant(dice.usize(1..12), 5), topics("good#/status", 5));
        Rig::run("", character(), async |rig| {
            let (mut clock, mut status) = (0, String::new());
            for _ in 0..dice.u8(1..4) {
                rig.poll_on(&topics, &mut clock, dice.u64(..30)).await;
                rig.change(|rules| begin_a_trouble(&mut dice, rules));
                status = clock.to_string();
                statuses.iter().for_each(|topic| rig.push(topic, &status, true));
                rig.poll_on(&topics, &mut clock, dice.u64(1..60)).await;
                rig.change(|rules| *rules = character());
            }
            let calm_since = clock;
            rig.poll_on(&topics, &mut clock, 180).await;
            // The latest records, and the greeting, may wait behind the try of a refused topic.
            assert!(rig.behind(&topics, clock) <= 5, "seed {seed}");
            while !rig.is_online() {
                assert!(clock < calm_since + 185, "seed {seed}");
                rig.poll_on(&topics, &mut clock, 1).await;
            }
            // One that failed twice while others passed, and never passed itself, awaits its turn.
            let is_right = |topic: &String| {
                rig.broker.0.lock().retained.get(&format!("pollgate/{topic}")) == Some(&status)
            };
            while !statuses.iter().all(is_right) {
                assert!(clock + 300 < calm_since + 1200, "seed {seed}");
                rig.poll_on(&topics, &mut clock, 295).await;
                // As the queue's saver does, at its slowest.
                rig.spool.change(Queue::retry_now);
                rig.poll_on(&topics, &mut clock, 5).await;
            }
        })
        .await;
    }
}
