//! Writes and commands, against devices that enforce their manuals' rules.
#![cfg(test)]

mod support;

use std::io::Write;
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::models::{self, BREAKER_CLOSED, BREAKER_REMOTE};
use support::{Act, Device, Site, Wire, device, eventually};

/// One device named `d`, on unit 1 of a serial line.
struct Rig {
    wire: Wire,
    site: Site,
}

impl Rig {
    fn new(profile: &str, model: Device, keys: &str) -> Self {
        let wire = Wire::serial([(1, model)]);
        let site = Site::new(&format!(
            "{}timeout = '400ms'\n{}{keys}\n",
            wire.bus("b"),
            device("d", profile, 1)
        ));
        Self { wire, site }
    }

    fn breaker(keys: &str) -> Self {
        Self::new("breaker-2h", models::breaker(), keys)
    }

    #[track_caller]
    fn confirmed(&self, line: &str) {
        self.site.run(&format!("{line} --yes")).expect(0, &["confirmed"]);
    }

    /// Refused with this reason, and with no write on the wire.
    #[track_caller]
    fn refused(&self, line: &str, code: i32, reason: &str) {
        let before = self.wire.device(1, |device| device.write_requests());
        self.site.run(&format!("{line} --yes")).expect(code, &["refused", reason]);
        assert_eq!(self.wire.device(1, |device| device.write_requests()), before);
    }

    fn writes(&self) -> Vec<(u8, u16, u16)> {
        self.wire.device(1, |device| std::mem::take(&mut device.writes))
    }

    fn stored(&self) -> Vec<Value> {
        self.site.run("events --json").records().of("write", "d").into_iter().cloned().collect()
    }

    /// The device acts on writes to this address, and the wire loses the reply.
    fn lose_reply_to(&self, address: u16) {
        self.wire.fault(move |exchange| {
            match exchange.function > 4 && exchange.address == address {
                true => vec![],
                false => vec![Act::Send(exchange.reply)],
            }
        });
    }
}

mod guards {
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
        rig.refused("command d opne", 2, "did you mean `open`?");
        assert_eq!(
            rig.stored()
                .iter()
                .map(|record| record["outcome"].as_str().unwrap())
                .collect::<Vec<_>>(),
            ["refused"; 4]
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
}

mod encodings {
    use super::*;

    #[test]
    fn the_meter_gets_function_10_and_keeps_the_other_byte() {
        let rig = Rig::new(
            "harmonic-meter",
            models::meter(),
            "writable = ['*', 'active_energy_import']\noverride.active_energy_import.range = [0, 1e6]",
        );
        for change in [
            "ct_ratio 200",
            "wiring three_wire",
            "relay.2 on",
            "active_energy_import 70000.25",
            "tariff_period.2.start 08:30",
        ] {
            rig.confirmed(&format!("write d {change}"));
        }
        let energy = [(16, 47, 1), (16, 48, 0x1170), (16, 49, 250)];
        assert_eq!(
            rig.writes(),
            [
                &[(16, 3, 200), (16, 1, 0x0200), (5, 1, 1)][..],
                &energy,
                &[(16, 521, 8), (16, 522, 30)]
            ]
            .concat()
        );
    }

    #[test]
    fn the_2hs_tables_exponents_and_erase_bits() {
        let rig = Rig::breaker(
            "writable = ['*', 'rated_current']\noverride.instantaneous_current = { range = [2000, 30000], allow = 'off' }",
        );
        rig.wire.device(1, |breaker| breaker.set(0x10, &[250, 17]));
        rig.wire.device(1, |breaker| breaker.set(0x42, &[0b1000_0010]));
        for change in [
            "long_delay_time 120",
            "instantaneous_current 19870",
            "instantaneous_current off",
            "rated_current 3150",
            "zsi_enabled off",
            "application motor",
        ] {
            rig.confirmed(&format!("write d {change}"));
        }
        assert_eq!(
            rig.writes(),
            [
                (6, 0x2D, 10),
                (6, 0x31, 0x47C3),
                (6, 0x31, 0),
                (6, 0x4B, 3),
                (6, 0x42, 0x07C2),
                (6, 0x43, 0b1111)
            ]
        );
        assert_eq!(
            rig.wire.device(1, |breaker| [breaker.holding[&0x10], breaker.holding[&0x11]]),
            [250, 17]
        );
        rig.refused("write d long_delay_time 35", 2, "it takes 15, 20, 25, 30, 40");
    }

