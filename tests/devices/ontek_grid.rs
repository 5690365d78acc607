use serde_json::json;

use crate::Registers;
use crate::support::models;

/// A host with a reachable sub-device in each slot that starts at one of these addresses.
fn host(slots: &[u16]) -> Registers {
    Registers::of("ontek-grid", models::ontek(slots))
}

#[test]
fn the_host_itself_and_no_empty_slot() {
    host(&[])
        .holding(0, &[14, 221, 208, 236, 452])
        .holding(87, &[1, 192, 168, 1, 5, 255, 255, 255, 0])
        .holding(3901, &[235])
        .coils(21, &[1])
        .read_as(json!({
            "pue": 1.4,
            "cold_aisle_humidity": 45.2,
            "ip_mode": "dhcp",
            "ip_address": "192.168.1.5",
            "subnet_mask": "255.255.255.0",
            "water_leak_alarm": true,
            "climate.1.temperature": null,
        }));
}

#[test]
fn ups() {
    host(&[101, 3001])
        .holding(125, &[2301])
        .holding(149, &[0xFFF1, 15, 250, 425, 980, 3, 2])
        .holding(3031, &[4998])
        .coils(3014, &[1])
        .read_as(json!({
            "ups.1.output_voltage_l1": 230.1,
            "ups.1.battery_current_positive": -1.5,
            "ups.1.battery_time_left": 42.5,
            "ups.1.battery_state_of_charge": 98,
            "ups.1.supply": "battery",
            "ups.1.battery_state": "float_charging",
            "ups.30.output_frequency_l1": 49.98,
            "ups.30.maintenance_breaker_alarm": true,
        }));
}

#[test]
fn air_conditioners() {
    host(&[3101, 3801]).holding(3801, &[312, 405, 188, 3, 220]).coils(3821, &[1, 1]).read_as(
        json!({
            "aircon.1.switched_on": true,
            "aircon.8.switched_on": false,
            "aircon.8.power_loss_alarm": true,
            "aircon.8.supply_air_temperature": 18.8,
            "aircon.8.state": "standby",
            "aircon.8.cooling_setpoint": 22,
        }),
    );
}

#[test]
fn climate_sensors_and_leak_detectors() {
    host(&[3901, 3951, 4511, 4521, 4591])
        .holding(3901, &[235])
        .holding(3951, &[0xFFCC])
        .holding(4512, &[481])
        .holding(4591, &[125])
        .coils(4593, &[1])
        .read_as(json!({
            "climate.1.temperature": 23.5,
            "climate.6.temperature": -5.2,
            "climate.62.humidity": 48.1,
            "leak.1.position": "none",
            "leak.8.position": 12.5,
            "leak.8.water_leak_alarm": true,
        }));
}

#[test]
fn a_sub_device_that_the_host_cannot_reach_is_bad() {
    host(&[]).coils(3901, &[1, 0]).holding(3901, &[235]).read_as(json!({
        "climate.1.online": false,
        "climate.1.temperature": { "bad": "the host cannot reach this sub-device" },
    }));
}

#[test]
fn meters() {
    host(&[4601, 5351])
        .holding(4624, &[0x0001, 0x86A0])
        .holding(5361, &[5001, 0xFF85])
        .holding(5376, &[0x8000, 0x0001])
        .read_as(json!({
            "meter.1.active_energy": 100000,
            "meter.16.frequency": 50.01,
            "meter.16.active_power_l1": -12.3,
            "meter.16.reactive_energy": 2147483649u32,
        }));
}

#[test]
fn distribution_cabinets() {
    host(&[6801])
        .holding(6963, &[4999, 40000])
        .holding(6982, &[0x0001, 0x0000])
        .holding(8195, &[150, 0x0001, 0x86A0])
        .coils(7761, &[1, 1])
        .read_as(json!({
            "distribution.2.main.4.frequency_l3": 49.99,
            "distribution.2.main.4.active_power_l1": 400,
            "distribution.2.main.4.active_energy_l3": 6553.6,
            "distribution.2.branch.1.closed": true,
            "distribution.2.branch.120.closed": false,
            "distribution.2.branch.120.overcurrent_alarm": true,
            "distribution.2.branch.120.active_power": 1.5,
            "distribution.2.branch.120.active_energy": 1000,
        }));
}

#[test]
fn battery_monitors_have_as_many_groups_and_cells_as_they_say() {
    host(&[16601])
        .holding(16601, &[2])
        .holding(16611, &[1, 100, 2, 45, 0xFFFB])
        .holding(16653, &[1])
        .holding(16663, &[3])
        .holding(16671, &[985, 990])
        .holding(16693, &[50])
        .holding(16776, &[2250, 251, 612])
        .coils(16659, &[1])
        .read_as(json!({
            "battery.1.group.1.state": "float_charging",
            "battery.1.group.1.current": -0.5,
            "battery.1.group.2.cell_resistance_max_number": 3,
            "battery.1.group.2.state_of_charge": 98.5,
            "battery.1.group.3.cell_count": null,
            "battery.1.cell.2.voltage": 2.25,
            "battery.1.cell.2.resistance": 0.612,
            "battery.1.cell.3.high_resistance_alarm": true,
            "battery.1.cell.4.voltage": null,
        }));
}

#[test]
fn power_distribution_units() {
    host(&[29301])
        .holding(29301, &[0x0001, 0x86A0, 183])
        .holding(29348, &[0x0001, 0x8000, 575, 0b01001])
        .coils(29332, &[1])
        .read_as(json!({
            "pdu.8.active_energy": 10000,
            "pdu.8.current": 18.3,
            "pdu.8.group.3.active_energy": 9830.4,
            "pdu.8.group.3.load": 57.5,
            "pdu.8.group.3.overvoltage_alarm": false,
            "pdu.8.group.3.overcurrent_alarm": true,
            "pdu.8.outlet.23.closed": false,
            "pdu.8.outlet.24.closed": true,
        }));
}

#[test]
fn lost_sub_devices_a_ups_on_battery_and_negative_readings() {
    Registers::of("ontek-grid", models::ontek(&[101, 201, 5401, 16601]))
        .coils(101, &[1, 1])
        .coils(201, &[1, 0])
        .holding(154, &[3])
        .holding(5423, &[0xFFA1])
        .holding(16601, &[1])
        .holding(16613, &[1])
        .holding(16772, &[0xFFCE])
        .read_as(json!({
            "ups.1.offline_alarm": false,
            "ups.1.on_battery_alarm": true,
            "ups.2.offline_alarm": true,
            "ups.2.on_battery_alarm": { "bad": "the host cannot reach this sub-device" },
            "ups.3.offline_alarm": null,
            "distribution.1.main.1.power_factor_l1": -0.95,
            "battery.1.cell.1.temperature": -5,
        }));
}
