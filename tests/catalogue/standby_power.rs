use serde_json::json;

use crate::registers::{blank, expect, i32s, text};

#[test]
fn an_apc_on_battery_gives_its_power_as_a_share_of_its_rating() {
    let ups = blank()
        .with(0, &[0, 0b100_0100, 2])
        .with(20, &[0, 1, 0b100])
        .with(128, &[1, 4, 87 * 512 + 256, 27 * 32 + 8])
        .with(135, &[(-5 * 128i16) as u16, 40 * 256, 0, 30 * 256, 0, 2 * 32, 0, 225 * 64])
        .with(144, &[50 * 128, 1, 0])
        .with(151, &[0xFFFF])
        .with(532, &text("Smart-UPS 1500  "))
        .with(588, &[1500, 1000]);
    let expected = json!({
        "on_mains": false, "on_battery_alarm": true, "input_alarm": true, "fault_alarm": false,
        "transfer_cause": "low_input_voltage", "overload_alarm": true,
        "replace_battery_alarm": true, "battery_time_left": 1092.3,
        "battery_state_of_charge": 87.5, "battery_voltage": 27.25, "battery_temperature": -5,
        "load": 40, "output_active_power": 0.4, "output_apparent_power": 0.45, "output_current": 2,
        "output_voltage": 225, "output_frequency": 50, "output_active_energy": 65.536,
        "input_voltage": null, "model": "Smart-UPS 1500",
    });
    expect("apc-smart-ups", ups, expected);
}

#[test]
fn a_huawei_is_read_at_the_addresses_of_the_first_ups() {
    let ups = blank()
        .with(0x2AF8, &[0x7FFF, 0, 0, 499, 2301, 0, 0, 501, 2200, 0, 0, 55, 0, 0, 500, 11])
        .with(0x2AF8 + 18, &[12, 0, 0, 405, 0, 0, 3, 0, 0, 253])
        .with(0x2AF8 + 43, &[1 << 6])
        .with(0x2EE0, &[721, 0, 5, 0xFFFF, 0, 630, 0, 6])
        .with(0xA0DC + 8, &[0b10])
        .with(0xA0DC + 26, &[1 << 14]);
    let expected = json!({
        "input_voltage": null, "input_frequency": 49.9, "bypass_voltage": 230.1,
        "output_voltage": 220, "output_current": 5.5, "output_active_power": 1.1,
        "output_apparent_power": 1.2, "load": 40.5, "supply": "battery", "on_battery_alarm": true,
        "temperature": 25.3, "battery_low_alarm": true, "battery_voltage": 72.1,
        "battery_state": "discharging", "battery_state_of_charge": null, "battery_time_left": 10.5,
        "battery_count": 6, "replace_battery_alarm": true, "battery_undervoltage_alarm": false,
        "bypass_overload_shutdown_alarm": true,
    });
    expect("huawei-ups2000", ups, expected);
}

#[test]
fn a_huawei_without_a_status_raises_no_alarm() {
    let ups = blank().with(0x2AF8 + 43, &[0xFFFF]);
    expect("huawei-ups2000", ups, json!({ "testing": null, "battery_low_alarm": null }));
}

#[test]
fn a_genset_has_eight_codes_for_no_reading_and_four_alarms_to_a_register() {
    let genset = blank()
        .with(0x0300, &[1, 32840, 0, 7, 1])
        .with(0x0400, &[0xFFF8, -12i16 as u16, 0x7FFC, 64, 0, 271, 1502, 501])
        .with(0x0408, &i32s(&[2305, 2315, -1, 4000, 4010, 4020, 1234, 0, 0, 0, -2500, 0x7FFF_FFFB]))
        .with(0x0580, &[3])
        .with(0x0600, &i32s(&[81_500]))
        .with(0x0706, &i32s(&[5400, 12_345]))
        .with(0x9A01, &[0x310F, 0x1211]);
    let expected = json!({
        "mode": "auto", "engine_state": "running", "oil_pressure": null, "coolant_temperature": -12,
        "oil_temperature": null, "fuel_level": 64, "battery_voltage": 27.1, "engine_speed": 1502,
        "frequency": 50.1, "voltage_l1": 230.5, "voltage_l3": null, "voltage_l2_l3": 401,
        "current_l1": 123.4, "active_power_l1": -2.5, "active_power_l2": null, "active_power": 81.5,
        "run_time": 1.5, "active_energy": 1234.5, "emergency_stop_alarm": true,
        "low_oil_pressure_alarm": false, "high_coolant_temperature_alarm": false,
        "low_coolant_temperature_alarm": null, "overspeed_alarm": true,
    });
    expect("deepsea-genset", genset, expected);
}
