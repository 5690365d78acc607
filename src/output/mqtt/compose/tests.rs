use serde_json::{Value as Json, json};
use tokio::time::advance;

use super::*;
use crate::model::{Fault, PointId, Reading, Value, Values};
use crate::output::mqtt::testing::{settings, spool, values};
use crate::output::queue::Queue;
use crate::testing::{Bench, device};

/// Empties the queue. A retained message's topic ends in ` (retained)`.
fn published(spool: &Spool) -> Vec<(String, Json)> {
    let mut messages = Vec::new();
    spool.change(|queue| {
        while let Some(message) = queue.next_to_send().map(|next| next.message) {
            let topic = message.topic.to_owned() + if message.retain { " (retained)" } else { "" };
            messages.push((topic, serde_json::from_slice(message.payload).unwrap_or_default()));
            queue.acknowledge();
        }
    });
    messages
}

fn topics(spool: &Spool) -> Vec<String> {
    published(spool).into_iter().map(|(topic, _)| topic).collect()
}

fn number(text: &str) -> Reading {
    Ok(Value::exact(crate::document::parse_decimal(text).unwrap()))
}

#[tokio::test]
async fn the_description_follows_the_points_that_exist() {
    let ups = device("ups", &["load", "cell.1", "cell.2", "never_fitted"]);
    let bench = Bench::new(std::slice::from_ref(&ups));
    let (settings, spool) = (settings(""), spool(bench.folder.path()));
    let mut composer = Composer::new(&settings, &spool);
    let mut described_after = |update| {
        composer.take(vec![update]);
        composer.review(&bench.roster.borrow());
        let mut messages = published(&spool).into_iter();
        let found = messages.find(|(topic, _)| topic == "ups/description (retained)");
        found.map(|(_, record)| record["points"].clone())
    };
    assert_eq!(described_after(values(&ups, &[(0, number("1"))])), Some(json!({"load": {}})));
    assert_eq!(described_after(values(&ups, &[(0, number("2"))])), None);
    let cells = values(&ups, &[(1, number("1")), (2, Err(Fault::NoReading))]);
    assert_eq!(described_after(cells), Some(json!({"load": {}, "cell.1": {}, "cell.2": {}})));
    let gone = Body::Values(Values { gone: vec![PointId(1)], ..Values::default() });
    assert_eq!(described_after(Update::now(&ups, gone)), Some(json!({"load": {}, "cell.2": {}})));
}

#[tokio::test]
async fn a_new_output_still_describes_the_points_that_are_polled_rarely() {
    let meter = device("meter", &["voltage", "limit"]);
    let folder = tempfile::tempdir().unwrap();
    let (settings, spool) = (settings(""), spool(folder.path()));
    let first_poll = values(&meter, &[(0, number("1")), (1, number("5"))]);
    for poll in [first_poll, values(&meter, &[(0, number("2"))])] {
        Composer::new(&settings, &spool).take(vec![poll]);
        assert_eq!(published(&spool)[0].1["points"], json!({"voltage": {}, "limit": {}}));
    }
}

#[tokio::test(start_paused = true)]
async fn only_changes_pass_the_deadband_until_the_heartbeat_or_an_outage() {
    let meter = device("meter", &["voltage", "power", "count"]);
    let folder = tempfile::tempdir().unwrap();
    let keys = "only_changes = true\ndeadband = { 'volt*' = 0.2, power = '10%' }";
    let (settings, spool) = (settings(keys), spool(folder.path()));
    let mut composer = Composer::new(&settings, &spool);
    let mut after = |update| {
        composer.take(vec![update]);
        published(&spool).pop().map(|(_, record)| json!([record["values"], record["bad"]]))
    };
    let poll =
        |[a, b, c]: [&str; 3]| values(&meter, &[(0, number(a)), (1, number(b)), (2, number(c))]);
    let all = json!([{"voltage": 230.1, "power": -100, "count": 1}, {}]);
    assert_eq!(after(poll(["230.1", "-100", "1"])), Some(all.clone()));
    assert_eq!(after(poll(["230.3", "-110", "1"])), None);
    // A creep adds up, since the deadband lies around what was last published.
    let crept = json!([{"voltage": 230.4, "power": -111, "count": 2}, {}]);
    assert_eq!(after(poll(["230.4", "-111", "2"])), Some(crept));
    let bad = || values(&meter, &[(0, Err(Fault::NoReading))]);
    assert_eq!(after(bad()), Some(json!([{}, {"voltage": "no reading"}])));
    assert_eq!(after(bad()), None);
    assert_eq!(after(poll(["230.1", "-111", "2"])), Some(json!([{"voltage": 230.1}, {}])));

    advance(Duration::from_secs(59)).await;
    assert_eq!(after(poll(["230.1", "-111", "2"])), None);
    advance(Duration::from_secs(1)).await;
    assert_eq!(after(poll(["230.1", "-100", "1"])), Some(all.clone()));
    after(Update::now(&meter, Body::Online));
    assert_eq!(after(poll(["230.1", "-100", "1"])), Some(all));
}

