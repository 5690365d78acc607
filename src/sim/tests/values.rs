use super::*;
use crate::profile::builtin_names;
use crate::sim::event_list::RECORD_EVERY;

#[test]
fn every_fitted_point_is_good_and_typical_and_no_alarm_stands() {
    for name in builtin_names() {
        let client = Client::of(name);
        for id in client.fitted_points() {
            let info = &client.profile.catalog[id];
            let value =
                client.reading(&info.name).unwrap_or_else(|fault| panic!("{}: {fault}", info.name));
            assert!(!info.about.alarm || value == Value::Bool(false), "{name}: {}", info.name);
            match (&client.profile.point(id).row.typical, &value) {
                (Some(Value::Number(typical)), Value::Number(number)) => {
                    let (typical, number) = (typical.to_f64(), number.to_f64());
                    assert!((number - typical).abs() <= 0.15 * typical, "{}: {number}", info.name);
                }
                (Some(typical), _) => assert_eq!(&value, typical, "{}", info.name),
                (None, _) => {}
            }
        }
        if let Some(identify) = &client.profile.identify {
            assert_eq!(identify.holds(&client.profile, &client), Ok(true), "{name}");
        }
    }
}

#[test]
fn the_first_slots_are_fitted() {
    let host = Client::of("ontek-grid");
    let exists = |name| host.exists(&host.profile, host.profile.find(name).unwrap());
    assert!(exists("climate.2.humidity") && !exists("climate.3.humidity"));
    assert!(exists("distribution.1.branch.9.load") && !exists("distribution.2.branch.9.load"));
    assert!(exists("battery.1.cell.24.voltage") && !exists("battery.1.cell.25.voltage"));
}

#[test]
fn measurements_move_and_agree_with_each_other() {
    let mut meter = Client::of("harmonic-meter");
    let before = meter.number("current_l1");
    meter.wait(20);
    assert_ne!(meter.number("current_l1"), before);
    let apparent = meter.number("voltage_l1") * meter.number("current_l1");
    assert!((apparent / meter.number("apparent_power_l1") - 1.0).abs() < 0.02);
    assert!(
        (meter.number("active_power") / meter.number("float.active_power") - 1000.0).abs() < 1.0
    );
    let spectrum = [3, 5, 7, 31].map(|order| meter.number(&format!("voltage_harmonic_l2.{order}")));
    assert!(spectrum.is_sorted_by(|a, b| a > b), "{spectrum:?}");
}

#[test]
fn energy_counts_at_the_rate_of_the_power_and_the_clock_runs() {
    let mut meter = Client::of("harmonic-meter");
    let before = meter.number("active_energy_import");
    meter.wait(3600);
    assert!((meter.number("active_energy_import") - before - 65.55).abs() < 0.01);
    assert_eq!(meter.text("clock"), "2026-03-01T09:00:00");
}

#[test]
fn a_waveform_is_one_period_of_a_sine() {
    let Ok(Value::List(samples)) = Client::of("kr-102").reading("voltage_waveform") else {
        panic!()
    };
    let quarters = [0, 16, 32, 48].map(|index| samples[index].to_string());
    assert_eq!(quarters, ["0", "1500", "0", "-1500"]);
}

#[test]
fn one_alarm_comes_and_goes() {
    let mut regulator = Client::of("kr-102");
    regulator.wait(95);
    assert_eq!(regulator.text("high_temperature_alarm"), "true");
    regulator.wait(10);
    assert_eq!(regulator.text("high_temperature_alarm"), "false");
}

#[test]
fn the_event_log_grows_until_it_is_full_and_then_drops_its_oldest() {
    let mut meter = Client::of("harmonic-meter");
    let oldest = meter.text("event_log.1.time");
    meter.wait(RECORD_EVERY.as_secs());
    assert_eq!(meter.text("event_count"), "4");
    assert_eq!(meter.text("event_log.1.time"), oldest);
    assert_eq!(meter.text("event_log.4.time"), "2026-03-01T08:00:40");
    meter.wait(89 * RECORD_EVERY.as_secs());
    assert_eq!(meter.text("event_count"), "64");
    assert_eq!(meter.text("event_log.1.time"), "2026-03-01T08:18:00");
    assert_eq!(meter.text("event_log.64.time"), "2026-03-01T09:00:00");
}

#[test]
fn a_profile_without_hints_gets_good_values_of_every_type() {
    let client = Client::new(crate::testing::profile(
        "point = [
            { address = 0, name = 'voltage', type = 'u8', unit = 'V', scale = 0.1 },
            { address = 1, name = 'level', type = 'f64', order = 'DCBA', unit = 'm' },
            { address = 5, name = 'energy', type = 'bcd32', unit = 'MWh', scale = 0.01 },
            { address = 7, name = 'model', type = 'string', length = 2 },
            { address = 9, name = 'made', type = 'datetime', parts = ['year', 'month/day'] },
            { address = 11, name = 'host', type = 'ipv4' },
            { address = 13, name = 'trace', array = 4 },
            { address = 0xFFFF, name = 'last', table = 'input' },
            { name = 'twice', formula = '2 * level' },
        ]",
    ));
    let names = ["voltage", "level", "energy", "model", "made", "host", "trace", "last", "twice"];
    let expected = [
        "23",
        "200.0",
        "15.73",
        "SIMU",
        "2026-02-28",
        "192.0.2.1",
        "[1500,3000,1500,0]",
        "200",
        "400",
    ];
    assert_eq!(names.map(|name| client.text(name)), expected);
}
