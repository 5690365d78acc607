//! What a write means for the polls that it falls into.

use std::time::Duration;

use super::{Device, Line, models, unit};
use crate::model::{Block, Span, Table};
use crate::poll::{Operation, OperationId};
use crate::protocol::Request;

fn write(line: &mut Line, address: u16, word: u16) {
    let block = Block { span: Span::new(Table::Holding, address, 1), words: vec![word] };
    let write = Operation::Send(Request::WriteMany(block));
    line.scheduler.add_operation(0, OperationId(0), write, line.now);
}

fn send_requests(line: &mut Line, count: usize) {
    let total = line.requests.len() + count;
    while line.requests.len() < total {
        line.step(line.now + Duration::from_secs(1));
    }
}

fn values<'a>(line: &'a Line, point: &'a str, after: f64) -> Vec<String> {
    let readings = line.readings(1).filter(|reading| reading.0 > after && reading.1 == point);
    readings.map(|reading| reading.2).collect()
}

#[test]
fn nothing_from_before_a_write_is_published_after_it_acknowledged_or_not() {
    for (requests_before, is_acknowledged) in (0..6).flat_map(|n| [(n, true), (n, false)]) {
        let config = unit(1, "harmonic-meter", "groups = ['live']");
        let mut line = Line::new(&config, [(1, models::meter().with(20, &[577]))]);
        line.fault = Box::new(move |request, reply| {
            reply.truncate(if request.is_write() && !is_acknowledged { 0 } else { 256 });
            Duration::ZERO
        });
        line.run(2.99);
        send_requests(&mut line, requests_before);
        let before = line.second();
        write(&mut line, 2, 10);
        line.run(3.0);
        for (point, new) in [("pt_ratio", "10"), ("voltage_l1", "577")] {
            let values = values(&line, point, before);
            assert!(values.len() >= 3 && values.iter().all(|value| value == new), "{values:?}");
        }
    }
}

#[test]
fn a_setting_of_a_slower_group_is_read_again_after_a_write() {
    let mut line = Line::new(&unit(1, "breaker-2h", ""), [(1, models::breaker().with(0x11, &[9]))]);
    line.run(5.5);
    write(&mut line, 0x43, 0b1_0000_0111);
    let since = line.run(3.0);
    assert_eq!(values(&line, "operation_count", since), ["90"; 3]);
}

#[test]
fn the_power_factor_of_a_2h_never_has_an_old_sign() {
    let mut line = Line::new(&unit(1, "breaker-2h", ""), [(1, models::breaker().with(4, &[90]))]);
    line.run(12.5);
    line.device(1).set(4, &[80]);
    line.device(1).set(0x43, &[0b1000_0111]);
    let since = line.run(15.0);
    assert_eq!(values(&line, "power_factor", since), ["-0.8"; 3]);
}

#[test]
fn a_write_that_takes_effect_late_outdates_the_poll_when_it_is_read_back() {
    let profile = "point = [{ name = 'limit', address = 0, writable = true }, { name = 'other', address = 9 }]";
    let device = Device::default().with(0, &[1]).with(9, &[0]);
    let mut line = Line::with_profile(&unit(1, "own.toml", ""), profile, [(1, device)]);
    line.run(0.9);
    send_requests(&mut line, 1);
    line.device(1).set(0, &[2]);
    let limit = line.setups[0].profile.find("limit").unwrap();
    line.scheduler.add_operation(0, OperationId(0), Operation::ReadFresh([limit].into()), line.now);
    let since = line.run(0.9);
    assert_eq!(values(&line, "limit", since), ["2"]);
}

#[test]
fn a_run_of_writes_starves_only_what_cannot_fit_between_two_of_them() {
    for requests_between in [1, 2] {
        let config = unit(1, "harmonic-meter", "groups = ['live']\ninterval = '0s'");
        let mut line = Line::new(&config, [(1, models::meter().with(20, &[10]))]);
        let since = line.run(1.0) + 1.5;
        let mut voltages = 0;
        for ratio in 1..=200 {
            write(&mut line, 2, ratio);
            send_requests(&mut line, 1);
            let written = line.second();
            send_requests(&mut line, requests_between);
            // What is published as the next write leaves still belongs to this one.
            write(&mut line, 2, ratio);
            send_requests(&mut line, 1);
            for voltage in values(&line, "voltage_l1", written) {
                assert_eq!(voltage, ratio.to_string());
                voltages += 1;
            }
        }
        for point in ["relay.1", "frequency"] {
            assert!(line.good_times(1, point, since).len() >= 10, "{requests_between}: {point}");
        }
        assert!(requests_between == 1 || voltages > 0);
        let since = line.run(2.0);
        assert_eq!(line.latest(1, since)["voltage_l1"], "200");
    }
}

#[test]
fn a_long_read_does_not_publish_an_older_value_over_a_newer_one() {
    let profile = "point = [{ name = 'first', address = 0, group = 'slow' }, { name = 'last', address = 9, group = 'slow' }]\n[group]\nslow = '1h'";
    let device = Device::default().with(0, &[1]).with(9, &[5]);
    let mut line = Line::with_profile(&unit(1, "own.toml", ""), profile, [(1, device)]);
    let since = line.run(1.0) + 0.9;
    let [first, last] = ["first", "last"].map(|name| line.setups[0].profile.find(name).unwrap());
    line.scheduler.add_operation(
        0,
        OperationId(0),
        Operation::Read([first, last].into()),
        line.now,
    );
    send_requests(&mut line, 1);
    line.device(1).set(0, &[2]);
    line.scheduler.add_operation(0, OperationId(1), Operation::ReadFresh([first].into()), line.now);
    line.run(1.0);
    assert_eq!([values(&line, "first", since), values(&line, "last", since)], [["2"], ["5"]]);
}