#[tokio::test]
async fn each_point_has_one_level_of_its_own_and_bears_its_time() {
    let meter = device("hall/1", &["a+b", "#"]);
    let folder = tempfile::tempdir().unwrap();
    let (settings, spool) = (settings("topic_per_point = true"), spool(folder.path()));
    let poll = values(&meter, &[(0, number("1.5")), (1, Err(Fault::NoReading))]);
    Composer::new(&settings, &spool).take(vec![poll]);
    let messages = published(&spool);
    let time = &messages[1].1["time"];
    assert_eq!(messages[1].0, "hall%2F1/values");
    assert_eq!(
        messages[2..],
        [
            ("hall%2F1/values/a%2Bb".into(), json!({"time": time, "value": 1.5})),
            ("hall%2F1/values/%23".into(), json!({"time": time, "bad": "no reading"})),
        ]
    );
}

#[tokio::test]
async fn retained_messages_are_repeated_only_once_they_have_left() {
    let meter = device("meter", &["voltage"]);
    let folder = tempfile::tempdir().unwrap();
    let (settings, spool) = (settings(""), spool(folder.path()));
    let mut composer = Composer::new(&settings, &spool);
    composer.take(vec![Update::now(&meter, Body::Online), values(&meter, &[(0, number("1"))])]);
    composer.repeat_retained();
    let first = published(&spool);
    assert_eq!(first.len(), 3);
    composer.repeat_retained();
    composer.repeat_retained();
    assert_eq!(published(&spool), first[..2]);
}

#[tokio::test]
async fn a_device_removed_by_a_reload_or_between_runs_goes_offline() {
    let [a, b, c] = ["a", "b", "c"].map(|name| device(name, &[]));
    let roster = |devices: &[Arc<Device>]| Bench::new(devices).roster.borrow().clone();
    let folder = tempfile::tempdir().unwrap();
    let (settings, spool) = (settings(""), spool(folder.path()));
    let mut composer = Composer::new(&settings, &spool);
    composer.review(&roster(&[a.clone(), b.clone(), c]));
    composer.review(&roster(&[a.clone(), b]));
    let messages = published(&spool);
    assert_eq!(messages[0].0, "c/status (retained)");
    assert_eq!(messages[0].1["reason"], "removed from the config");
    assert_eq!(messages[1..], [("c/description (retained)".into(), Json::Null)]);
    spool.change(|queue| composer.roll.save(queue));

    Composer::new(&settings, &spool).review(&roster(&[a]));
    assert_eq!(topics(&spool), ["b/status (retained)", "b/description (retained)"]);
}

#[tokio::test]
async fn a_removal_is_repeated_until_the_broker_has_retained_it() {
    const REMOVAL: [&str; 2] = ["b/status (retained)", "b/description (retained)"];
    let [a, b] = ["a", "b"].map(|name| device(name, &[]));
    let roster = |devices: &[Arc<Device>]| Bench::new(devices).roster.borrow().clone();
    let (both, one) = (roster(&[a.clone(), b]), roster(&[a]));
    let folder = tempfile::tempdir().unwrap();
    let (settings, spool) = (settings(""), spool(folder.path()));
    let answer_all = |answer: fn(&mut Queue)| {
        spool.change(|queue| {
            while queue.next_to_send().is_some() {
                answer(queue);
            }
        })
    };
    let mut killed = Composer::new(&settings, &spool);
    killed.review(&both);
    killed.review(&one);
    answer_all(Queue::reject);

    let mut composer = Composer::new(&settings, &spool);
    composer.review(&one);
    answer_all(Queue::set_aside);
    composer.review(&one);
    assert!(!composer.needs_review);
    composer.repeat_retained();
    composer.repeat_retained();
    assert_eq!(topics(&spool), REMOVAL);
    // What becomes of other statuses has no bearing on it.
    composer.take(vec![Update::now(&one[0].devices[0], Body::Online)]);
    answer_all(Queue::set_aside);

    // By now another gateway may have a device of that name.
    assert!(composer.needs_review);
    composer.review(&one);
    composer.repeat_retained();
    Composer::new(&settings, &spool).review(&one);
    assert_eq!(topics(&spool), ["a/status (retained)"]);
}

#[tokio::test]
async fn a_status_from_before_the_output_began_is_published_once() {
    let meter = device("meter", &[]);
    meter.health.lock().online = Some(true);
    let bench = Bench::new(&[meter]);
    let (settings, spool) = (settings(""), spool(bench.folder.path()));
    let mut composer = Composer::new(&settings, &spool);
    (0..5).for_each(|_| composer.review(&bench.roster.borrow()));
    assert_eq!(topics(&spool), ["meter/status (retained)"]);
}

#[tokio::test]
async fn a_review_is_needed_only_after_news_or_a_loss() {
    let ups = device("ups", &["load", "cell.1"]);
    let bench = Bench::new(std::slice::from_ref(&ups));
    let (settings, spool) = (settings(""), spool(bench.folder.path()));
    let mut composer = Composer::new(&settings, &spool);
    composer.review(&bench.roster.borrow());
    let mut needs_review_after = |update| {
        composer.take(vec![update]);
        let needed = composer.needs_review;
        composer.review(&bench.roster.borrow());
        needed
    };
    assert!(!needs_review_after(values(&ups, &[(0, number("1"))])));
    assert!(needs_review_after(values(&ups, &[(1, number("1"))])), "a new point");
    assert!(needs_review_after(values(&device("removed", &["load"]), &[(0, number("1"))])));
    published(&spool);
    assert!(needs_review_after(values(&ups, &[(0, number("1"))])), "its removal was on its way");
    assert!(!needs_review_after(values(&ups, &[(0, number("2"))])));
    spool.health().lost.fetch_add(1, Relaxed);
    assert!(needs_review_after(values(&ups, &[(0, number("3"))])), "a status may be missing");
}
