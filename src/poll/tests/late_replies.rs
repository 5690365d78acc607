use std::time::Duration;

use proptest::prelude::*;

use super::{Device, Line, unit};
use crate::protocol::Request;

/// Requests that all have replies of one length, and each register holds its own address.
const LOOK_ALIKES: &str = "block = [{ name = 'at', count = 4, first = 0, stride = 1000, point = [{ name = 'r', address = 0, count = 2 }] }]";
const SINGLES: &str =
    "point = [{ name = 'at.0.r.1', address = 0 }, { name = 'at.1.r.1', address = 1000 }]";

const FOUR_SINGLES: &str = "block = [{ name = 'at', count = 4, first = 0, stride = 1000, point = [{ name = 'r', address = 0, count = 1 }] }]";

fn look_alike() -> Device {
    (0..4).fold(Device::default(), |device, block| {
        device.with(block * 1000, &[block * 1000, block * 1000 + 1])
    })
}

fn assert_all_right(line: &Line, unit: u8) {
    for (second, name, value) in line.readings(unit).filter(|reading| !reading.2.starts_with("bad"))
    {
        let numbers: Vec<u32> = name.split('.').filter_map(|part| part.parse().ok()).collect();
        assert_eq!(value, (numbers[0] * 1000 + numbers[1] - 1).to_string(), "{name} at {second}");
    }
}

#[test]
fn a_reply_several_timeouts_late_passes_for_no_other_and_stops_no_neighbour() {
    for (profile, late_ms) in [
        (LOOK_ALIKES, 600),
        (LOOK_ALIKES, 1800),
        (LOOK_ALIKES, 4800),
        (SINGLES, 600),
        (SINGLES, 3000),
    ] {
        let config = unit(1, "own.toml", "") + &unit(2, "own.toml", "");
        let mut line = Line::with_profile(&config, profile, [(1, look_alike()), (2, look_alike())]);
        line.run(2.9);
        let mut delay = Duration::from_millis(late_ms);
        line.fault =
            Box::new(
                move |_, reply| {
                    if reply[0] == 1 { std::mem::take(&mut delay) } else { Duration::ZERO }
                },
            );
        line.run(27.0);
        [1, 2].into_iter().for_each(|unit| assert_all_right(&line, unit));
        assert_eq!(line.good_times(2, "at.1.r.1", 0.0).len(), 30, "{late_ms}");
        assert!(line.good_times(1, "at.1.r.1", 20.0).len() >= 9, "{late_ms}");
    }
}

#[test]
fn after_a_lost_reply_one_short_read_clears_the_way() {
    let mut line = Line::with_profile(&unit(1, "own.toml", ""), LOOK_ALIKES, [(1, look_alike())]);
    line.run(2.9);
    let mut lose = true;
    line.fault = Box::new(move |_, reply| {
        reply.truncate(if std::mem::take(&mut lose) { 0 } else { 256 });
        Duration::ZERO
    });
    let since = line.run(1.0);
    let counts: Vec<_> =
        line.requests_since(since).iter().map(|request| request.spans()[0].count).collect();
    assert_eq!(counts, [2, 2, 1, 2, 2, 2]);
}

#[test]
fn fences_that_are_lost_in_a_steady_rhythm_do_not_go_on_for_ever() {
    for (functions, phase) in [vec![3, 4], vec![3]].iter().flat_map(|f| [(f, 0), (f, 1), (f, 2)]) {
        let device = Device { functions: functions.clone(), ..look_alike() };
        let mut line = Line::with_profile(&unit(1, "own.toml", ""), LOOK_ALIKES, [(1, device)]);
        line.run(2.9);
        let mut count = phase;
        line.fault = Box::new(move |_, reply| {
            count += 1;
            reply.truncate(if count % 3 == 0 { 256 } else { 0 });
            Duration::ZERO
        });
        line.run(180.0);
        assert_all_right(&line, 1);
        let mut good = line.readings(1).filter(|reading| !reading.2.starts_with("bad"));
        assert!(good.any(|reading| reading.0 > 90.0), "{functions:?} {phase}");
    }
}

