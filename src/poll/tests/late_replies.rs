use std::time::Duration;

use proptest::prelude::*;

use super::{Device, Line, unit};

/// Requests that all have replies of one length, and each register holds its own address.
const LOOK_ALIKES: &str = "block = [{ name = 'at', count = 4, first = 0, stride = 1000, point = [{ name = 'r', address = 0, count = 2 }] }]";
const SINGLES: &str =
    "point = [{ name = 'at.0.r.1', address = 0 }, { name = 'at.1.r.1', address = 1000 }]";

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
                    *reply = vec![reply[0], 0x83, 2];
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
