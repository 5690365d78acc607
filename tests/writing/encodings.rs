//! The frames that each model's values turn into.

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
        [&[(16, 3, 200), (16, 1, 0x0200), (5, 1, 1)][..], &energy, &[(16, 521, 8), (16, 522, 30)]]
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
    let rig =
        Rig::new("ontek-grid", models::ontek(&[]), "writable = ['ip_address', 'apply_network']");
    rig.confirmed("write d ip_address 10.1.2.3");
    rig.confirmed("command d apply_network");
    assert_eq!(rig.writes(), [(6, 88, 10), (6, 89, 1), (6, 90, 2), (6, 91, 3), (6, 100, 0xFF00)]);
}

#[test]
fn a_password_is_written_and_shown_nowhere() {
    let rig = Rig::new("reactive-compensator", models::compensator(), "writable = ['password']");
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
    shown += &(daemon.stop().0.iter().map(Value::to_string).collect::<String>() + &daemon.log());
    assert!(shown.contains("confirmed") && shown.contains("hidden"));
    // 8642 is 21 C2, and the old one, 7319, is 1C 97.
    ["8642", "21 C2", "7319", "1C 97"]
        .iter()
        .for_each(|secret| assert!(!shown.contains(secret), "{secret} in {shown}"));
}
