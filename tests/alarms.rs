//! Alarms, changes and outages in the real binary: through reloads and restarts, and into `events`.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod support;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::{Daemon, Device, Site, Wire, device, eventually};

const PROFILE: &str = "name = 'meter'
point = [
    { name = 'voltage', address = 0, scale = 0.1, unit = 'V' },
    { name = 'threshold', address = 1, unit = 'A' },
    { name = 'door_alarm', address = 2, bit = 0 },
]";
const LOW: &str =
    "alarm = [{ name = 'low', point = 'voltage', below = 207, severity = 'critical' }]\n";
const MARKED: &str = "log_changes = ['threshold']\n";

struct Plant {
    wire: Wire,
    site: Site,
}

impl Plant {
    fn new(keys: &str, registers: [u16; 3]) -> Self {
        let wire = Wire::tcp([(1, Device::default().with(0, &registers))]);
        let plant = Self { wire, site: Site::new("").with("meter.toml", PROFILE) };
        plant.configure("m", keys);
        plant
    }

    fn configure(&self, name: &str, keys: &str) {
        let device = device(name, "meter.toml", 1) + "interval = '50ms'\n";
        self.site.set_config(&(self.wire.bus("b") + &device + keys));
    }

    fn set(&self, address: u16, word: u16) {
        self.wire.device(1, |meter| meter.set(address, &[word]));
    }

    fn reload(&self, daemon: &Daemon, name: &str, keys: &str) {
        let reloads = || daemon.log().matches("reloaded: ").count();
        let before = reloads();
        self.configure(name, keys);
        daemon.signal(Signal::SIGHUP);
        eventually("the reload", || (reloads() > before).then_some(()));
        daemon.wait_for_polls(name, "voltage", 3);
    }

    fn stored(&self, kinds: &str) -> Vec<Value> {
        self.site
            .run(&format!("events --json --since 1h --kind {kinds}"))
            .expect(0, &[])
            .records()
            .0
    }
}

#[track_caller]
fn wait_for(daemon: &Daemon, kind: &str, count: usize) -> Value {
    daemon.wait_until(kind, |records| records.of(kind, "m").len() >= count);
    daemon.records().of(kind, "m")[count - 1].clone()
}

#[test]
fn an_alarm_outlives_a_reload_and_a_kill_and_is_cleared_if_it_ended_meanwhile() {
    let plant = Plant::new(LOW, [1815, 0, 0]);
    let mut daemon = plant.site.start();
    let raised = wait_for(&daemon, "alarm", 1);
    let expected = json!({
        "kind": "alarm", "time": raised["time"], "device": "m", "point": "voltage", "name": "low",
        "active": true, "value": 181.5, "severity": "critical", "condition": "below", "limit": 207,
        "unit": "V",
    });
    assert_eq!(raised, expected);
    plant.reload(&daemon, "m", &format!("{LOW}{MARKED}"));
    assert_eq!(daemon.records().of("alarm", "m").len(), 1);
    daemon.end_with(Signal::SIGKILL);

    let mut daemon = plant.site.start();
    assert_eq!(wait_for(&daemon, "alarm", 1)["since"], raised["time"]);
    daemon.stop();
    plant.set(0, 2300);
    let mut daemon = plant.site.start();
    let cleared = wait_for(&daemon, "alarm", 1);
    assert_eq!((&cleared["active"], &cleared["value"]), (&json!(false), &json!(230)));
    daemon.stop();
    assert_eq!(plant.stored("alarm"), [raised, cleared]);
    plant.site.run("events").expect(0, &["no events or writes"]);
    let words = "raised (critical): low: voltage is 181.5 V (limit: below 207 V)";
    plant.site.run("events m --kind all").expect(0, &[words]);
}

