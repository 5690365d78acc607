//! Event logs of devices that refuse, stumble or are cleared.

use std::time::Duration;

use super::events::{Meter, ORDERS, Order};
use super::{Device, Line, models, unit};
use crate::model::{Block, Span, Table};
use crate::poll::{Done, Operation, OperationId, Outcome};
use crate::protocol::Request;

const LIST: &str = "
[[block]]
point = [{ name = 'ratio', address = 0 }, { name = 'count', address = 99, invalid = [0xFFFF] }]
[[block]]
name = 'log'
address = 100
count = 12
stride = 7
point = [
  { name = 'current', address = 0, formula = 'value * ratio' },
  { name = 'time', address = 1, type = 'datetime', parts = ['year', 'month', 'day', 'hour', 'minute', 'second'] },
]
[[event]]
name = 'fault'
records = 'log'
count = 'count'
time = 'time'
";

fn list(profile: &str, records: u16) -> Line {
    let words = (0..12).flat_map(|second| [5, 26, 12, 19, 8, 0, second]);
    let device = Device::default().with(0, &[40]).with(99, &[records]);
    let device = device.with(100, &words.collect::<Vec<_>>());
    Line::with_profile(&unit(1, "own.toml", "points = ['ratio']"), profile, [(1, device)])
}

/// Runs an operation to its end, and lets `disturb` act before each request.
fn operate(
    line: &mut Line,
    operation: Operation,
    mut disturb: impl FnMut(&mut Line),
) -> Result<Done, String> {
    let before = line.outcomes.len();
    line.scheduler.add_operation(0, OperationId(0), operation, line.now);
    for _ in 0..1000 {
        disturb(line);
        line.step(line.now + Duration::from_secs(1));
        for (.., outcome) in &line.outcomes[before..] {
            if let Outcome::Finished(_, result) = outcome {
                return result.clone();
            }
        }
    }
    panic!("it does not end");
}

fn collect(line: &mut Line) -> Result<Done, String> {
    operate(line, Operation::Collect(0), |_| {})
}

#[test]
fn a_log_is_read_in_pieces_that_the_unit_takes_whether_it_refuses_or_ignores() {
    for (max_read, silent_on_error) in
        [60, 7, 5, 2].into_iter().flat_map(|n| [(n, true), (n, false)])
    {
        let mut meter = Meter::new(Order::NewestFirst);
        (meter.line.device(1).max_read, meter.line.device(1).silent_on_error) =
            (max_read, silent_on_error);
        meter.record(12);
        meter.line.run(if max_read == 60 { 0.0 } else { 60.0 });
        meter.expect_all_within_15_s();
        meter.record(1);
        meter.expect_all_within_15_s();
        meter.line.device(1).refusals = 0;
        meter.record(1);
        meter.expect_all_within_15_s();
        assert_eq!((meter.line.device(1).refusals, meter.line.statuses(1)), (0, vec![true]));
    }
}

#[test]
fn a_record_that_is_read_in_pieces_is_never_made_of_two() {
    for (seed, order) in (0..).zip(ORDERS) {
        let (mut meter, mut dice) = (Meter::new(order), fastrand::Rng::with_seed(seed));
        (meter.line.device(1).max_read, meter.line.device(1).silent_on_error) = (4, false);
        for step in 0..600 {
            if dice.u8(..25) == 0 {
                meter.clock += 60;
                meter.record(1);
                meter.in_log.last_mut().unwrap()[0] = 0x0101 + (step & 1);
                meter.lay_out();
            }
            meter.line.step(meter.line.now + Duration::from_secs(1));
        }
        meter.line.run(30.0);
        assert_eq!(meter.line.events().len(), meter.made.len(), "{order:?}");
        for (record, time) in meter.in_log.iter().zip(&meter.made) {
            let state = if record[0] == 0x0102 { "on" } else { "off" };
            let words = format!("soe at {time}: source input_2, state {state}");
            assert!(meter.line.events().iter().any(|event| event.words == words), "{words}");
        }
    }
}

