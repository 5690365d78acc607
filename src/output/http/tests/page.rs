use serde_json::json;

use super::*;
use crate::model::Fault;

#[tokio::test]
async fn a_view_of_thirty_thousand_points_is_one_screenful() {
    let names: Vec<_> = (1..=30_000).map(|cell| format!("cell.{cell}.voltage")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let host = device("host", &names);
    let site = Site::new(&[&host]).await;
    site.read(&host, &names.iter().map(|name| (*name, number("2.25"))).collect::<Vec<_>>()).await;
    assert!(site.get("/page/view").await.1.len() < 10_000);
    let last = site.json("/page/view?page=18446744073709551615").await["values"].take();
    assert_eq!((&last["page"], &last["rows"][24]["point"]), (&json!(1199), &json!(names[29_999])));
    assert_eq!(site.json("/api/devices/host").await["values"].as_object().unwrap().len(), 30_000);
}

#[tokio::test]
async fn a_search_needs_every_word_in_any_letter_case() {
    let names = ["voltage_l1", "voltage_l2", "Ток"];
    let (meter, other) = (device("meter", &names), device("other", &names));
    let site = Site::new(&[&meter, &other]).await;
    site.read(&meter, &names.map(|name| (name, number("1")))).await;
    site.read_long_ago(&other, &[("voltage_l2", number("1"))]).await;
    let found = async |query, member| {
        each(&site.json(&format!("/page/view?{query}")).await["values"]["rows"], member)
    };
    assert_eq!(found("search=L2+volt", "device").await, json!(["meter", "other"]));
    assert_eq!(found("search=L2&device=other", "device").await, json!(["other"]));
    assert_eq!(found("search=stale", "device").await, json!(["other"]));
    assert_eq!(found("search=%D1%82%D0%9E%D0%9A", "point").await, json!(["Ток"]));
}

#[tokio::test]
async fn harmonics_become_a_spectrum_and_a_stale_list_is_still_a_waveform() {
    let meter = device("meter", &["harmonic_l1.11", "harmonic_l1.3", "step.1", "wave"]);
    let site = Site::new(&[&meter]).await;
    let harmonics = [("harmonic_l1.11", number("1.7")), ("harmonic_l1.3", Err(Fault::NoReading))];
    site.read(&meter, &harmonics).await;
    site.read(&meter, &[("step.1", number("1"))]).await;
    let samples = Value::List([Value::exact(-3), Value::exact(4)].into());
    site.read_long_ago(&meter, &[("wave", Ok(samples))]).await;
    let charts = site.json("/page/view").await["values"]["charts"]["shown"].take();
    assert_eq!(each(&charts, "stale"), json!([false, true]));
    assert_eq!(
        charts[0]["bars"],
        json!([{"order": 3, "value": null}, {"order": 11, "value": "1.7"}])
    );
    assert_eq!(charts[1]["samples"], json!([-3.0, 4.0]));
}

#[tokio::test]
async fn measurements_are_listed_first() {
    let meter = device("meter", &["relay", "power_factor"]);
    let site = Site::new(&[&meter]).await;
    site.read(&meter, &[("relay", Ok(Value::Bool(true))), ("power_factor", number("1"))]).await;
    let rows = site.json("/page/view").await["values"]["rows"].take();
    assert_eq!(each(&rows, "point"), json!(["power_factor", "relay"]));
}