#[test]
fn an_alarm_that_ended_is_cleared_though_the_store_could_not_be_read_at_the_start() {
    let plant = Plant::new(LOW, [1815, 0, 0]);
    let mut daemon = plant.site.start();
    wait_for(&daemon, "alarm", 1);
    daemon.stop();
    plant.set(0, 2300);
    plant.set(2, 1);
    let (store, aside) = (plant.site.path("state/pollgate.db"), plant.site.path("aside.db"));
    std::fs::rename(&store, &aside).unwrap();
    // A link to itself cannot be opened, and is replaced in one step.
    std::os::unix::fs::symlink(&store, &store).unwrap();
    let daemon = plant.site.start();
    assert_eq!(wait_for(&daemon, "alarm", 1)["name"], "door_alarm");
    std::fs::rename(&aside, &store).unwrap();
    let cleared = wait_for(&daemon, "alarm", 2);
    assert_eq!((&cleared["name"], &cleared["active"]), (&json!("low"), &json!(false)));
    daemon.wait_for_polls("m", "voltage", 3);
    assert_eq!(daemon.records().of("alarm", "m").len(), 2);
}

#[test]
fn muting_an_alarm_or_removing_its_device_clears_it() {
    let plant = Plant::new(LOW, [1815, 0, 1]);
    let daemon = plant.site.start();
    wait_for(&daemon, "alarm", 2);
    plant.reload(&daemon, "m", &LOW.replace("}]", "}, { point = 'door_alarm', mute = true }]"));
    plant.reload(&daemon, "other", "");
    for (count, name) in [(3, "door_alarm"), (4, "low")] {
        let cleared = wait_for(&daemon, "alarm", count);
        assert_eq!((&cleared["name"], &cleared["active"]), (&json!(name), &json!(false)));
    }
}

#[test]
fn the_log_clears_a_flapping_alarm_whose_device_is_removed() {
    let plant = Plant::new(LOW, [2300, 0, 0]);
    let daemon = plant.site.start();
    for count in 1..=7 {
        plant.set(0, if count % 2 == 1 { 1815 } else { 2300 });
        wait_for(&daemon, "alarm", count);
    }
    plant.reload(&daemon, "other", "");
    daemon.wait_for_log("m: alarm cleared: low: voltage is no longer watched");
}

#[test]
fn a_setting_changed_while_the_gateway_was_down_is_on_record_but_a_new_scale_is_not() {
    let plant = Plant::new(MARKED, [2300, 100, 0]);
    let mut daemon = plant.site.start();
    daemon.wait_for_value("m", "threshold", 100);
    plant.set(1, 120);
    wait_for(&daemon, "change", 1);
    daemon.stop();
    plant.set(1, 90);
    let mut daemon = plant.site.start();
    daemon.wait_for_log("m: threshold: 120 A → 90 A");
    plant.reload(&daemon, "m", &format!("{MARKED}override.threshold.scale = 10\n"));
    daemon.wait_for_value("m", "threshold", 900);
    daemon.stop();
    let changes = plant.stored("change");
    let steps: Vec<_> =
        changes.iter().map(|change| json!([change["old"], change["new"]])).collect();
    assert_eq!(steps, [json!([100, 120]), json!([120, 90])]);
}

#[test]
fn an_outage_is_stored_once_though_the_gateway_restarts_in_it() {
    let mut plant = Plant::new("", [2300, 0, 0]);
    let mut daemon = plant.site.start();
    daemon.wait_for_status("m", true);
    plant.wire.unplug();
    daemon.wait_for_status("m", false);
    daemon.stop();
    let mut daemon = plant.site.start();
    daemon.wait_for_status("m", false);
    plant.wire.plug();
    daemon.wait_for_status("m", true);
    daemon.stop();
    let online: Vec<_> = plant.stored("outage").iter().map(|row| row["online"].clone()).collect();
    assert_eq!(online, [false, true]);
}

#[test]
fn a_released_store_gains_alarms_and_keeps_its_entries_and_format() {
    let plant = Plant::new(LOW, [1815, 0, 0]);
    std::fs::create_dir(plant.site.path("state")).unwrap();
    let store = rusqlite::Connection::open(plant.site.path("state/pollgate.db")).unwrap();
    store.execute_batch(include_str!("stored/format-1.sql")).unwrap();
    plant.site.run("events --kind all").expect(0, &["source input_2"]);
    assert_eq!(plant.site.once().of("alarm", "m").len(), 1);
    plant.site.run("events --kind all").expect(0, &["source input_2", "raised (critical)"]);
    assert_eq!(store.query_row("PRAGMA user_version", [], |row| row.get(0)), Ok(1));
}
