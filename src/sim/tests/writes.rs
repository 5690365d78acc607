use super::*;
use crate::model::Table;
use crate::profile::builtin_names;

#[test]
fn every_command_of_every_profile_is_confirmed() {
    for name in builtin_names() {
        let client = Client::of(name);
        for command in &client.profile.commands {
            assert!(client.command(&command.name), "{name}: {}", command.name);
        }
    }
}

#[test]
fn a_breaker_moves_only_on_the_order_that_was_selected() {
    let breaker = Client::of("breaker-2h");
    assert!(breaker.write("operate_order", "open"));
    assert!(breaker.write("select_order", "close") && breaker.write("operate_order", "open"));
    assert_eq!([breaker.text("closed"), breaker.text("order_selected")], ["true", "false"]);
    assert!(breaker.command("open"));
    assert_eq!([breaker.text("closed"), breaker.text("order_selected")], ["false", "false"]);
}

#[test]
fn a_setting_beside_the_erase_bits_erases_nothing() {
    let breaker = Client::of("breaker-2h");
    assert!(breaker.write("mcr_enabled", "true"));
    assert_eq!([breaker.text("mcr_enabled"), breaker.text("operation_count")], ["true", "412"]);
    assert!(breaker.command("clear_trip"));
    assert_eq!([breaker.text("trip_current"), breaker.text("operation_count")], ["0", "412"]);
}

#[test]
fn counters_and_clocks_go_on_from_what_was_written() {
    let mut meter = Client::of("harmonic-meter");
    meter.wait(500);
    assert!(meter.command("clear_energy") && meter.write("clock", "2030-01-01T00:00:00"));
    meter.wait(3600);
    assert_eq!(meter.text("active_energy_import"), "65.55");
    assert_eq!(meter.text("tariff.total.all.active_energy_import"), "0");
    assert_eq!(meter.text("clock"), "2030-01-01T01:00:00");
}

#[test]
fn a_step_is_written_at_the_coil_that_the_manual_gives_and_only_in_remote_mode() {
    let regulator = Client::of("kr-102");
    for (step, coil) in [("step.5", 4), ("slave.1.step.5", 36), ("slave.3.step.24", 119)] {
        assert!(regulator.write(step, "true"), "{step}");
        assert_eq!(regulator.text(step), "true");
        assert_eq!(regulator.words(Span::new(Table::Coil, coil, 1)), [1]);
    }
    assert!(regulator.write("mode", "auto"));
    assert!(!regulator.write("step.6", "true"));
}

#[test]
fn a_write_that_is_partly_wrong_changes_nothing() {
    let regulator = Client::of("kr-102");
    let limits_400_and_9 = [0x10, 0, 5, 0, 2, 4, 0x01, 0x90, 0, 9];
    assert_eq!(regulator.answer(&limits_400_and_9), Some(vec![0x90, 3]));
    assert_eq!(regulator.text("overvoltage_limit"), "440");
    assert_eq!(regulator.answer(&[0x06, 0x02, 0x01, 0, 1]), Some(vec![0x86, 2]));
}

#[test]
fn written_values_stay() {
    let (mut host, meter) = (Client::of("ontek-grid"), Client::of("harmonic-meter"));
    assert!(
        host.write("ip_address", "10.1.2.3") && host.write("aircon.1.cooling_setpoint", "19.5")
    );
    host.wait(60);
    assert_eq!(
        [host.text("ip_address"), host.text("aircon.1.cooling_setpoint")],
        ["10.1.2.3", "19.5"]
    );
    assert!(meter.write("relay.4", "true"));
    assert_eq!([meter.text("relay.4"), meter.text("relay_bit.4")], ["true", "true"]);
}
