use serde_json::json;

use super::*;
use crate::model::{Fault, PointId};
use crate::store::{FLAP_NOTE, StateBatch, Store, TimelineRow};
use crate::testing::event;

async fn qualities(site: &Site) -> Json {
    let values = site.json("/api/devices/meter").await["values"].take();
    let points = values.as_object().unwrap().iter();
    points.map(|(name, point)| (name.clone(), point["quality"].clone())).collect()
}

#[tokio::test]
async fn values_of_several_polls_are_merged_and_exact() {
    let meter = device("meter", &["voltage", "energy", "trip_time", "unread"]);
    let site = Site::new(&[&meter]).await;
    site.read(&meter, &[("voltage", number("230.1")), ("trip_time", Err(Fault::NotRecorded))])
        .await;
    site.read(&meter, &[("energy", Ok(Value::exact(u64::MAX)))]).await;
    let (_, body) = site.get("/api/devices/meter").await;
    for part in [
        r#""voltage":{"value":230.1,"unit":"V","quality":"good","age":"#,
        r#""energy":{"value":18446744073709551615,"#,
        r#""trip_time":{"value":null,"unit":"","quality":"bad","reason":"not recorded","#,
    ] {
        assert!(body.contains(part), "{body}");
    }
    let overview = site.json("/api/devices").await;
    assert_eq!(overview["devices"][0]["points"], json!({"good": 2, "stale": 0, "bad": 1}));
    assert_eq!(overview["buses"][0]["link"], "/dev/ttyUSB0 at 9600 8N1");
}

#[tokio::test]
async fn an_old_value_is_stale_and_a_removed_one_is_gone() {
    let meter = device("meter", &["a", "b", "c"]);
    let site = Site::new(&[&meter]).await;
    site.read_long_ago(&meter, &[("a", number("1"))]).await;
    site.read(&meter, &[("b", number("2")), ("c", number("3"))]).await;
    site.publish(&meter, Body::Values(Values { gone: vec![PointId(2)], ..Values::default() }))
        .await;
    assert_eq!(qualities(&site).await, json!({"a": "stale", "b": "good"}));
    assert!(site.json("/api/devices/meter").await["values"]["a"]["age"].as_f64().unwrap() > 7199.0);
}

#[tokio::test]
async fn going_offline_makes_each_value_stale_until_it_is_read_again() {
    let meter = device("meter", &["a", "b"]);
    let site = Site::new(&[&meter]).await;
    site.read(&meter, &[("a", number("1")), ("b", number("2"))]).await;
    site.publish(&meter, Body::Offline { reason: "no reply".into() }).await;
    site.publish(&meter, Body::Online).await;
    site.read(&meter, &[("b", number("2"))]).await;
    assert_eq!(qualities(&site).await, json!({"a": "stale", "b": "good"}));
    meter.health.lock().online = Some(false);
    assert_eq!(qualities(&site).await, json!({"a": "stale", "b": "stale"}));
}

#[tokio::test]
async fn a_reload_never_gives_a_value_another_catalogs_name() {
    let (old, kept) = (device("meter", &["a", "b"]), device("kept", &["a"]));
    let new = device("meter", &["c"]);
    let site = Site::new(&[&old, &kept]).await;
    site.read(&kept, &[("a", number("7"))]).await;
    site.read(&new, &[("c", number("3"))]).await;
    site.bench.roster.send_replace(Bench::new(&[new, kept]).roster.borrow().clone());
    site.read(&old, &[("a", number("1")), ("b", number("2"))]).await;
    assert_eq!(qualities(&site).await, json!({"c": "good"}));
    assert_eq!(site.json("/api/devices/meter").await["values"]["c"]["value"], 3);
    assert_eq!(site.json("/api/devices/kept").await["values"]["a"]["value"], 7);
}

#[tokio::test]
async fn any_name_can_be_asked_for_and_mistakes_are_named() {
    let site = Site::new(&[&device("щит/1 #?\"", &[]), &device("meter", &[])]).await;
    let found = site.json("/api/devices/%D1%89%D0%B8%D1%82%2F1%20%23%3F%22").await;
    assert_eq!((&found["name"], &found["values"]), (&json!("щит/1 #?\""), &json!({})));
    for (path, status, cause) in [
        ("/api/devices/metre", 404, "did you mean `meter`?"),
        ("/api/devices/%FF", 400, "not UTF-8"),
        ("/api/events?limit=many", 400, "limit"),
        ("/api/events?limit=1001", 400, "at most 1000"),
        ("/api/events?kind=values", 400, "the kinds are"),
        ("/api/events?since=soon", 400, "`since`"),
        ("/api/events?devise=meter", 400, "devise"),
        ("/api/stream?kind=alarms", 400, "the kinds are"),
        ("/api/stream?device=metre", 404, "no device"),
        ("/page/../Cargo.toml", 404, "no such path"),
    ] {
        let (found, body) = site.get(path).await;
        let error = serde_json::from_str::<Json>(&body).unwrap()["error"].take();
        assert!(found == status && error.as_str().unwrap().contains(cause), "{path}: {body}");
    }
}

