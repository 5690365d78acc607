//! What is published where.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::mosquitto::{Broker, stream};
use crate::support::{Device, Site, Wire, device, eventually, models};
use crate::{GATEWAY_STATUS, Plant};

fn retained(broker: &Broker) -> Vec<(String, Value)> {
    let messages = broker.subscribe().messages().into_iter().filter(|message| message.retained);
    let mut retained: Vec<_> = messages.map(|message| (message.topic, message.payload)).collect();
    retained.sort_by(|a, b| a.0.cmp(&b.0));
    retained
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn a_single_run_delivers_every_record_and_leaves_status_and_description() {
    let broker = Broker::running();
    let subscriber = broker.subscribe();
    let records = Plant::new(&broker.section()).site.once();
    subscriber.wait_for(GATEWAY_STATUS, |status| status["reason"] == "stopped");
    assert_eq!(records.value("meter", "voltage"), 230.1);
    assert_eq!(stream(&[subscriber.records()]), stream(std::slice::from_ref(&records)));

    let (topics, payloads): (Vec<_>, Vec<_>) = retained(&broker).into_iter().unzip();
    assert_eq!(topics, [GATEWAY_STATUS, "pollgate/meter/description", "pollgate/meter/status"]);
    assert_eq!(payloads[1]["points"]["voltage"]["unit"], "V");
    assert_eq!(&payloads[2], records.of("status", "meter")[0]);
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn each_gateway_keeps_its_connection_and_has_its_own_will() {
    let broker = Broker::running();
    let subscriber = broker.subscribe();
    let (plant, other) = (Plant::new(&broker.section()), Plant::new(""));
    other.configure("hall/2", &broker.section());
    let (mut killed, _running) = (plant.site.start(), other.site.start());
    for topic in [GATEWAY_STATUS, "pollgate/_gateway/hall%2F2/status"] {
        subscriber.wait_for(topic, |status| status["online"] == true);
    }
    killed.end_with(Signal::SIGKILL);
    subscriber.wait_for(GATEWAY_STATUS, |status| status["reason"] == "connection lost");
    let online: Vec<_> = retained(&broker).iter().map(|(_, r)| r["online"].clone()).collect();
    assert_eq!(online[..2], [true, false]);
    assert_eq!(broker.log().matches(" as pollgate-").count(), 2, "{}", broker.log());
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn any_name_stays_one_level_and_only_changes_are_sent() {
    let broker = Broker::running();
    let subscriber = broker.subscribe();
    let odd = device("щит/+#\\n1", "small.toml", 2) + "interval = '50ms'\n";
    let keys = "prefix = 'a/b/'\ntopic_per_point = true\nonly_changes = true\ndeadband = 1\n\
                heartbeat = '1h'";
    let plant = Plant::new(&(odd + &broker.section() + keys));
    plant.wire.mend();
    let daemon = plant.site.start();
    for raw in [2301, 2309, 2312] {
        plant.wire.device(2, |device| device.set(0, &[raw]));
        daemon.wait_for_value("щит/+#\n1", "voltage", f64::from(raw) / 10.0);
    }
    subscriber.wait_for("a/b/щит%2F%2B%23%0A1/values/voltage", |point| point["value"] == 231.2);
    assert_eq!(subscriber.records().history("щит/+#\n1", "voltage"), [230.1, 231.2]);
    assert_eq!(subscriber.records().history("meter", "count"), [0]);
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn reloads_retire_a_device_and_move_the_prefix_without_losing_a_record() {
    let broker = Broker::running();
    let subscriber = broker.subscribe();
    let plant = Plant::new(&(device("old", "small.toml", 2) + &broker.section()));
    let mut daemon = plant.site.start();
    subscriber.wait_for("pollgate/old/description", |_| true);
    plant.configure("plant", &broker.section());
    daemon.signal(Signal::SIGHUP);
    subscriber.wait_for("pollgate/old/description", Value::is_null);
    let old: Vec<_> = retained(&broker).into_iter().filter(|(t, _)| t.contains("old")).collect();
    assert_eq!((old.len(), &old[0].1["reason"]), (1, &json!("removed from the config")));

    plant.configure("plant", &(broker.section() + "prefix = 'new'"));
    daemon.signal(Signal::SIGHUP);
    subscriber.wait_for(GATEWAY_STATUS, |status| status["reason"] == "stopped");
    subscriber.wait_for("new/meter/status", |status| status["online"] == true);
    let polled = stream(&[daemon.records()]);
    eventually("every record", || {
        stream(&[subscriber.records()]).starts_with(&polled).then_some(())
    });
    daemon.stop();
    assert!(!daemon.log().contains("cannot use the MQTT queue"));
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn a_broker_that_states_a_packet_limit_gets_every_point_in_parts() {
    let mut broker = Broker::new();
    broker.start_with("allow_anonymous true\nmax_packet_size 8000");
    let subscriber = broker.subscribe();
    let point = |n| format!("{{ name = 'a_rather_long_name_{n}', address = {n} }},");
    let profile = format!("name = 'wide'\npoint = [{}]", (0..600).map(point).collect::<String>());
    let wire = Wire::tcp([(1, Device::default().with(0, &[7; 600]))]);
    let config = wire.bus("b") + &device("wide", "wide.toml", 1) + &broker.section();
    let site = Site::new(&config).with("wide.toml", &profile);
    let daemon = site.start();
    eventually("all points", || (subscriber.records().latest("wide").len() == 600).then_some(()));
    assert!(!daemon.log().contains("lost the MQTT broker"), "{}", daemon.log());
    let described = eventually("the whole description", || {
        let parts = retained(&broker);
        let count = parts.iter().find(|(t, _)| t.ends_with("description"))?.1["parts"].as_u64()?;
        let parts = parts.iter().filter(|(_, part)| part["parts"] == count);
        let sizes: Vec<_> = parts.map(|(_, p)| p["points"].as_object().unwrap().len()).collect();
        (sizes.len() as u64 == count).then(|| sizes.iter().sum::<usize>())
    });
    assert_eq!(described, 600);
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn an_event_from_before_the_broker_came_arrives_after_a_crash() {
    let mut broker = Broker::new();
    let wire = Wire::tcp([(1, models::meter())]);
    let site = Site::new(&(wire.bus("b") + &device("m", "harmonic-meter", 1) + &broker.section()));
    let mut daemon = site.start();
    daemon.wait_for_status("m", true);
    wire.device(1, |meter| meter.set(1024, &[1, 0x0102, 26, 12, 19, 8, 0, 7]));
    daemon.wait_until("the event", |records| !records.of("event", "m").is_empty());
    daemon.end_with(Signal::SIGKILL);

    broker.start();
    let subscriber = broker.subscribe();
    let _restarted = site.start();
    let event = subscriber.wait_for("pollgate/m/event", |_| true);
    assert_eq!(&event, daemon.records().of("event", "m")[0]);
}
