use serde_json::json;

use crate::registers::{as_input, blank, expect, f32s, f64s, i32s, i32s_low_word_first, i64s};
use crate::support::Device;

fn eastron() -> Device {
    let device = blank()
        .with(0x00, &f32s(&[230.5, 231.5, 232.5, 10.0, 11.0, 12.0, 2100.0, 2200.0, -2300.0]))
        .with(0x12, &f32s(&[2305.0, 2546.5, 2790.0, -950.0, 960.0, 970.0, 0.91, 0.86, -0.82]))
        .with(0x34, &f32s(&[2000.0, 0.0, 2227.0, 0.0, 980.0, 0.9]))
        .with(0x46, &f32s(&[49.98, 1234.5, 67.25, 300.5, 40.5]))
        .with(0xC8, &f32s(&[400.0, 401.0, 402.0]))
        .with(0xEA, &f32s(&[1.5, 1.6, 1.7, 11.0, 12.0, 13.0]))
        .with(0x156, &f32s(&[1301.75, 341.0, 401.0, 411.0, 422.5, 20.0, 22.0, 25.25]));
    as_input(Device { max_read: 80, ..device })
}

#[test]
fn eastron_three_phase_meters_are_read_in_whole_floats() {
    for profile in ["eastron-sdm630", "eastron-sdm72"] {
        let expected = json!({
            "voltage_l1": 230.5, "voltage_l3": 232.5, "voltage_l1_l3": 402, "current_l2": 11,
            "active_power_l3": -2.3, "apparent_power_l2": 2.5465, "reactive_power_l1": -0.95,
            "power_factor_l3": -0.82, "active_power": 2, "apparent_power": 2.227,
            "reactive_power": 0.98, "power_factor": 0.9, "frequency": 49.98,
            "active_energy_import": 1234.5, "active_energy_export": 67.25, "active_energy": 1301.75,
        });
        for request in expect(profile, eastron(), expected) {
            assert!(request[2] % 2 == 0 && request[4] % 2 == 0 && request[4] <= 80, "{request:?}");
        }
    }
    let expected = json!({
        "voltage_thd_l3": 1.7, "current_thd_l1": 11, "reactive_energy_export": 40.5,
        "active_energy_import_l3": 422.5, "active_energy_export_l1": 20,
    });
    expect("eastron-sdm630", eastron(), expected);
}

#[test]
fn eastron_single_phase_meters_use_the_addresses_of_l1() {
    for profile in ["eastron-sdm120", "eastron-sdm230"] {
        let expected = json!({
            "voltage": 230.5, "current": 10, "active_power": 2.1, "apparent_power": 2.305,
            "reactive_power": -0.95, "power_factor": 0.91, "frequency": 49.98,
            "active_energy_import": 1234.5, "reactive_energy_import": 300.5, "reactive_energy": 341,
        });
        expect(profile, eastron(), expected);
    }
}

#[test]
fn schneider_meters_count_from_one_and_fold_four_quadrants_into_the_power_factor() {
    for profile in ["schneider-iem3000", "schneider-pm5000"] {
        for (register, power_factor) in [(0.9, 0.9), (1.25, 0.75), (-0.5, -0.5), (-1.25, -0.75)] {
            let meter = blank()
                .with(0x0BB7, &f32s(&[10.5, 11.5, f32::NAN]))
                .with(0x0BD3, &f32s(&[230.0, 231.0, 232.0]))
                .with(0x0BED, &f32s(&[2.1, 2.2, -2.3, 2.0]))
                .with(0x0BFB, &f32s(&[0.7]))
                .with(0x0C03, &f32s(&[2.5]))
                .with(0x0C0B, &f32s(&[register]))
                .with(0x0C25, &f32s(&[50.02]))
                .with(0x0C83, &i64s(&[5_000_000_123, i64::MIN]))
                .with(0x0C93, &i64s(&[4500, 250]));
            let expected = json!({
                "current_l1": 10.5, "current_l3": null, "voltage_l2": 231, "active_power_l3": -2.3,
                "active_power": 2, "reactive_power": 0.7, "apparent_power": 2.5, "frequency": 50.02,
                "power_factor": power_factor, "active_energy_import": 5_000_000.123,
                "active_energy_export": null, "reactive_energy_export": 0.25,
            });
            expect(profile, meter, expected);
        }
    }
}

#[test]
fn what_a_single_phase_abb_does_not_measure_is_bad() {
    let meter = blank()
        .with(0x5B00, &i32s(&[2305, -1, -1]))
        .with(0x5B0C, &i32s(&[1234, -1, -1]))
        .with(0x5B14, &i32s(&[-271_050, i32::MAX]))
        .with(0x5B2C, &[4998])
        .with(0x5B3A, &[-953i16 as u16, 0x7FFF])
        .with(0x5000, &i64s(&[123_456, 789]))
        .with(0x5460, &i64s(&[-1]))
        .with(0x8960, &[0x4232, 0x3120]);
    let expected = json!({
        "model": "B21", "voltage_l1": 230.5, "voltage_l2": null, "current_l1": 12.34,
        "current_l3": null, "active_power": -2.7105, "active_power_l1": null, "frequency": 49.98,
        "power_factor": -0.953, "power_factor_l1": null, "active_energy_import": 1234.56,
        "active_energy_export": 7.89, "active_energy_import_l1": null,
    });
    expect("abb-b2x", meter, expected);
}