#[tokio::test]
async fn events_come_from_the_store_and_the_feed_without_repeats() {
    let (meter, other) = (device("meter", &[]), device("other", &[]));
    let site = Site::new(&[&meter, &other]).await;
    let (store, now) = (&site.bench.store, Timestamp::now());
    let stored = store.add_events("meter", "soe", String::new(), now, vec![event("a"), event("b")]);
    site.publish(&meter, Body::Entry(stored.await.unwrap().remove(1))).await;
    site.publish(&other, Body::Entry(event("unstored"))).await;
    site.publish(&other, Body::Online).await;
    let ids = async |query| each(&site.json(&format!("/api/events{query}")).await["events"], "id");
    assert_eq!(ids("").await, json!(["a", "b", "unstored"]));
    assert_eq!(ids("?device=meter&limit=1").await, json!(["b"]));
}

#[tokio::test]
async fn records_keep_their_order_when_the_clock_steps_back() {
    let meter = device("meter", &[]);
    let site = Site::new(&[&meter]).await;
    let hours_on = |hours| Timestamp::now() + jiff::SignedDuration::from_hours(hours);
    let send =
        async |time, body| site.send(Update { time, device: meter.clone(), body }.into()).await;
    let store = async |time, id| {
        let stored =
            site.bench.store.add_events("meter", "soe", String::new(), time, vec![event(id)]);
        Body::Entry(stored.await.unwrap().remove(0))
    };
    send(hours_on(5), Body::Online).await;
    send(hours_on(4), store(hours_on(4), "a").await).await;
    send(hours_on(3), Body::Entry(event("stored late"))).await;
    store(hours_on(3), "stored late").await;
    send(hours_on(2), Body::Offline { reason: "no reply".into() }).await;
    send(hours_on(1), store(hours_on(1), "newest").await).await;
    let ids = async |query| each(&site.json(&format!("/api/events{query}")).await["events"], "id");
    assert_eq!(ids("").await, json!(["a", "stored late", "newest"]));
    assert_eq!(ids("?limit=1").await, json!(["newest"]));
    let labels = each(&site.json("/page/events").await, "label");
    assert_eq!(labels, json!(["event", "offline", "event", "event", "online"]));
}

async fn store_outage(store: &Store, time: Timestamp, reason: &str, note: &str) {
    let row = TimelineRow {
        time,
        device: "meter".into(),
        kind: "status",
        members: json!({"online": false, "reason": reason}).to_string(),
        words: format!("offline: {reason}{note}"),
    };
    store.save(StateBatch { rows: vec![row], ..StateBatch::default() }).await.unwrap();
}

#[tokio::test]
async fn each_outage_is_listed_once_and_in_order_however_it_was_stored() {
    let meter = device("meter", &[]);
    let (bench, now) = (Bench::new(std::slice::from_ref(&meter)), Timestamp::now());
    let at = |hours| now + jiff::SignedDuration::from_hours(hours);
    let store = &bench.store.clone();
    // The clock steps back within the earlier run, and again after it.
    store_outage(store, at(9), "first", "").await;
    store_outage(store, at(8), "second", "").await;
    let site = Site::on(bench, None).await;
    let send = async |time, reason: &str| {
        let body = Body::Offline { reason: reason.into() };
        site.send(Update { time, device: meter.clone(), body }.into()).await;
    };
    let reasons = async |limit| {
        each(&site.json(&format!("/api/events?kind=all&limit={limit}")).await["events"], "reason")
    };
    send(at(0), "unstored").await;
    assert_eq!(reasons(9).await, json!(["first", "second", "unstored"]));

    let unset = crate::clock::unset_now();
    send(at(1), "late").await;
    send(unset, "corrected").await;
    store_outage(store, unset, "corrected", "").await;
    store_outage(store, at(1), "late", &format!("{FLAP_NOTE}3)")).await;
    store_outage(store, at(2), "missed", "").await;
    let all = json!(["first", "second", "unstored", "late", "corrected", "missed"]);
    assert_eq!((reasons(9).await, reasons(1).await), (all, json!(["missed"])));
}

#[tokio::test]
async fn events_still_show_when_the_store_fails() {
    let mut bench = Bench::new(&[]);
    bench.store = Store::open(&bench.folder.path().join("absent"));
    let site = Site::on(bench, None).await;
    site.publish(&device("meter", &[]), Body::Entry(event("a"))).await;
    assert_eq!(each(&site.json("/api/events").await["events"], "id"), json!(["a"]));
}

#[tokio::test]
async fn the_stream_carries_the_records_that_were_asked_for() {
    let (meter, other) = (device("a\n\ndata: b", &["voltage"]), device("other", &["voltage"]));
    let site = Site::new(&[&meter, &other]).await;
    let request = "GET /api/stream?kind=values,alarm&device=a%0A%0Adata:+b HTTP/1.0\r\n\r\n";
    let mut stream = site.connect(request).await;
    assert!(read_until(&mut stream, "retry: 2000\n\n").await.contains("text/event-stream"));
    site.publish(&meter, Body::Online).await;
    site.read(&other, &[("voltage", number("1"))]).await;
    let wanted = Update::now(&meter, values(&meter, &[("voltage", number("230.1"))]));
    site.send(wanted.clone()).await;
    let events = read_until(&mut stream, "}\n\n").await.replace(":\n\n", "");
    assert_eq!(events, format!("event: values\ndata: {}\n\n", wanted.to_json()));
}
