//! What stops a write before it leaves.

use super::*;

#[test]
fn nothing_is_writable_until_it_is_listed() {
    Rig::new("kr-102", models::kr102(), "").refused(
        "write d mode remote",
        2,
        "not in the device's `writable` list",
    );
    let rig = Rig::breaker("writable = ['open']");
    rig.refused("command d close", 2, "`writable` list");
    rig.refused("write d voltage_l1 1", 2, "not writable");
    rig.refused("write d operate_order open", 2, "not writable");
    rig.refused("command d key_upp", 2, "did you mean `key_up`?");
    for line in ["command d opne", "command d trip", "write d unit_adress 5"] {
        let output = rig.site.run(&format!("{line} --yes")).expect(2, &["refused"]);
        assert!(!output.stderr.contains("did you mean"), "{}", output.stderr);
    }
    rig.refused("command d trip", 2, "its commands are open, close, ");
    assert_eq!(
        rig.stored().iter().map(|record| record["outcome"].as_str().unwrap()).collect::<Vec<_>>(),
        ["refused"; 8]
    );
}

#[test]
fn a_pattern_reaches_nothing_dangerous() {
    let cases = [
        (
            "breaker-2h",
            models::breaker(),
            "command d open,command d close,command d clear_trip,command d clear_operations,command d clear_contact_wear,write d protocol profibus,write d unit_address 9,write d baud_rate 19200,write d voltage_calibration_l1 1",
        ),
        (
            "harmonic-meter",
            models::meter(),
            "command d clear_energy,command d clear_demand,command d clear_events,write d active_energy_import 1,write d frame_format 8E1",
        ),
        (
            "ontek-grid",
            models::ontek(&[]),
            "command d apply_network,write d ip_address 10.0.0.1,write d ip_mode dhcp",
        ),
        ("kr-102", models::kr102(), "write d unit_address 9,write d baud_rate 9600"),
        (
            "reactive-compensator",
            models::compensator(),
            "write d unit_address 9,write d baud_rate 4800",
        ),
    ];
    for (profile, model, lines) in cases {
        let rig = Rig::new(profile, model, "writable = ['*']");
        lines.split(',').for_each(|line| rig.refused(line, 2, "must be named exactly"));
    }
}

#[test]
fn values_out_of_range_or_between_steps_are_refused() {
    let keys = "writable = ['*', 'baud_rate']\noverride.undervoltage_limit.range = [170, 190]\noverride.mode.allow = ['auto']";
    let rig = Rig::new("reactive-compensator", models::compensator(), keys);
    rig.refused("write d overvoltage_limit 260.1", 2, "220 to 260 V");
    rig.refused("write d overvoltage_limit 250.05", 2, "cannot hold 250.05 exactly");
    rig.refused("write d overvoltage_limit 250,1", 2, "comma");
    rig.refused("write d undervoltage_limit 160", 2, "170 to 190");
    rig.refused("write d switch_off_power_factor -0.5", 2, "out of range");
    rig.refused("write d baud_rate 9601", 2, "out of range");
    rig.refused("write d mode remote", 2, "allows auto");
    rig.refused("write d mode 3", 2, "not one of auto, manual, remote");
    rig.confirmed("write d switch_off_power_factor -0.95");
    assert_eq!(rig.writes(), [(6, 62, 0xFC4A)]);
}

#[test]
fn where_the_manual_has_no_range_the_user_must_give_one() {
    let host = || models::ontek(&[3101]);
    Rig::new("ontek-grid", host(), "writable = ['aircon.*']").refused(
        "write d aircon.1.cooling_setpoint 22",
        2,
        "gives no range",
    );
    let rig = Rig::new(
        "ontek-grid",
        host(),
        "writable = ['aircon.*']\noverride.'aircon.*.cooling_setpoint'.range = [18, 27]",
    );
    rig.refused("write d aircon.1.cooling_setpoint 17.9", 2, "18 to 27");
    rig.refused("write d aircon.2.cooling_setpoint 22", 1, "slot is empty");
    rig.confirmed("write d aircon.1.cooling_setpoint 22.5");
    rig.confirmed("write d aircon.1.switched_on off");
    assert_eq!(rig.writes(), [(6, 3105, 225), (5, 3122, 1)]);
    rig.wire.device(1, |host| host.set_coils(3102, &[0]));
    rig.refused("write d aircon.1.switched_on on", 1, "cannot reach");
}

