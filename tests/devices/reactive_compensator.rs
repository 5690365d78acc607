use serde_json::json;

use crate::Registers;
use crate::support::models;

fn compensator() -> Registers {
    Registers::of("reactive-compensator", models::compensator())
}

#[test]
fn measurements_steps_and_settings() {
    compensator()
        .holding(1, &[1, 5, 4125, 0, 0, 0, 2301])
        .holding(19, &[0xFF88])
        .holding(28, &[0xFC42, 0, 0, 87])
        .holding(37, &[4999, 0xFFC9, 1])
        .holding(54, &[4321, 1, 4, 9600, 500, 3, 0, 950, 0xFC22])
        .holding(72, &[2500, 1800, 600])
        .holding(79, &[0b100000, 0b000010])
        .read_as(json!({
            "overvoltage_alarm": true,
            "step.1": true,
            "step.2": false,
            "step.3": true,
            "current_l1": 412.5,
            "voltage_l1": 230.1,
            "reactive_power_l1": -120,
            "power_factor_l2": -0.958,
            "current_thd_l1": 8.7,
            "frequency": 49.99,
            "temperature": -5.5,
            "password": null,
            "mode": "remote",
            "switch_off_power_factor": -0.99,
            "overvoltage_limit": 250,
            "undercurrent_limit": 60,
            "high_temperature_protection": true,
            "relay_on_undervoltage": true,
        }));
}

#[test]
fn register_39_moves_the_decimal_point_of_the_currents() {
    for (decimals, current) in
        [(0, json!(4125)), (3, json!(4.125)), (4, json!({ "bad": "current_scale is bad" }))]
    {
        let registers = compensator().holding(3, &[4125]).holding(39, &[decimals]);
        registers.read_as(json!({ "current_l1": current }));
    }
}