    #[test]
    fn the_kr102s_leading_power_factor_and_special_values() {
        let rig = Rig::new("kr-102", models::kr102(), "writable = ['*']");
        for change in [
            "switch_on_power_factor -0.97",
            "voltage_thd_limit 5",
            "voltage_thd_limit off",
            "step_capacity.24 fixed",
        ] {
            rig.confirmed(&format!("write d {change}"));
        }
        assert_eq!(rig.writes(), [(6, 2, 103), (6, 7, 50), (6, 7, 29), (6, 32, 9)]);
        rig.refused("write d step_capacity.1 0.9", 2, "cannot hold");
    }

    #[test]
    fn the_hosts_address_goes_a_register_at_a_time_and_is_applied_by_command() {
        let rig = Rig::new(
            "ontek-grid",
            models::ontek(&[]),
            "writable = ['ip_address', 'apply_network']",
        );
        rig.confirmed("write d ip_address 10.1.2.3");
        rig.confirmed("command d apply_network");
        assert_eq!(
            rig.writes(),
            [(6, 88, 10), (6, 89, 1), (6, 90, 2), (6, 91, 3), (6, 100, 0xFF00)]
        );
    }

    #[test]
    fn a_password_is_written_and_shown_nowhere() {
        let rig =
            Rig::new("reactive-compensator", models::compensator(), "writable = ['password']");
        let mut daemon = rig.site.start();
        daemon.wait_for_status("d", true);
        rig.site.run("trace b").expect(0, &[]);
        let lines = [
            "write d password 8642 --dry-run",
            "write d password 8642 --yes --json",
            "write d password 86420 --yes",
            "write d pasword 8642 --yes",
            "read d password",
            "events",
        ];
        let mut shown: String = lines
            .map(|line| rig.site.run(line))
            .iter()
            .map(|output| output.stdout.clone() + &output.stderr)
            .collect();
        assert_eq!(rig.writes(), [(6, 54, 8642)]);
        shown +=
            &(daemon.stop().0.iter().map(Value::to_string).collect::<String>() + &daemon.log());
        assert!(shown.contains("confirmed") && shown.contains("hidden"));
        // 8642 is 21 C2, and the old one, 7319, is 1C 97.
        ["8642", "21 C2", "7319", "1C 97"]
            .iter()
            .for_each(|secret| assert!(!shown.contains(secret), "{secret} in {shown}"));
    }
}

mod outcomes {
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
}

mod commands {
    use super::*;

    const OPEN: [(u8, u16, u16); 2] = [(6, 0x4F, 0xFF00), (6, 0x4E, 0xFF00)];

    #[test]
    fn the_breaker_is_switched_by_select_verify_operate_confirm() {
        let rig = Rig::breaker("writable = ['open', 'close']");
        rig.confirmed("command d open");
        let requests = rig.wire.device(1, |breaker| {
            breaker.requests.iter().map(|request| (request[0], request[2])).collect::<Vec<_>>()
        });
        assert_eq!(requests, [(3, 0x21), (6, 0x4F), (3, 0x43), (6, 0x4E), (3, 0x21)]);
        assert_eq!(
            (rig.writes(), rig.wire.device(1, |breaker| breaker.holding[&0x21])),
            (OPEN.into(), BREAKER_REMOTE)
        );
        rig.confirmed("command d close");
        assert_eq!(rig.writes(), [(6, 0x4F, 0x00FF), (6, 0x4E, 0x00FF)]);
    }

    #[test]
    fn neither_order_is_sent_twice_when_its_reply_is_lost() {
        for address in [0x4F, 0x4E] {
            let rig = Rig::breaker("writable = ['open']");
            rig.lose_reply_to(address);
            rig.confirmed("command d open");
            assert_eq!(rig.writes(), OPEN);
        }
    }

    #[test]
    fn a_selection_that_does_not_show_is_not_operated() {
        let rig = Rig::breaker("writable = ['open']");
        rig.wire.device(1, |breaker| breaker.write_rule = |_, _, _, _| Ok(false));
        rig.site.run("command d open --yes").expect(1, &["failed", "did not take the selection"]);
        assert_eq!(rig.writes(), OPEN[..1]);
    }

    #[test]
    fn an_acknowledged_order_that_moves_nothing_has_failed() {
        let rig = Rig::breaker("writable = ['open']");
        rig.wire.device(1, |breaker| {
            breaker.set(0x43, &[0x8000]);
            breaker.write_rule = |_, _, _, _| Ok(false);
        });
        rig.site.run("command d open --yes").expect(1, &["failed", "still closed"]);
        assert_eq!(rig.writes(), OPEN);
    }