#[test]
fn siemens_starts_at_odd_addresses_and_counts_energy_in_doubles() {
    let meter = blank()
        .with(1, &f32s(&[230.0, 231.0, 232.0, 400.0, 401.0, 402.0, 10.0, 11.0, 12.0]))
        .with(25, &f32s(&[2100.0, 2200.0, -2300.0, 500.0, 600.0, 700.0, 0.91, 0.92, 0.93]))
        .with(55, &f32s(&[50.01]))
        .with(63, &f32s(&[7600.0, 2000.0, 1800.0]))
        .with(801, &f64s(&[123_456_789.0, 1.0, 4500.0]));
    let expected = json!({
        "voltage_l1": 230, "voltage_l2_l3": 401, "current_l3": 12, "active_power_l3": -2.3,
        "reactive_power_l1": 0.5, "power_factor_l2": 0.92, "frequency": 50.01,
        "apparent_power": 7.6, "active_power": 2, "reactive_power": 1.8,
        "active_energy_import": 123_456.789, "active_energy_export": 4.5,
    });
    expect("siemens-pac", meter, expected);
}

#[test]
fn janitza_gives_watts_and_watt_hours() {
    let meter = blank()
        .with(0x4A38, &f32s(&[230.0, 231.0, 232.0]))
        .with(0x4A44, &f32s(&[10.0, 11.0, 12.0]))
        .with(0x4A4C, &f32s(&[2100.0, 2200.0, -2300.0, 2000.0]))
        .with(19036, &f32s(&[500.0, 600.0, 700.0, 1800.0, 0.97, 0.96, 0.95, 49.9]))
        .with(0x4A76, &f32s(&[1000.0, 2000.0, 3000.0, 6000.0, 100.0, 200.0, 300.0, 600.0]));
    let expected = json!({
        "voltage_l3": 232, "current_l1": 10, "active_power_l3": -2.3, "active_power": 2,
        "reactive_power": 1.8, "displacement_power_factor_l1": 0.97, "frequency": 49.9,
        "active_energy_import_l2": 2, "active_energy_import": 6, "active_energy_export": 0.6,
    });
    expect("janitza-umg96", meter, expected);
}

#[test]
fn gavazzi_sends_the_low_word_first_and_marks_an_overflow_in_the_high_one() {
    let meter = blank()
        .with(0x00, &i32s_low_word_first(&[2305, 0x7FFF_1234, 2325]))
        .with(0x0C, &i32s_low_word_first(&[70_123, 0x7FFF, 0, 150_000, -22_005]))
        .with(0x28, &i32s_low_word_first(&[127_995, 140_000, -3000]))
        .with(0x2E, &[950, -870i16 as u16, 0, 914, 0, 499])
        .with(0x34, &i32s_low_word_first(&[1_234_567]))
        .with(0x4E, &i32s_low_word_first(&[89]));
    let expected = json!({
        "voltage_l1": 230.5, "voltage_l2": null, "current_l1": 70.123, "current_l2": 32.767,
        "active_power_l1": 15, "active_power_l2": -2.2005, "active_power": 12.7995,
        "apparent_power": 14, "reactive_power": -0.3, "power_factor_l2": -0.87,
        "power_factor": 0.914, "frequency": 49.9, "active_energy_import": 123_456.7,
        "active_energy_export": 8.9,
    });
    expect("gavazzi-em340", as_input(meter), expected);
}

#[test]
fn socomec_frequency_is_right_in_hundredths_and_in_thousandths() {
    for frequency in [4998, 49_980] {
        let meter = blank()
            .with(50520, &i32s(&[23_050, 23_150, -1, frequency, 70_123]))
            .with(50536, &i32s(&[-1234, i32::MAX]))
            .with(50544, &i32s(&[410, 420, 430, -50, 60, 70, 450, 460, 470, 911]))
            .with(0xC65C, &i32s(&[777]))
            .with(0xC702, &i32s(&[123_456, 0, 0, 789]));
        let expected = json!({
            "voltage_l1": 230.5, "voltage_l3": null, "frequency": 49.98, "current_l1": 70.123,
            "active_power": -12.34, "reactive_power": null, "active_power_l3": 4.3,
            "reactive_power_l1": -0.5, "apparent_power_l2": 4.6, "power_factor_l1": 0.911,
            "active_energy_import": 1234.56, "active_energy_export": 7.89,
            "diris_a10.active_energy_import": 777,
        });
        expect("socomec-diris", meter, expected);
    }
}

#[test]
fn chint_scales_its_floats_and_lists_the_voltages_between_phases_first() {
    let meter = blank()
        .with(8192, &f32s(&[4000.0, 4010.0, 4020.0, 2305.0, 2315.0, 2325.0, 10_500.0]))
        .with(8210, &f32s(&[-20_000.0, 21_000.0, 0.0, 0.0, 9800.0]))
        .with(8234, &f32s(&[900.0, 910.0]))
        .with(8260, &f32s(&[4998.0]))
        .with(0x101E, &f32s(&[1234.5]))
        .with(0x1028, &f32s(&[67.25]));
    let expected = json!({
        "voltage_l1_l2": 400, "voltage_l1": 230.5, "current_l1": 10.5, "active_power": -2,
        "active_power_l1": 2.1, "reactive_power": 0.98, "power_factor": 0.9,
        "power_factor_l1": 0.91, "frequency": 49.98, "active_energy_import": 1234.5,
        "active_energy_export": 67.25,
    });
    expect("chint-dtsu666", meter, expected);
}
