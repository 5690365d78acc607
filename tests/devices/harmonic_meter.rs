use serde_json::json;

use crate::Registers;
use crate::support::models;

/// With PT 100 and CT 300.
fn meter() -> Registers {
    Registers::of("harmonic-meter", models::meter()).holding(2, &[100, 300])
}

#[test]
fn measurements_are_primary_and_signed() {
    meter()
        .holding(20, &[577])
        .holding(26, &[5000, 4996, 4980, 0x0828, 10, 0, 0, 8123, 0, 15])
        .holding(42, &[951, 0, 0, 950, 5001, 0x0001, 0x1170, 0x00FA])
        .holding(78, &[0xFFC9])
        .holding(255, &[12000])
        .holding(2000, &[0x4355, 0x6680])
        .holding(2018, &[0xC148, 0x0000])
        .coils(1, &[1])
        .inputs(0, &[1, 1])
        .read_as(json!({
            "ct_ratio": 300,
            "voltage_l1": 5770,
            "current_l2": 1498.8,
            "active_power_l1": 30000,
            "active_power": -24369000,
            "reactive_power_l2": -45000,
            "power_factor_l1": 0.951,
            "power_factor": -0.95,
            "frequency": 50.01,
            "active_energy_import": 70000.25,
            "temperature": -5.5,
            "analog_output.4.current": 12,
            "float.voltage_l1": 213.40039,
            "float.active_power_l1": -12.5,
            "relay.1": false,
            "relay.2": true,
            "input.2": true,
            "input.3": false,
        }));
}

#[test]
fn harmonics_and_sequence_components() {
    meter()
        .holding(256, &[342])
        .holding(307, &[125])
        .holding(453, &[7, 1414])
        .holding(475, &[12, 0, 4990])
        .read_as(json!({
            "voltage_thd_l1": 3.42,
            "voltage_harmonic_l2.5": 1.25,
            "current_harmonic_l3.31": 0.07,
            "voltage_crest_factor_l1": 1.414,
            "voltage_unbalance": 1.2,
            "current_positive_sequence": 1497,
        }));
}

#[test]
fn tariffs_demands_and_settings() {
    meter()
        .holding(0, &[4321, 0x0201])
        .holding(4, &[0x0703, 2])
        .holding(512, &[26, 12, 19, 8, 30, 5])
        .holding(551, &[22, 30, 3, 0x0001, 0x0000])
        .holding(602, &[0, 1500])
        .holding(712, &[0, 1])
        .holding(768, &[8123, 26, 11, 30, 17, 45])
        .read_as(json!({
            "password": null,
            "wiring": "four_wire",
            "unit_address": 7,
            "baud_rate": 9600,
            "frame_format": "8E1",
            "clock": "2026-12-19T08:30:05",
            "tariff_period.12.start": "22:30",
            "tariff_period.12.tariff": "valley",
            "tariff.total.sharp.active_energy_import": 1966080,
            "tariff.this_month.peak.active_energy_import": 45000,
            "tariff.month_before_last.all.reactive_energy_capacitive": 30,
            "active_power_demand": 24369000,
            "active_power_demand_time": "2026-11-30T17:45:00",
            "apparent_power_demand_time": { "bad": "not recorded" },
        }));
}

#[test]
fn a_ratio_of_zero_spoils_only_what_depends_on_it() {
    meter().holding(3, &[0]).holding(20, &[577]).holding(26, &[5000]).read_as(json!({
        "voltage_l1": 5770,
        "current_l1": { "bad": "ct_ratio is bad" },
    }));
}

#[test]
fn a_reversed_phase_sequence_is_an_alarm() {
    for (code, stands) in [(0, false), (1, true)] {
        Registers::of("harmonic-meter", models::meter())
            .holding(77, &[code])
            .read_as(json!({ "phase_sequence_alarm": stands }));
    }
}