#[test]
fn a_collect_fails_unless_it_has_read_the_whole_log() {
    let mut line = list(LIST, 0xFFFF);
    assert_eq!(collect(&mut line), Err("cannot read the event log fault (count is bad)".into()));

    line.device(1).set(99, &[12]);
    line.device(1).holding.remove(&150);
    assert!(collect(&mut line).unwrap_err().contains("illegal address"));
    line.device(1).set(150, &[26]);

    line.device(1).refusing = Some(6);
    assert!(collect(&mut line).unwrap_err().contains("busy"));
    line.device(1).refusing = None;

    let restless = |line: &mut Line| *line.device(1).holding.get_mut(&100).unwrap() += 1;
    assert!(operate(&mut line, Operation::Collect(0), restless).unwrap_err().contains("changing"));

    // A check of a full log would not look at this slot.
    assert_eq!(collect(&mut line), Ok(Done::Collected));
    line.device(1).set(100 + 7 * 9, &[77]);
    assert_eq!(collect(&mut line), Ok(Done::Collected));
    assert!(line.events().last().unwrap().words.ends_with("current 3080"));
}

#[test]
fn a_count_that_reads_0_once_during_a_collect_hides_no_record() {
    let (mut line, mut counts) = (list(LIST, 0), [0].into_iter());
    let count = |line: &mut Line| line.device(1).set(99, &[counts.next().unwrap_or(3)]);
    assert_eq!(operate(&mut line, Operation::Collect(0), count), Ok(Done::Collected));
    assert_eq!(line.events().len(), 3);
}

#[test]
fn a_records_formula_takes_a_ratio_from_outside_it_and_a_new_ratio_is_no_event() {
    let latest = LIST.replace(
        "records = 'log'\ncount = 'count'\ntime = 'time'",
        "points = ['log.1']\ntime = 'log.1.time'",
    );
    for profile in [LIST, &latest] {
        let mut line = list(profile, 1);
        line.run(15.0);
        line.device(1).set(0, &[100]);
        line.run(15.0);
        line.device(1).set(100, &[6]);
        line.run(15.0);
        let currents: Vec<_> =
            line.events().iter().map(|event| event.words.rsplit(' ').next()).collect();
        assert_eq!(currents, [Some("200"), Some("600")]);
    }
}

#[test]
fn records_that_go_missing_for_a_while_are_not_published_again() {
    let cases = [(1, 0, 4.0), (5, 0, 4.0), (5, 2, 4.0), (64, 0, 4.0), (5, 0, 120.0)];
    for (order, (records, false_count, seconds)) in
        ORDERS.into_iter().flat_map(|order| cases.map(|case| (order, case)))
    {
        for restarts in [false, true] {
            let mut meter = Meter::new(order);
            meter.record(records);
            meter.expect_all_within_15_s();
            meter.line.device(1).set(1024, &[false_count]);
            meter.line.run(seconds);
            if restarts {
                meter.line.restart();
            }
            meter.record(1);
            meter.expect_all_within_15_s();
        }
    }
}

#[test]
fn a_false_count_soon_after_a_true_erasure_gives_no_record_a_second_id() {
    let mut meter = Meter::new(Order::NewestFirst);
    meter.record(3);
    meter.expect_all_within_15_s();
    meter.in_log.clear();
    meter.record(1);
    while meter.line.events().len() < 4 {
        meter.line.run(0.1);
    }
    // The first three have then been missing for 10 s, and the fourth only at this one look.
    meter.line.run(9.0);
    meter.line.device(1).set(1024, &[0]);
    meter.line.run(5.0);
    meter.lay_out();
    meter.line.run(15.0);
    assert_eq!(meter.line.events().len(), 4);
}

#[test]
fn the_same_record_in_a_log_that_has_truly_been_cleared_is_a_new_event() {
    for (records, by_command, restarts) in
        [(1, false, false), (3, false, true), (1, true, true), (3, true, false)]
    {
        let mut meter = Meter::new(Order::NewestFirst);
        meter.record(records);
        meter.expect_all_within_15_s();
        meter.in_log.truncate(1);
        if by_command {
            collect(&mut meter.line).unwrap();
            let clear = Block { span: Span::new(Table::Holding, 18, 1), words: vec![0x55AA] };
            operate(&mut meter.line, Operation::Send(Request::WriteMany(clear)), |_| {}).unwrap();
            meter.line.run(1.0);
        } else {
            meter.line.device(1).set(1024, &[0]);
            meter.line.run(20.0);
        }
        if restarts {
            meter.line.restart();
        }
        meter.lay_out();
        meter.line.run(15.0);
        assert_eq!(meter.line.events().len(), records + 1);
        let last = meter.line.outcomes.iter().rev().find_map(|(.., outcome)| match outcome {
            Outcome::Found(update) => Some(update),
            _ => None,
        });
        assert!(last.unwrap().surely_new);
    }
}

