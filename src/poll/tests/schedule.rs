use std::time::Duration;

use super::{Line, compensators, models, unit};
use crate::model::{Span, Table};
use crate::poll::{Operation, OperationId};
use crate::protocol::Request;

/// Leaves a 2H with its live request and its settings.
const ONE_REQUEST: &str = "pace.power_factor = 'demand'";

fn slow_breaker() -> super::Device {
    super::Device { latency: Duration::from_millis(200), ..models::breaker() }
}

#[test]
fn an_hour_of_polls_does_not_drift() {
    let mut line = Line::new(&compensators(1..=1, ""), [(1, models::compensator())]);
    line.run(3600.0);
    let times = line.good_times(1, "voltage_l1", 0.0);
    assert_eq!(times.len(), 3600);
    assert!(times.iter().all(|time| (time.fract() - times[0]).abs() < 0.001));
    assert!((60..=61).contains(&line.good_times(1, "mode", 0.0).len()));
}

#[test]
fn steady_cycles_take_two_requests_of_a_kr102_and_one_of_a_2h() {
    let config = unit(1, "kr-102", "") + &unit(2, "breaker-2h", "");
    let mut line = Line::new(&config, [(1, models::kr102()), (2, slow_breaker())]);
    line.run(9.99);
    let since = line.run(15.0);
    let count = |unit| {
        line.requests.iter().filter(|request| request.0 >= since && request.1 == unit).count()
    };
    // Every 5 s the 2H is also asked for its power factor, and for the sign of that.
    assert_eq!([count(1), count(2)], [30, 15 + 3 * 2]);
    assert_eq!(line.bad_points(2), ["trip_time"]);
    assert!(
        line.readings(2).all(|(_, name, value)| name == "trip_time" || !value.starts_with("bad"))
    );
}

#[test]
fn polls_missed_in_a_stall_are_skipped_not_queued() {
    let mut line = Line::new(&compensators(1..=1, ""), [(1, models::compensator())]);
    line.run(4.5);
    line.now += Duration::from_secs(10);
    let since = line.run(3.0);
    assert_eq!(line.good_times(1, "voltage_l1", since).len(), 4);
    assert_eq!(line.setups[0].device.health.lock().missed_polls, 9);
}

#[test]
fn with_eight_dead_units_a_live_one_keeps_its_polls_and_each_returns_within_15_s() {
    for (timeout, live) in [("500ms", 1), ("500ms", 9), ("700ms", 5), ("1s", 1)] {
        let config = format!("timeout = '{timeout}'\n{}", compensators(1..=9, ""));
        let mut line = Line::new(&config, [(live, models::compensator())]);
        line.run(120.0);
        let times = line.good_times(live, "voltage_l1", 0.0);
        let kept = |seconds: f64| {
            times.iter().filter(|&&time| time < times[0] + seconds).count() as f64 / seconds
        };
        assert!(
            kept(20.0) >= 0.95 && kept(100.0) >= 0.95,
            "{timeout}: {} {}",
            kept(20.0),
            kept(100.0)
        );
        assert!(line.good_times(live, "mode", 0.0).len() >= 2);
        for returning in (1..=9).filter(|&unit| unit != live) {
            assert_eq!(line.statuses(returning), [false]);
            line.devices.insert(returning, models::compensator());
            let since = line.run(15.0);
            assert!(
                !line.good_times(returning, "voltage_l1", since).is_empty(),
                "{timeout}: unit {returning}"
            );
        }
    }
}

#[test]
fn an_overloaded_bus_slows_fairly_starves_nothing_and_knows_it() {
    let config: String = (1..=6).map(|number| unit(number, "breaker-2h", ONE_REQUEST)).collect();
    let mut line = Line::new(
        &(config + &compensators(7..=7, "")),
        (1..=6).map(|number| (number, slow_breaker())),
    );
    line.run(30.0);
    let since = line.run(300.0);
    let polls: Vec<_> =
        (1..=6).map(|number| line.good_times(number, "voltage_l1", since).len()).collect();
    assert!(
        polls.iter().max().unwrap() - polls.iter().min().unwrap() <= 2 && polls[0] > 140,
        "{polls:?}"
    );
    assert!((1..=6).all(|number| line.good_times(number, "rated_current", since).len() == 5));
    let (load, overloaded) = line.scheduler.load(line.now);
    assert!(overloaded && load > 0.99, "{load}");

    line.devices.insert(7, models::compensator());
    let since = line.run(15.0);
    assert!(!line.good_times(7, "voltage_l1", since).is_empty());
}