/// Damages or loses this share of the replies.
fn noise(line: &mut Line, share: f64) {
    let mut dice = fastrand::Rng::with_seed(7);
    line.fault = Box::new(move |_, reply| {
        match (dice.f64() < share, dice.bool()) {
            (true, true) => reply.clear(),
            (true, false) => *dice.choice(reply.iter_mut()).unwrap() ^= 1 << dice.u8(..8),
            (false, _) => {}
        }
        Duration::ZERO
    });
}

#[test]
fn a_noisy_line_delivers_though_all_reads_look_alike() {
    for functions in [vec![3, 4], vec![3]] {
        for (share, least) in [(0.03, 0.97), (0.2, 0.7)] {
            let device = Device { functions: functions.clone(), ..look_alike() };
            let mut line =
                Line::with_profile(&unit(1, "own.toml", ""), FOUR_SINGLES, [(1, device)]);
            noise(&mut line, share);
            line.run(1000.0);
            assert_all_right(&line, 1);
            let good = line.readings(1).filter(|reading| !reading.2.starts_with("bad")).count();
            assert!(good as f64 >= least * 4000.0, "{good} of 4000 with {share} spoilt");
        }
    }
}

#[test]
fn a_damaged_reply_of_the_right_length_costs_only_the_retry() {
    for place in 0..7 {
        let mut line = Line::with_profile(&unit(1, "own.toml", ""), SINGLES, [(1, look_alike())]);
        line.run(2.9);
        let mut flip = 0x10;
        line.fault = Box::new(move |_, reply| {
            reply[place] ^= std::mem::take(&mut flip);
            Duration::ZERO
        });
        let since = line.run(1.0);
        let starts: Vec<_> =
            line.requests_since(since).iter().map(|request| request.spans()[0].start).collect();
        assert_eq!(starts, [0, 0, 1000], "{place}");
    }
}

#[test]
fn a_unit_that_ignores_other_functions_is_soon_spared_them_and_stays_online() {
    let device = Device { functions: vec![3], silent_on_error: true, ..look_alike() };
    let mut line = Line::with_profile(&unit(1, "own.toml", ""), SINGLES, [(1, device)]);
    for _ in 0..10 {
        let mut lose = true;
        line.run(9.9 - line.second() % 1.0);
        line.fault = Box::new(move |_, reply| {
            reply.truncate(if std::mem::take(&mut lose) { 0 } else { 256 });
            Duration::ZERO
        });
    }
    assert_all_right(&line, 1);
    assert_eq!(line.statuses(1), [true]);
    assert_eq!(line.requests.iter().filter(|sent| sent.2.function() != 3).count(), 6);
}

#[test]
fn a_reply_that_is_left_from_the_last_process_passes_for_no_other() {
    for (profile, late_ms) in
        [(SINGLES, 300), (SINGLES, 900), (LOOK_ALIKES, 300), (LOOK_ALIKES, 2000)]
    {
        let mut line = Line::with_profile(&unit(1, "own.toml", ""), profile, [(1, look_alike())]);
        line.run(2.9);
        line.leave_reply(1, &[3, 2, 0x03, 0xE8], Duration::from_millis(late_ms));
        line.leave_reply(1, &[3, 4, 0x03, 0xE8, 0x03, 0xE9], Duration::from_millis(late_ms + 100));
        line.take_over();
        let since = line.run(10.0);
        assert_all_right(&line, 1);
        assert!(line.good_times(1, "at.1.r.1", since).len() >= 6, "{late_ms}");
    }
}

#[test]
fn any_number_of_replies_that_a_stalled_unit_owes_the_last_process_pass_for_no_other() {
    let (short, long): (&[u8], &[u8]) = (&[3, 2, 0x03, 0xE8], &[3, 4, 0x13, 0x1F, 0x09, 0x99]);
    for (shorts, longs) in [(2, 1), (2, 2), (3, 3), (0, 5), (1, 2)] {
        for stall_ms in [100, 420, 800, 2500] {
            let config = unit(1, "own.toml", "");
            let mut line = Line::with_profile(&config, LOOK_ALIKES, [(1, look_alike())]);
            for (place, reply) in (0..).zip([vec![short; shorts], vec![long; longs]].concat()) {
                line.leave_reply(1, reply, Duration::from_millis(stall_ms + 25 * place));
            }
            line.take_over();
            line.run(10.0);
            assert_all_right(&line, 1);
            assert!(line.good_times(1, "at.1.r.1", 0.0).len() >= 5, "{shorts} {longs} {stall_ms}");
        }
    }
}