#[test]
fn a_second_trip_at_another_current_is_an_event_and_a_blank_reply_is_none() {
    let trip = [0x2612, 0x1908, 0x0007, 1000, 12, 0b1000];
    let mut line =
        Line::new(&unit(3, "breaker-2h", ""), [(3, models::breaker().with(0x1A, &trip))]);
    let steps: [(u16, &[u16], usize); 6] = [
        (0x1D, &[1000], 1),
        (0x1A, &[0; 6], 1),
        (0x1A, &trip, 1),
        (0x1D, &[1200], 2),
        (0x1D, &[0, 0, 0], 2),
        (0x1A, &trip, 3),
    ];
    for (address, words, events) in steps {
        line.device(3).set(address, words);
        line.run(3.0);
        line.restart();
        line.run(3.0);
        assert_eq!(line.events().len(), events);
    }
    assert!(line.events()[1].words.contains("current 1200 A"));
}

#[test]
fn an_event_waits_for_a_ratio_that_is_refused_but_not_for_ever() {
    for (refused_for, words) in [(20.0, "current 200"), (200.0, "current ratio is bad")] {
        let mut line = list(LIST, 1);
        line.device(1).holding.remove(&0);
        line.run(refused_for);
        line.device(1).set(0, &[40]);
        line.run(30.0);
        let events = line.events();
        assert!(events.len() == 1 && events[0].words.ends_with(words), "{events:?}");
    }
}

#[test]
fn a_write_long_after_a_collect_is_not_taken_for_an_erase() {
    let mut line = list(&erased_by_ratio(), 1);
    line.run(15.0);
    assert_eq!(operate(&mut line, Operation::Collect(0), |_| {}), Ok(Done::Collected));
    line.device(1).set(99, &[0]);
    // The write comes in the middle of the next round, which finds the count at 0.
    let sent = line.requests.len();
    while !line.requests[sent..].iter().any(|sent| sent.2.spans()[0].start == 99) {
        line.step(line.now + Duration::from_secs(1));
    }
    assert_eq!(events_once_written_and_counted_again(&mut line), 1);
}

#[test]
fn a_write_after_an_outage_is_not_taken_for_an_erase() {
    let mut line = list(&erased_by_ratio(), 1);
    line.run(15.0);
    assert_eq!(operate(&mut line, Operation::Collect(0), |_| {}), Ok(Done::Collected));
    line.scheduler.link_failed("unplugged", line.now);
    line.device(1).set(99, &[0]);
    while line.statuses(1) != [true, false, true] {
        line.step(line.now + Duration::from_secs(1));
    }
    assert_eq!(events_once_written_and_counted_again(&mut line), 1);
}

#[test]
fn only_the_write_of_a_command_that_collects_is_taken_for_an_erase() {
    for (profile, events) in [(LIST.to_owned(), 1), (erased_by_ratio(), 2)] {
        let mut line = list(&profile, 1);
        line.run(15.0);
        assert_eq!(operate(&mut line, Operation::Collect(0), |_| {}), Ok(Done::Collected));
        line.device(1).set(99, &[0]);
        assert_eq!(events_once_written_and_counted_again(&mut line), events);
    }
}

/// Writes the ratio, and then lets the count return to 1.
fn events_once_written_and_counted_again(line: &mut Line) -> usize {
    let write = Request::WriteOne { table: crate::model::Table::Holding, address: 0, word: 40 };
    operate(line, Operation::Send(write), |_| {}).unwrap();
    line.run(2.0);
    line.device(1).set(99, &[1]);
    line.run(15.0);
    line.events().len()
}

fn erased_by_ratio() -> String {
    LIST.replace("'ratio', address = 0", "'ratio', address = 0, writable = true, range = [0, 99]")
        + "[[command]]\nname = 'clear'\nsteps = [{ collect = 'fault' }, { write = 'ratio', value = 40 }]"
}
