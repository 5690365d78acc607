use std::time::Duration;

use super::{Device, Line, compensators, models, unit};
use crate::protocol::Request;

fn compensator(change: impl FnOnce(&mut Device)) -> Line {
    let mut line = Line::new(&compensators(1..=1, ""), [(1, models::compensator())]);
    change(line.device(1));
    line
}

#[test]
fn a_refused_address_is_found_and_named_and_the_rest_keeps_coming() {
    let mut line =
        compensator(|device| device.holding.retain(|&address, _| address != 20 && address != 73));
    line.run(30.0);
    assert_eq!(line.bad_points(1), ["reactive_power_l2", "undervoltage_limit"]);
    assert_eq!(line.good_times(1, "frequency", 0.0).len(), 30);
    assert!(
        line.notices()[0].contains("illegal address (exception 02)): reactive_power_l2"),
        "{:?}",
        line.notices()
    );
    line.run(300.0);
    let since = line.run(60.0);
    assert!(line.requests_since(since).len() <= 2 * 60 + 8);
    assert_eq!(line.notices().len(), 2);
}

#[test]
fn a_value_computed_from_a_refused_register_is_bad() {
    let mut line = compensator(|device| device.holding.retain(|&address, _| address != 39));
    line.run(5.0);
    assert_eq!(line.latest(1, 0.0)["current_l1"], "bad: current_scale is bad");
}

#[test]
fn a_refused_reserved_row_costs_no_point() {
    let mut line = compensator(|device| device.holding.retain(|&address, _| address != 77));
    line.run(10.0);
    line.device(1).refusals = 0;
    line.run(600.0);
    assert_eq!((line.bad_points(1).len(), line.device(1).refusals), (0, 0));
}

#[test]
fn a_limit_on_the_size_of_a_read_is_learned() {
    for (largest, code) in [(16, 3), (30, 3), (7, 2)] {
        let mut line = compensator(|device| device.max_read = largest);
        line.fault = Box::new(move |_, reply| {
            if reply[1] == 0x83 {
                *reply = vec![1, 0x83, code];
                reply.extend(crate::link::framer::checksum(reply, false));
            }
            Duration::ZERO
        });
        line.run(69.9);
        line.device(1).refusals = 0;
        let since = line.run(20.0);
        assert_eq!(line.device(1).refusals, 0, "{largest}");
        assert!(line.readings(1).all(|reading| !reading.2.starts_with("bad")));
        assert!(
            line.requests_since(since).len() <= 20 * (39usize.div_ceil(largest.into()) + 2),
            "{largest}"
        );
        assert!(line.notices()[0].contains("at once"));
    }
}

#[test]
fn a_device_that_refuses_for_a_while_is_whole_again_within_15_s() {
    let fitted = || models::ontek(&[101, 3901]);
    let cases = [
        ("reactive-compensator", models::compensator()),
        ("breaker-2h", models::breaker()),
        ("kr-102", models::kr102()),
        ("ontek-grid", fitted()),
    ];
    for (profile, device) in cases {
        let mut healthy = Line::new(&unit(1, profile, ""), [(1, device.clone())]);
        healthy.run(15.0);
        for (code, from, seconds) in [
            (2, 0.0, 3.0),
            (2, 10.0, 0.3),
            (4, 10.0, 5.0),
            (1, 0.0, 8.0),
            (6, 0.0, 5.0),
            (3, 10.0, 30.0),
        ] {
            let mut line = Line::new(&unit(1, profile, ""), [(1, device.clone())]);
            line.run(from);
            line.device(1).refusing = Some(code);
            line.run(seconds);
            line.device(1).refusing = None;
            line.run(15.0);
            assert_eq!(
                line.latest(1, 0.0),
                healthy.latest(1, 0.0),
                "{profile}, exception {code} for {seconds} s"
            );
            assert_eq!(line.statuses(1), [true]);
        }
    }
}

#[test]
fn a_device_that_refuses_everything_does_not_take_the_bus() {
    let mut line = compensator(|device| device.refusing = Some(2));
    line.run(600.0);
    let since = line.run(60.0);
    assert!(line.requests_since(since).len() < 120, "{}", line.requests_since(since).len());
    assert_eq!(line.bad_points(1).len(), 92);
}

#[test]
fn a_kr102_that_refuses_or_ignores_0x41_is_read_with_03() {
    for silent_on_error in [false, true] {
        let device = Device { functions: vec![1, 3], silent_on_error, ..models::kr102() };
        let mut line = Line::new(&unit(1, "kr-102", ""), [(1, device.with(0x201, &[398]))]);
        line.run(120.0);
        assert_eq!(line.statuses(1), [true]);
        assert!(line.good_times(1, "voltage_l1_l3", 0.0).len() >= 117);
        assert!(line.readings(1).all(|reading| !reading.2.starts_with("bad")));
        assert!(line.device(1).refusals <= 5);
        assert!(
            line.notices().iter().all(|notice| notice.contains("0x41"))
                && !line.notices().is_empty()
        );
    }
}

#[test]
fn a_kr102_goes_back_to_0x41_after_a_passing_refusal() {
    let mut line = Line::new(&unit(1, "kr-102", ""), [(1, models::kr102())]);
    line.run(5.5);
    line.device(1).functions = vec![1, 3];
    line.run(3.0);
    line.device(1).functions.push(0x41);
    line.run(10.0);
    let since = line.run(1.0);
    assert!(matches!(line.requests_since(since)[..], [Request::Read(_), Request::Scatter { .. }]));
}

#[test]
fn a_meter_that_is_silent_on_one_address_keeps_its_other_points() {
    for missing in [77, 2, 2010] {
        let mut meter = models::meter();
        meter.holding.remove(&missing);
        let mut line = Line::new(&unit(1, "harmonic-meter", ""), [(1, meter)]);
        line.run(60.0);
        let since = line.run(60.0);
        let ignored: Vec<_> = line
            .latest(1, since)
            .into_iter()
            .filter(|(_, value)| value.contains("no reply"))
            .collect();
        assert_eq!(ignored.len(), 1, "{missing}: {ignored:?}");
        assert!(line.good_times(1, "frequency", since).len() >= 55, "{missing}");
        assert_eq!(line.statuses(1), [true], "{missing}");
    }
}
