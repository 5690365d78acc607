use serde_json::json;

use super::metrics::samples;
use super::*;
use crate::model::{Alarm, AlarmKey, Fault, Limit, PointId, PointLimit, Severity};

const SINCE: &str = "2026-12-18T03:00:00.000Z";

/// With the limit alarm `low` on its first two points.
fn meter(points: &[&str]) -> Arc<Device> {
    let low = |point| PointLimit {
        point: PointId(point),
        name: "low".into(),
        limit: Limit::Below(Value::exact(207)),
        severity: Severity::Critical,
    };
    let plain = Arc::into_inner(device("m", points)).unwrap();
    Arc::new(Device { limits: [low(0), low(1)].into(), ..plain })
}

fn sag(point: &str) -> Alarm {
    Alarm {
        key: AlarmKey { point: point.into(), name: "low".into() },
        severity: Severity::Critical,
        value: number("181.5").ok(),
        limit: Some(Limit::Below(Value::exact(207))),
        unit: "V".into(),
        ..Alarm::of_point(point, true, SINCE.parse().unwrap())
    }
}

async fn alarm_samples(site: &Site) -> Vec<String> {
    samples(site).await.into_iter().filter(|sample| sample.starts_with("alarm{")).collect()
}

#[tokio::test]
async fn an_alarm_is_listed_with_its_cause_even_before_its_point_is_read() {
    let meter = meter(&["voltage_l1", "voltage_l2", "fire_alarm"]);
    let site = Site::new(&[&meter]).await;
    meter.health.lock().note_alarm(sag("voltage_l1"));
    let expected = json!([{
        "device": "m", "point": "voltage_l1", "name": "low", "description": "", "since": SINCE,
        "quality": "stale", "severity": "critical",
        "value": 181.5, "unit": "V", "condition": "below", "limit": 207,
    }]);
    assert_eq!(site.json("/api/alarms").await["alarms"], expected);

    meter.health.lock().note_alarm(Alarm::of_point("fire_alarm", true, Timestamp::now()));
    site.read(&meter, &[("voltage_l1", number("190")), ("fire_alarm", Err(Fault::Ignored))]).await;
    assert_eq!(each(&site.json("/api/alarms").await["alarms"], "quality"), json!(["bad", "good"]));
    let screen = site.json("/page/view?of=m&point=voltage_l1").await;
    assert_eq!(screen["alarms"][0]["words"], "Raised at 181.5 V (limit: below 207 V)");
    assert_eq!(screen["devices"][0]["alarm_names"], json!(["low on voltage_l1", "fire_alarm"]));
    assert_eq!(each(&screen["opened"]["limits"], "level"), json!([207.0]));

    meter.health.lock().note_alarm(Alarm { active: false, ..sag("voltage_l1") });
    assert_eq!(each(&site.json("/api/alarms").await["alarms"], "name"), json!(["fire_alarm"]));
}

#[tokio::test]
async fn only_standing_alarms_stay_in_the_metrics_while_a_device_is_offline() {
    let meter = meter(&["voltage", "name.2.voltage", "fire_alarm", "muted_alarm"]);
    let site = Site::new(&[&meter]).await;
    let set = Ok(Value::Bool(true));
    site.read(&meter, &[("voltage", number("181.5")), ("name.2.voltage", number("230"))]).await;
    site.read(&meter, &[("fire_alarm", set.clone()), ("muted_alarm", set)]).await;
    meter.health.lock().note_alarm(sag("voltage"));
    meter.health.lock().note_alarm(Alarm::of_point("fire_alarm", true, Timestamp::now()));
    let expected = [
        r#"alarm{device="m",point="fire_alarm"} 1"#,
        r#"alarm{device="m",point="muted_alarm"} 0"#,
        r#"alarm{device="m",point="voltage",name="low",severity="critical"} 1"#,
        r#"alarm{device="m",point="name.voltage",index_name="2",name="low",severity="critical"} 0"#,
    ];
    assert_eq!(alarm_samples(&site).await, expected);
    meter.health.lock().online = Some(false);
    assert_eq!(alarm_samples(&site).await, [expected[0], expected[2]]);
}