#[test]
fn a_line_of_three_models_misses_no_poll_and_is_not_called_overloaded() {
    let config =
        unit(1, "harmonic-meter", "") + &unit(3, "breaker-2h", "") + &compensators(4..=4, "");
    let mut line =
        Line::new(&config, [(1, models::meter()), (3, slow_breaker()), (4, models::compensator())]);
    while line.second() < 600.0 {
        line.run(1.0);
        assert!(!line.scheduler.load(line.now).1);
        let missed: u64 =
            line.setups.iter().map(|setup| setup.device.health.lock().missed_polls).sum();
        assert_eq!(missed, 0);
    }
    assert!((60..=61).contains(&line.good_times(1, "voltage_thd_l1", 0.0).len()));
}

#[test]
fn a_device_polled_flat_out_leaves_the_others_their_times() {
    let config = compensators(1..=1, "interval = '0s'") + &compensators(2..=2, "");
    let mut line = Line::new(&config, [1, 2].map(|number| (number, models::compensator())));
    line.run(130.0);
    assert_eq!(line.good_times(2, "voltage_l1", 0.0).len(), 130);
    assert!(line.good_times(1, "voltage_l1", 0.0).len() > 1100);
    assert!([1, 2].iter().all(|&number| line.good_times(number, "mode", 0.0).len() >= 3));
    assert!(!line.scheduler.load(line.now).1);
}

#[test]
fn slow_groups_of_several_devices_are_spread_over_time() {
    let mut line =
        Line::new(&compensators(1..=6, ""), (1..=6).map(|number| (number, models::compensator())));
    line.run(200.0);
    let mut times: Vec<_> =
        (1..=6).map(|number| line.good_times(number, "mode", 100.0)[0] % 60.0).collect();
    times.sort_by(f64::total_cmp);
    assert!(times.windows(2).all(|pair| pair[1] - pair[0] > 1.5), "{times:?}");
}

#[test]
fn one_lost_reply_is_no_outage() {
    let mut line = Line::new(&compensators(1..=1, ""), [(1, models::compensator())]);
    line.run(5.5);
    let mut lose = true;
    line.fault = Box::new(move |_, reply| {
        reply.truncate(if std::mem::take(&mut lose) { 0 } else { 256 });
        Duration::ZERO
    });
    line.run(4.4);
    assert_eq!((line.statuses(1), line.good_times(1, "voltage_l1", 0.0).len()), (vec![true], 10));
}

#[test]
fn a_write_goes_ahead_of_waiting_polls() {
    let mut line = Line::new(
        &compensators(1..=20, "interval = '100ms'"),
        (1..=20).map(|number| (number, models::compensator())),
    );
    line.run(10.0);
    let write = Request::WriteOne { table: Table::Holding, address: 72, word: 2400 };
    line.scheduler.add_operation(7, OperationId(1), Operation::Send(write.clone()), line.now);
    let since = line.run(1.0);
    assert_eq!(line.requests_since(since)[0], &write);
    assert_eq!(line.device(8).writes, [(6, 72, 2400)]);
}

#[test]
fn a_run_of_commands_is_no_overload() {
    let keys = format!("interval = '300ms'\n{ONE_REQUEST}");
    let mut line = Line::new(&unit(1, "breaker-2h", &keys), [(1, slow_breaker())]);
    line.run(5.0);
    for id in 0..100 {
        let key = Request::WriteOne { table: Table::Holding, address: 0x50, word: 2 };
        line.scheduler.add_operation(0, OperationId(id), Operation::Send(key), line.now);
        line.run(0.4);
        assert!(!line.scheduler.load(line.now).1);
    }
    assert!(line.setups[0].device.health.lock().missed_polls > 10);
}

#[test]
fn a_changed_ratio_never_meets_a_reading_from_before_it() {
    let mut line =
        Line::new(&unit(1, "harmonic-meter", ""), [(1, models::meter().with(20, &[577]))]);
    line.run(20.9);
    line.device(1).set(2, &[10]);
    let since = line.run(1.0);
    assert_eq!(line.latest(1, since)["voltage_l1"], "577");
    let signed = Span::new(Table::Holding, 29, 17);
    let reads = line.requests.iter().flat_map(|request| request.2.spans());
    assert!(reads.filter(|span| span.overlaps(signed)).all(|span| span.contains(signed)));
}

#[test]
fn a_profile_with_nothing_to_read_does_not_spin() {
    let profile = "point = [{ name = 'two', formula = '1 + 1' }]";
    let mut line = Line::with_profile(&unit(1, "own.toml", "interval = '0s'"), profile, []);
    line.run(10.0);
    assert!(line.requests.is_empty());
}
