//! Brokers that deny topics, or lack a feature.

use std::fs;

use nix::sys::signal::Signal;

use crate::mosquitto::{Broker, stream};
use crate::support::eventually;
use crate::{GATEWAY_STATUS, Plant};

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn a_backlog_under_a_denied_prefix_is_named_and_kept_until_the_prefix_is_right() {
    let mut broker = Broker::new();
    let plant = Plant::new("");
    let section = broker.section();
    let set_prefix = |prefix| plant.configure("plant", &format!("{section}prefix = '{prefix}'"));
    set_prefix("plnat");
    let daemon = plant.site.start();
    daemon.wait_for_polls("meter", "voltage", 10);
    plant.make_a_write_record();
    fs::write(broker.folder().join("acl"), "topic plant/#\n").unwrap();
    broker.start_with("allow_anonymous true\nacl_file acl");
    let subscriber = broker.subscribe();
    daemon.wait_for_log("plnat/meter/values is denied: not authorized");
    daemon.wait_for_log("plnat/meter/write is denied");

    set_prefix("plant");
    daemon.signal(Signal::SIGHUP);
    let polled = stream(&[daemon.records()]);
    eventually("all that was denied", || {
        let heard = subscriber.records().0;
        polled.iter().all(|record| heard.contains(record)).then_some(())
    });
    eventually("the status to be retained", || {
        let mut messages = broker.subscribe().messages().into_iter();
        messages.find(|m| m.retained && m.topic == "plant/meter/status")
    });
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn a_broker_without_retain_or_qos_1_works_in_both_versions_and_the_log_says_so_once() {
    let (no_retain, no_qos) = ("does not retain", "takes only QoS 0");
    for version in ["auto", "3.1.1"] {
        for (options, expected) in [
            ("retain_available false", [1, 0]),
            ("max_qos 0", [0, 1]),
            ("retain_available false\nmax_qos 0", [1, 1]),
        ] {
            let mut broker = Broker::new();
            broker.start_with(&format!("allow_anonymous true\n{options}"));
            let subscriber = broker.subscribe().at_qos(1 - expected[1]);
            let plant = Plant::new(&format!("{}version = '{version}'", broker.section()));
            let mut daemon = plant.site.start();
            subscriber.wait_for("pollgate/meter/values", |_| true);
            let polled = daemon.stop();
            subscriber.wait_for(GATEWAY_STATUS, |status| status["reason"] == "stopped");
            assert_eq!(stream(&[subscriber.records()]), stream(&[polled]));
            let log = daemon.log();
            assert_eq!([no_retain, no_qos].map(|s| log.matches(s).count()), expected, "{log}");
        }
    }
}

#[test]
#[ignore = "needs mosquitto: run tests/run.sh"]
fn a_missing_password_file_is_waited_for_while_polling_goes_on() {
    let broker = Broker::running();
    let subscriber = broker.subscribe();
    let plant = Plant::new(&(broker.section() + "username = 'u'\npassword_file = 'late'"));
    plant.site.run("check").expect(2, &["cannot read"]);
    let daemon = plant.site.start();
    daemon.wait_for_log("cannot read");
    daemon.wait_for_polls("meter", "voltage", 3);
    plant.site.write("late", "hunter2");
    let polled = daemon.records();
    subscriber.wait_for("pollgate/meter/values", |r| r == polled.of("values", "meter")[0]);
}