#[test]
fn preconditions_are_checked_on_fresh_readings() {
    let rig = Rig::new(
        "reactive-compensator",
        models::compensator().with(2, &[0b101]).with(59, &[3]),
        "writable = ['step']",
    );
    let daemon = rig.site.start();
    daemon.wait_for_value("d", "mode", "remote");
    rig.confirmed("write d step.2 on");
    assert_eq!(rig.writes(), [(6, 2, 0b111)]);
    rig.wire.device(1, |caps| caps.set(59, &[1]));
    rig.refused("write d step.2 off", 1, "mode is auto");

    let rig = Rig::new("kr-102", models::kr102(), "writable = ['*']");
    rig.refused("write d step.1 on", 1, "mode is auto");
    ["mode REMOTE", "step.18 true", "slave.3.step.24 1"]
        .iter()
        .for_each(|change| rig.confirmed(&format!("write d {change}")));
    assert_eq!(rig.writes(), [(6, 0, 2), (5, 17, 1), (5, 119, 1)]);

    let rig = Rig::breaker("writable = ['open']");
    rig.wire.device(1, |breaker| breaker.set(0x21, &[BREAKER_CLOSED]));
    rig.refused("command d open", 1, "key is not at remote");
}

#[test]
fn unit_0_is_written_only_when_it_is_alone() {
    let wire = Wire::serial([(0, models::breaker())]);
    let alone = wire.bus("b") + &device("d", "breaker-2h", 0) + "writable = ['open']\n";
    Site::new(&(alone.clone() + &device("other", "kr-102", 1)))
        .run("command d open --yes")
        .expect(2, &["broadcast"]);
    assert!(wire.device(0, |breaker| breaker.writes.is_empty()));
    Site::new(&alone).run("command d open --yes").expect(0, &["confirmed"]);
}

#[test]
fn it_asks_first() {
    let rig = Rig::breaker("writable = ['open']");
    rig.site.run("command d open").expect(2, &["nothing was written"]);
    for (answer, writes) in [("no\n", 0), ("y\n", 2)] {
        let mut child = rig
            .site
            .command(&["command", "d", "open"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(answer.as_bytes()).unwrap();
        assert_eq!((child.wait().unwrap().success(), rig.writes().len()), (writes > 0, writes));
    }
}

#[test]
fn a_dry_run_shows_the_manuals_frames_and_sends_none() {
    let wire = Wire::serial([(3, models::breaker())]);
    let keys = "writable = ['long_delay_current', 'open']\noverride.long_delay_current.range = [800, 2000]";
    let site = Site::new(&(wire.bus("b") + &device("d", "breaker-2h", 3) + keys));
    site.run("write d long_delay_current 1805 --dry-run")
        .expect(0, &["03 06 00 2C 07 0D 8A 14", "from 2000 A to 1805 A"]);
    site.run("command d open --dry-run").expect(0, &["03 06 00 4F FF 00", "03 06 00 4E FF 00"]);
    site.run("write d long_delay_current off --dry-run").expect(2, &["800 to 2000"]);
    assert!(wire.device(3, |breaker| breaker.write_requests().is_empty()));
}

#[test]
fn a_write_is_not_kept_for_a_device_that_is_offline() {
    let rig = Rig::new(
        "kr-102",
        Device { online: false, ..models::kr102() },
        "writable = ['mode']\ninterval = '100ms'",
    );
    let daemon = rig.site.start();
    daemon.wait_for_status("d", false);
    rig.refused("write d mode remote", 1, "offline");
    rig.wire.device(1, |kr| kr.online = true);
    daemon.wait_for_polls("d", "frequency", 5);
    assert_eq!(rig.writes(), []);
}

#[test]
fn without_a_store_polling_goes_on_and_writes_are_refused() {
    let rig = Rig::new("kr-102", models::kr102(), "writable = ['mode']");
    std::fs::create_dir_all(rig.site.path("state/pollgate.db")).unwrap();
    let daemon = rig.site.start();
    daemon.wait_for_value("d", "mode", "auto");
    rig.refused("write d mode remote", 1, "cannot be recorded");
    daemon.wait_until("the refusal's record", |records| records.of("write", "d").len() == 1);
}

#[test]
fn a_write_only_point_needs_its_slot_fitted_and_in_reach() {
    let rig = Rig::custom(Wire::serial, "writable = ['*']");
    let check = || {
        rig.refused("write d slot.2.reset 1", 1, "cannot reach");
        rig.refused("write d slot.3.reset 1", 1, "slot is empty");
        rig.confirmed("write d slot.1.reset 1");
        assert_eq!(rig.writes(), [(6, 12, 1)]);
    };
    check();
    let daemon = rig.site.start();
    daemon.wait_for_value("d", "slot.1.online", 1);
    check();
    rig.wire.device(1, |host| {
        host.set(10, &[0]);
        host.set(20, &[1, 1]);
    });
    rig.refused("write d slot.1.reset 1", 1, "slot is empty");
    rig.confirmed("write d slot.3.reset 1");
}

#[test]
fn no_condition_holds_on_the_registers_of_an_empty_slot() {
    let rig = Rig::custom(Wire::serial, "writable = ['*']");
    rig.refused("command d if_third_is_offline", 1, "slot.3.online is not fitted");
    rig.confirmed("command d if_third_is_empty");
}