#[test]
fn a_unit_that_serves_only_whole_blocks_is_polled_from_the_start_and_after_faults() {
    for count in [2, 4, 20] {
        let profile = format!("point = [{{ name = 'r', address = 0, count = {count} }}]");
        let device = Device::default().with(0, &[7; 20]);
        let mut line = Line::with_profile(&unit(1, "own.toml", ""), &profile, [(1, device)]);
        let whole_only = |mut losses: u8| -> Box<dyn FnMut(&_, &mut Vec<u8>) -> _> {
            Box::new(move |request: &Request, reply| {
                if request.function() != 3 || request.spans()[0].count != count || losses > 0 {
                    reply.clear();
                }
                losses = losses.saturating_sub(1);
                Duration::ZERO
            })
        };
        line.fault = whole_only(0);
        line.take_over();
        line.run(10.0);
        assert_eq!(line.statuses(1), [true], "{count}");
        assert!(line.good_times(1, "r.1", 0.0).len() >= 7, "{count}");
        for losses in [1, 2, 6] {
            line.fault = whole_only(losses);
            line.run(60.0);
            let since = line.run(10.0);
            assert!(line.good_times(1, "r.1", since).len() >= 9, "{count} after {losses}");
        }
    }
}

#[test]
fn losses_do_not_take_away_a_function_that_the_unit_has_answered() {
    let device = Device { functions: vec![3, 4], silent_on_error: true, ..look_alike() };
    let mut line = Line::with_profile(&unit(1, "own.toml", ""), FOUR_SINGLES, [(1, device)]);
    line.take_over();
    line.run(2.9);
    for mut fences_to_lose in [3, 0] {
        let mut lose = true;
        line.fault = Box::new(move |request, reply| {
            if request.function() == 4 && fences_to_lose > 0 {
                fences_to_lose -= 1;
                reply.clear();
            } else if std::mem::take(&mut lose) {
                reply.clear();
            }
            Duration::ZERO
        });
        let since = line.run(20.0);
        if fences_to_lose == 0 {
            assert_eq!(line.good_times(1, "at.3.r.1", since).len(), 20);
        }
    }
    assert_all_right(&line, 1);
}

#[test]
fn a_unit_that_refuses_everything_is_online_from_the_start() {
    let device = Device { refusing: Some(2), ..look_alike() };
    let mut line = Line::with_profile(&unit(1, "own.toml", ""), LOOK_ALIKES, [(1, device)]);
    line.take_over();
    line.run(1.0);
    assert_eq!((line.statuses(1), line.bad_points(1).len()), (vec![true], 8));
}

proptest! {
    #![proptest_config(crate::testing::seeded(24))]

    #[test]
    fn no_mix_of_faults_gives_a_wrong_value_or_a_stall(seed: u64, one_in in 3..20u32, singles: bool) {
        let config = unit(1, "own.toml", "interval = '200ms'") + &unit(2, "own.toml", "");
        let mut line = Line::with_profile(&config, if singles { SINGLES } else { LOOK_ALIKES }, [(1, look_alike()), (2, look_alike())]);
        let mut dice = fastrand::Rng::with_seed(seed);
        line.fault = Box::new(move |_, reply| {
            match dice.u32(0..4 * one_in) {
                0 => return Duration::from_millis(dice.u64(400..4800)),
                1 => reply.truncate(dice.usize(..reply.len())),
                2 => *dice.choice(reply.iter_mut()).unwrap() ^= 1 << dice.u8(..8),
                3 => {
                    *reply = vec![reply[0], reply[1] | 0x80, 2];
                    reply.extend(crate::link::framer::checksum(reply, false));
                }
                _ => {}
            }
            Duration::ZERO
        });
        line.run(600.0);
        line.fault = Box::new(|_, _| Duration::ZERO);
        line.run(30.0);
        let since = line.run(10.0);
        for unit in [1, 2] {
            assert_all_right(&line, unit);
            prop_assert!(line.good_times(unit, "at.1.r.1", since).len() >= 9);
        }
    }
}
