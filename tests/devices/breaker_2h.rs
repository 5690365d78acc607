use serde_json::json;

use crate::Registers;
use crate::support::{self, models};

fn breaker() -> Registers {
    Registers::of("breaker-2h", models::breaker())
}

#[test]
fn a_closed_breaker_that_has_never_tripped() {
    breaker()
        .holding(0x01, &[380, 381, 380, 95, 5001, 620, 1234, 0x47C3, 1210, 0])
        .holding(0x10, &[350, 412])
        .holding(0x21, &[0x0800])
        .read_as(json!({
            "voltage_l1": 380,
            "power_factor": 0.95,
            "frequency": 50.01,
            "current_l1": 19870,
            "current_l2": 1210,
            "current_l3": 0,
            "contact_wear": 3.5,
            "operation_count": 412,
            "closed": true,
            "tripped": false,
            "trip_time": { "bad": "not recorded" },
        }));
}

#[test]
fn a_tripped_breaker() {
    breaker().holding(0x1A, &[0x1006, 0x2315, 0x2459, 0x80FA, 4, 0x0008, 0x0800, 0x8000]).read_as(
        json!({
            "trip_time": "2010-06-23T15:24:59",
            "trip_current": 25000,
            "trip_delay": 0.04,
            "trip_cause": "instantaneous",
            "trip_cause_instantaneous": true,
            "trip_cause_long_delay": false,
            "trip_coil_alarm": true,
            "closed": false,
            "tripped": true,
        }),
    );
}

#[test]
fn settings() {
    breaker()
        .holding(0x04, &[95])
        .holding(0x11, &[412])
        .holding(0x26, &[1, 40, 0, 0, 3, 4, 0x070D, 4])
        .holding(0x32, &[4, 3])
        .holding(0x3E, &[0x2459, 0x2315, 0x1006, 0, 0x07FE, 0x0183, 0x0C, 0, 0, 0x06])
        .holding(0x4A, &[5, 3, 2, 1])
        .read_as(json!({
            "neutral_protection": 100,
            "current_unbalance_time": "off",
            "earth_fault_current": "off",
            "earth_fault_inverse_time": 1.5,
            "earth_fault_time": 0.4,
            "long_delay_current": 1805,
            "long_delay_time": 30,
            "unit_address": 3,
            "baud_rate": 38400,
            "clock": "2010-06-23T15:24:59",
            "clock_enabled": true,
            "zsi_enabled": false,
            "poles": 4,
            "power_factor": -0.95,
            "operation_count": 4120,
            "contact.4.function": "remote_close",
            "contact.1.function": "trip",
            "rated_current": 3150,
            "breaker_model": "dw45",
        }));
}

#[test]
fn the_corners_of_the_tables() {
    breaker().holding(0x23, &[1, 0, 16]).holding(0x4A, &[0, 4, 3]).read_as(json!({
        "load_1_time": 0.36,
        "load_2_time": 50.14,
        "rated_current": 6300,
    }));
    breaker().holding(0x23, &[10, 0, 17]).holding(0x4A, &[3, 4, 0]).read_as(json!({
        "load_1_time": 82.52,
        "load_2_time": { "bad": "the profile's table has no such entry" },
        "rated_current": { "bad": "the profile's table has no such entry" },
    }));
}

#[test]
fn power_that_flows_back_and_a_trip_with_several_causes() {
    breaker().holding(0x06, &[64916]).holding(0x1F, &[0x8021]).read_as(json!({
        "active_power": -620,
        "trip_cause": "long delay, load 1, bit 15",
    }));
}

#[test]
fn the_live_group_includes_the_power_factor_though_it_has_a_pace_of_its_own() {
    let wire = support::Wire::serial([(3, models::breaker().with(0x04, &[92]))]);
    let config = wire.bus("b") + &support::device("d", "breaker-2h", 3) + "groups = ['live']";
    let site = support::Site::new(&config);
    assert_eq!(site.once().value("d", "power_factor"), 0.92);
    site.run("read d live").expect(0, &["0.92"]);
}
