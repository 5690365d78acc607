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
    let last = site.json(&format!("/page/view?page={}", usize::MAX)).await["values"].take();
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

#[tokio::test]
async fn a_card_shows_the_values_that_the_profile_names_or_else_one_of_each_unit() {
    let card = async |points: &[(&str, &str, Option<u8>)]| {
        let info = |&(name, unit, headline): &(&str, &str, _)| {
            let group = if name == "ratio" { "settings" } else { "live" }.into();
            let about = About { unit: unit.into(), group, headline, ..About::default() };
            PointInfo::new(name, about.into())
        };
        let catalog = Catalog::new(points.iter().map(info).collect()).into();
        let meter = Arc::new(Device { catalog, ..Device::named("meter") });
        let site = Site::new(&[&meter]).await;
        let readings: Vec<_> = points.iter().map(|(name, ..)| (*name, number("1"))).collect();
        site.read(&meter, &readings).await;
        each(&site.json("/page/view").await["devices"][0]["headlines"], "point")
    };
    let named = [("u", "V", Some(1)), ("i", "A", None), ("p", "W", Some(0))];
    assert_eq!(card(&named).await, json!(["p", "u"]));
    let unnamed = [("ratio", "%"), ("u1", "V"), ("u2", "V"), ("u3", "V"), ("i", "A"), ("p", "W")];
    let unnamed = unnamed.map(|(name, unit)| (name, unit, None));
    assert_eq!(card(&unnamed).await, json!(["u1", "i", "p", "u2"]));
}

#[tokio::test]
async fn the_tree_unfolds_the_chosen_block_and_marks_what_is_lost() {
    let names =
        ["pue", "ups.1.load", "ups.1.cell.1.u", "ups.10.load", "ups.10.cell.1.u", "pdu.1.i"];
    let host = device("host", &names);
    let site = Site::new(&[&host]).await;
    let lost = || Err(Fault::Invalid("out of reach".into()));
    let reading = |name: &str| if name.starts_with("ups.10.") { lost() } else { number("1") };
    site.read(&host, &names.map(|name| (name, reading(name)))).await;

    let screen = site.json("/page/view?device=host&block=ups.1").await;
    assert_eq!(screen["devices"][0]["lost"], json!(["ups.10"]));
    assert_eq!(each(&screen["values"]["rows"], "point"), json!(["ups.1.load", "ups.1.cell.1.u"]));
    let expected = json!([
        {"name": "ups", "points": 4, "alarms": 0, "lost": 1, "branches": [
            {"name": "1", "points": 2, "alarms": 0, "lost": 0, "branches": [
                {"name": "cell", "points": 1, "alarms": 0, "lost": 0},
            ]},
            {"name": "10", "points": 2, "alarms": 0, "lost": 1},
        ]},
        {"name": "pdu", "points": 1, "alarms": 0, "lost": 0},
    ]);
    assert_eq!(screen["tree"]["blocks"], expected);
    let own = site.json("/page/view?device=host&group=live").await;
    assert_eq!(each(&own["values"]["rows"], "point"), json!(["pue"]));
}
