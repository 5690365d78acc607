use serde_json::json;

use crate::Registers;
use crate::support::models;

fn regulator() -> Registers {
    Registers::of("kr-102", models::kr102())
}

#[test]
fn measurements_harmonics_steps_and_alarms() {
    regulator()
        .holding(0x0200, &[962, 398, 412, 21, 87, 4998, 206, 105, 0, 0, 72, 0xFFFB, 31, 32, 33])
        .holding(0x0400, &[0x0000, 0x0AAB, 0xFFFF, 0xFCF9, 0x0001, 0x0000])
        .holding(0x0408, &[3, 0x0080, 0, 0, 0x8000, 0, 0, 1, 0x0001, 0x0002])
        .holding(0x0604, &[17])
        .holding(0x061E, &[4, 113, 55])
        .coils(130, &[1])
        .coils(139, &[1])
        .read_as(json!({
            "power_factor": 0.962,
            "voltage_l1_l3": 398,
            "frequency": 49.98,
            "temperature": -5,
            "slave.3.temperature": 33,
            "active_power": 273.1,
            "reactive_power": -77.5,
            "apparent_power": 6553.6,
            "step.1": true,
            "step.2": true,
            "step.3": false,
            "step.24": true,
            "slave.1.step.1": false,
            "slave.2.step.16": true,
            "slave.3.step.17": true,
            "alarm_word.1": 65538,
            "voltage_harmonic.11": 1.7,
            "current_harmonic.31": 0.4,
            "current_thd": 11.3,
            "capacitor_current_harmonic.3": 5.5,
            "overvoltage_alarm": true,
            "undervoltage_alarm": false,
            "fan_running": true,
        }));
}

#[test]
fn settings_and_their_special_values_without_the_password() {
    regulator()
        .holding(0, &[2, 4321, 95, 102, 3000, 440, 320, 29, 45, 250, 9, 8])
        .holding(39, &[1, 5])
        .read_as(json!({
            "mode": "remote",
            "password": null,
            "switch_on_power_factor": 0.95,
            "switch_off_power_factor": -0.98,
            "switch_delay": 30,
            "voltage_thd_limit": "off",
            "step_capacity.1": 25,
            "step_capacity.2": "fixed",
            "step_capacity.3": "unused",
            "baud_rate": 115200,
        }));
}
