//! What is reported when a write or its reply goes astray.

use super::*;

fn caps() -> Rig {
    Rig::new("reactive-compensator", models::compensator(), "writable = ['overvoltage_limit']")
}
const WRITE: &str = "write d overvoltage_limit 245.5 --yes";

#[test]
fn a_write_through_the_daemon_is_a_record_a_log_line_and_a_new_value() {
    let rig = caps();
    let daemon = rig.site.start();
    daemon.wait_for_value("d", "overvoltage_limit", 250);
    let mut record = rig.site.run(&format!("{WRITE} --json")).expect(0, &[]).json();
    let user = nix::unistd::User::from_uid(nix::unistd::getuid()).unwrap().unwrap().name;
    daemon.wait_for_log(&format!(
        "d: write of overvoltage_limit from 250 V to 245.5 V by {user}: confirmed"
    ));
    daemon.wait_for_value("d", "overvoltage_limit", 245.5);
    daemon.wait_until("its record", |records| records.of("write", "d") == [&record]);
    assert_eq!(rig.stored(), [record.clone()]);
    record.as_object_mut().unwrap().remove("time");
    let expected = json!({"kind": "write", "device": "d", "target": "overvoltage_limit", "user": user, "outcome": "confirmed", "old": 250, "new": 245.5});
    assert_eq!(record, expected);
}

#[test]
fn a_lost_acknowledgement_is_settled_by_reading_back() {
    let rig = caps();
    rig.lose_reply_to(72);
    rig.site.run(WRITE).expect(0, &["confirmed"]);
    assert_eq!(rig.writes().len(), 1);
}

#[test]
fn a_write_that_is_acknowledged_and_not_taken_has_failed() {
    let rig = caps();
    rig.wire.device(1, |caps| caps.write_rule = |_, _, _, _| Ok(false));
    rig.site.run(WRITE).expect(1, &["failed", "reads back as 250"]);
    assert_eq!(rig.writes().len(), 1);
}

#[test]
fn a_devices_refusal_is_passed_on() {
    let rig = caps();
    rig.wire.device(1, |caps| caps.write_rule = |_, _, _, _| Err(3));
    rig.site.run(WRITE).expect(1, &["refused", "illegal value"]);
}

#[test]
fn a_device_that_falls_silent_leaves_the_outcome_unknown() {
    let rig = caps();
    rig.wire.device(1, |caps| {
        caps.write_rule = |device, _, _, _| Ok(std::mem::take(&mut device.online))
    });
    rig.site.run(WRITE).expect(1, &["unknown"]);
    assert_eq!(rig.writes().len(), 1);
}

#[test]
fn an_echo_is_not_taken_for_an_acknowledgement() {
    let rig = Rig::breaker("writable = ['key_*']");
    rig.wire.fault(|exchange| vec![Act::Send(exchange.request), Act::Send(exchange.reply)]);
    rig.confirmed("command d key_up");
    rig.wire.fault(|exchange| {
        vec![
            Act::Send(exchange.request),
            Act::Send(if exchange.function == 6 { vec![] } else { exchange.reply }),
        ]
    });
    rig.site.run("command d key_enter --yes").expect(1, &["unknown", "not acknowledged"]);
    assert_eq!(rig.writes(), [(6, 0x50, 2), (6, 0x50, 4)]);
}

#[test]
fn a_write_cut_short_by_a_crash_is_on_record_and_is_not_replayed() {
    let wire = Wire::tcp([(1, models::compensator())]);
    let site = Site::new(
        &(wire.bus("b")
            + "timeout = '30s'\n"
            + &device("d", "reactive-compensator", 1)
            + "writable = ['*']\ninterval = '50ms'"),
    );
    wire.fault(
        |exchange| {
            if exchange.function == 6 { vec![] } else { vec![Act::Send(exchange.reply)] }
        },
    );
    let mut daemon = site.start();
    daemon.wait_for_status("d", true);
    std::thread::scope(|scope| {
        scope.spawn(|| site.run(WRITE).expect(1, &["outcome is unknown"]));
        eventually("the write", || wire.device(1, |caps| caps.writes.first().copied()));
        daemon.end_with(Signal::SIGKILL);
    });
    let mut daemon = site.start();
    daemon.wait_for_polls("d", "frequency", 5);
    let records = daemon.stop();
    let record = records.of("write", "d")[0];
    assert_eq!(
        [&record["outcome"], &record["old"], &record["new"]],
        [&json!("unknown"), &json!(250), &json!(245.5)]
    );
    assert_eq!(wire.device(1, |caps| caps.writes.len()), 1);
}

#[test]
fn a_write_that_may_still_be_on_its_way_is_never_failed() {
    let lines = ["write d limit 7 --yes", "command d limit_and_wait --yes"];
    let rig = |link| Rig::custom(link, "writable = ['*']\nconfirm_within = '300ms'");
    let on_its_way = [": unknown: ", "may still be on its way"];
    for line in lines {
        let lost = |link| {
            let rig = rig(link);
            rig.wire.device(1, |unit| unit.write_rule = |_, _, _, _| Ok(false));
            rig.lose_reply_to(0);
            rig.site.run(line)
        };
        lost(Wire::tcp).expect(1, &on_its_way);
        lost(Wire::rtu_over_tcp).expect(1, &on_its_way);
        // Nothing on a serial line holds a request back.
        lost(Wire::serial).expect(1, &[": failed: ", "not acknowledged"]);

        for (link, code) in [(Wire::serial as fn(_) -> _, 5), (Wire::serial, 11), (Wire::tcp, 10)] {
            let rig = rig(link);
            rig.wire.device(1, |unit| {
                unit.memory = Some(code);
                unit.write_rule = |unit, _, _, _| Err(unit.memory.unwrap() as u8);
            });
            rig.site.run(line).expect(1, &on_its_way);
        }
    }
}

#[test]
fn a_value_that_shows_late_may_still_apply_and_the_wait_can_be_set() {
    let slow = |keys| {
        let rig = Rig::custom(Wire::tcp, keys);
        rig.wire.device(1, |unit| unit.write_rule = |_, _, _, _| Ok(false));
        rig
    };
    let words = ["failed", "reads back as 0 after 2 s", "may still apply", "confirm_within"];
    slow("writable = ['*']").site.run("write d limit 7 --yes").expect(1, &words);

    let rig = slow("writable = ['*']\nconfirm_within = '30s'");
    std::thread::scope(|scope| {
        scope.spawn(|| rig.confirmed("write d limit 7"));
        eventually("the write", || rig.wire.device(1, |unit| unit.writes.first().copied()));
        std::thread::sleep(std::time::Duration::from_secs(4));
        rig.wire.device(1, |unit| unit.set(0, &[7]));
    });
}