    #[test]
    fn a_breaker_that_falls_silent_after_operate_is_in_an_unknown_state() {
        let (rig, mut silent) = (Rig::breaker("writable = ['open']"), false);
        rig.wire.fault(move |exchange| {
            silent |= exchange.address == 0x4E;
            if silent { vec![] } else { vec![Act::Send(exchange.reply)] }
        });
        rig.site.run("command d open --yes").expect(1, &["unknown"]);
        assert_eq!(rig.writes(), OPEN);
    }

    #[test]
    fn no_other_write_comes_between_select_and_operate() {
        let rig = Rig::breaker("writable = ['open', 'close', 'key_up']");
        rig.wire.device(1, |breaker| breaker.latency = std::time::Duration::from_millis(60));
        let daemon = rig.site.start();
        daemon.wait_for_status("d", true);
        std::thread::scope(|scope| {
            for name in ["open", "key_up", "close", "key_up"] {
                let rig = &rig;
                scope.spawn(move || rig.confirmed(&format!("command d {name}")));
            }
        });
        let writes = rig.writes();
        assert_eq!(writes.len(), 6);
        assert!(
            writes.windows(2).all(|pair| pair[0].1 != 0x4F || pair[1] == (6, 0x4E, pair[0].2)),
            "{writes:?}"
        );
    }

    #[test]
    fn each_of_the_2hs_clearings_erases_only_its_own() {
        let rig =
            Rig::breaker("writable = ['clear_operations', 'clear_contact_wear', 'clear_trip']");
        rig.wire.device(1, |breaker| {
            breaker.set(0x10, &[250, 17]);
            breaker.set(0x1A, &[0x2612, 0x1908, 7]);
            breaker.set(0x42, &[0x05]);
        });
        ["clear_operations", "clear_contact_wear", "clear_trip"]
            .iter()
            .for_each(|name| rig.confirmed(&format!("command d {name}")));
        assert_eq!(rig.writes(), [0x0605, 0x0505, 0x0305].map(|word| (6, 0x42, word)));
        rig.site.run("events").expect(0, &["trip at 2026-12-19T08:00:07"]);
    }

    #[test]
    fn the_meters_clearings_work_and_unread_events_are_stored_first() {
        let meter = models::meter()
            .with(47, &[1, 2, 3])
            .with(768, &[5])
            .with(1024, &[1, 0x1002, 26, 12, 19, 8, 0, 7]);
        let rig = Rig::new(
            "harmonic-meter",
            meter,
            "writable = ['clear_energy', 'clear_demand', 'clear_events']",
        );
        ["clear_energy", "clear_demand", "clear_events"]
            .iter()
            .for_each(|name| rig.confirmed(&format!("command d {name}")));
        assert_eq!(rig.writes(), [16, 17, 18].map(|address| (16, address, 0x55AA)));
        rig.site.run("events").expect(0, &["soe at 2026-12-19T08:00:07: source relay_1, state on"]);
    }

    #[test]
    fn clocks_are_set_to_local_time_in_one_request() {
        let now = || jiff::tz::offset(5).to_datetime(jiff::Timestamp::now());
        let bcd = |word: u16| [word >> 8, word & 0xFF].map(|byte| byte / 16 * 10 + byte % 16);
        for (profile, model) in
            [("harmonic-meter", models::meter()), ("breaker-2h", models::breaker())]
        {
            let (rig, before) = (Rig::new(profile, model, "writable = ['set_clock']"), now());
            support::Output::of(
                rig.site.command(&["command", "d", "set_clock", "--yes"]).env("TZ", "FIVE-5"),
            )
            .expect(0, &["confirmed"]);
            let mut parts: Vec<_> = rig.writes().iter().map(|write| write.2).collect();
            if profile == "breaker-2h" {
                parts = parts.into_iter().rev().flat_map(bcd).collect();
            }
            let [month, day, hour, minute, second] =
                [1, 2, 3, 4, 5].map(|index| parts[index] as i8);
            let set = jiff::civil::DateTime::new(
                2000 + parts[0] as i16,
                month,
                day,
                hour,
                minute,
                second,
                0,
            )
            .unwrap();
            assert!(
                set.duration_since(before).as_secs() >= -1
                    && now().duration_since(set).as_secs() >= -1,
                "{set}"
            );
            assert_eq!(rig.wire.device(1, |device| device.write_requests().len()), 1);
        }
    }
}
