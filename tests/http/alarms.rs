//! Alarms, changes and outages in the API, across a restart.

use serde_json::{Value as Json, json};

use crate::gateway::{Gateway, SAG_ALARM, small_meter};
use crate::support::eventually;

fn each(list: &Json, member: &str) -> Json {
    list.as_array().unwrap().iter().map(|item| item[member].clone()).collect()
}

#[test]
fn an_alarm_and_its_past_outlive_a_restart_while_the_device_is_silent() {
    let (wire, buses) = small_meter();
    let mut gateway = Gateway::polling(&(buses + "log_changes = ['voltage']\n" + SAG_ALARM));
    eventually("a reading", || gateway.get("/metrics").contains("} 230.1").then_some(()));
    wire.device(1, |meter| meter.set(0, &[1815]));
    let past = |gateway: &Gateway| gateway.json("/api/events?kind=alarm,change")["events"].take();
    let before = eventually("both records", || Some(past(&gateway)).filter(|p| p[1].is_object()));
    let since = gateway.json("/api/alarms")["alarms"][0]["since"].take();
    gateway.daemon.stop();

    wire.device(1, |meter| meter.online = false);
    let gateway = Gateway::start(gateway.site);
    eventually("the outage", || gateway.get("/page/events").contains("offline").then_some(()));
    assert_eq!(each(&gateway.json("/api/alarms")["alarms"], "since"), json!([since]));
    assert!(gateway.get("/metrics").contains(r#"name="sag",severity="critical"} 1"#));
    assert_eq!(each(&past(&gateway), "kind"), each(&before, "kind"));
    assert_eq!(gateway.json("/api/events")["events"], json!([]));
    assert_eq!(gateway.json("/api/events?kind=all&since=2099-01-01")["events"], json!([]));

    let shown = gateway.json("/page/events");
    let words = |label| {
        let events = shown.as_array().unwrap().iter().filter(|event| event["label"] == label);
        events.map(|event| event["words"].as_str().unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(words("critical"), ["sag: voltage is 181.5 V (limit: below 207 V)"]);
    assert_eq!(words("change"), ["voltage: 230.1 V → 181.5 V"]);
    assert_eq!(words("offline").len(), 1);
}
