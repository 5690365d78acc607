use std::collections::BTreeSet;
use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::model::{ErrorKind, Fault};

/// The samples of a scrape, without what they all share.
pub(super) async fn samples(site: &Site) -> Vec<String> {
    let (_, text) = site.get("/metrics").await;
    let samples = text.lines().filter_map(|line| line.strip_prefix("pollgate_"));
    samples.map(|sample| sample.replacen("gateway=\"plant\",", "", 1)).collect()
}

#[tokio::test]
async fn only_good_values_are_exported_with_their_repeats_as_labels() {
    let readings = [
        ("ups.2.voltage", number("230.1")),
        ("energy", Ok(Value::exact(u64::MAX))),
        ("step.3", Ok(Value::Bool(false))),
        ("fire_alarm", Ok(Value::Bool(false))),
        ("voltage_limit", Ok(Value::text("off"))),
        ("address", Ok(Value::text("10.0.0.1"))),
        ("clock", Ok(Value::text("2026-12-19T08:00:07"))),
        ("waveform", Ok(Value::List([Value::exact(1)].into()))),
        ("bad", Err(Fault::NoReading)),
        ("stale", number("1")),
    ];
    let meter = device("m", &readings.each_ref().map(|(name, _)| *name));
    let site = Site::new(&[&meter]).await;
    site.read(&meter, &readings).await;
    site.read_long_ago(&meter, &[("stale", number("1"))]).await;
    let mut samples = samples(&site).await;
    samples.retain(|sample| sample.contains("point="));
    let expected = [
        r#"value{device="m",point="ups.voltage",ups="2",unit="V"} 230.1"#,
        r#"value{device="m",point="energy"} 18446744073709551615"#,
        r#"value{device="m",point="step",step="3"} 0"#,
        r#"alarm{device="m",point="fire_alarm"} 0"#,
        r#"text{device="m",point="voltage_limit",text="off"} 1"#,
        r#"text{device="m",point="address",text="10.0.0.1"} 1"#,
    ];
    assert_eq!(samples, expected);
}

#[tokio::test]
async fn the_gateways_health_is_exported() {
    let meter = device("m", &[]);
    let site = Site::new(&[&meter]).await;
    site.bench.roster.borrow()[0].health.lock().load = 0.25;
    site.bench.outputs.of(OutputKind::recording("mqtt")).queued.store(12, Relaxed);
    {
        let mut health = meter.health.lock();
        (health.online, health.missed_polls) = (Some(false), 4);
        health.response_time = Some(Duration::from_millis(35));
        health.errors[ErrorKind::Checksum as usize] = 3;
    }
    let samples = samples(&site).await;
    for expected in [
        r#"bus_load_ratio{bus="panel"} 0.25"#,
        r#"device_online{device="m"} 0"#,
        r#"device_response_time_seconds{device="m"} 0.035"#,
        r#"device_errors_total{device="m",kind="checksum"} 3"#,
        r#"device_missed_polls_total{device="m"} 4"#,
        r#"output_queued_records{output="mqtt"} 12"#,
    ] {
        assert!(samples.iter().any(|sample| sample == expected), "{expected} in {samples:#?}");
    }
}

#[tokio::test]
#[ignore = "needs promtool: run tests/run.sh"]
async fn any_names_give_distinct_series_that_promtool_accepts() {
    let names = [
        "напряжение.1",
        "напряжения.1",
        "电压",
        "电流",
        "a\"b\\\n\r{c}",
        "a-b",
        "a_b",
        "a.b",
        "camelCase.1",
        "energy_total",
        "run_minutes",
        "le.1",
        "quantile.2",
        "device.1",
        "a.1.a",
        "a.a.1",
        "__name__.1",
        "7",
        "x_alarm",
        "gauge_count",
    ];
    let devices = [device("щит \"1\"\n\\", &names), device("<script>", &names)];
    let site = Site::new(&devices.each_ref()).await;
    site.read(&devices[0], &names.map(|name| (name, number("-0.5")))).await;
    site.read(&devices[1], &names.map(|name| (name, Ok(Value::text(name))))).await;
    let samples = samples(&site).await;
    let series: BTreeSet<_> = samples.iter().map(|line| line.rsplit_once(' ').unwrap().0).collect();
    assert_eq!(series.iter().filter(|line| line.contains("point=")).count(), 2 * names.len());

    let (_, text) = site.get("/metrics").await;
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut promtool = promtool.spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
    let verdict = promtool.wait_with_output().unwrap();
    assert_eq!(String::from_utf8_lossy(&verdict.stderr), "");
    assert!(verdict.status.success());
}
