//! Units that are particular about their requests.

use std::time::Duration;

use super::{Device, Line, unit};
use crate::model::Span;

fn line(profile: &str, device: Device) -> Line {
    Line::with_profile(&unit(1, "own.toml", ""), profile, [(1, device)])
}

fn reads(line: &Line) -> Vec<Span> {
    line.requests_since(0.0).iter().map(|request| request.spans()[0]).collect()
}

#[test]
fn polls_probes_fences_and_halves_are_even_or_aligned() {
    for (rule, alignment) in [("even_reads = true", 1), ("align_reads = 2", 2)] {
        let profile = format!(
            "device = {{ {rule}, max_read = 7 }}
            point = [{{ name = 'a', address = 1, count = 9 }}, {{ name = 'b', address = 11, type = 'u32', count = 5 }}]"
        );
        let mut line = line(&profile, Device::default().with(0, &[1; 22]));
        line.run(5.0);
        assert_eq!((line.latest(1, 0.0).len(), line.bad_points(1).len()), (14, 0), "{rule}");
        line.device(1).holding.remove(&5);
        line.run(10.0);
        line.device(1).online = false;
        line.run(30.0);
        line.device(1).online = true;
        let since = line.run(20.0);
        assert!(!line.good_times(1, "b.5", since).is_empty(), "{rule}");
        let bad = line.bad_points(1);
        assert!(bad.contains(&"a.5") && bad.len() <= 2, "{rule}: {bad:?}");
        for read in reads(&line).into_iter().filter(|read| !read.table.holds_bits()) {
            assert!(read.count % 2 == 0 && read.count < 7 && read.start % alignment == 0, "{read}");
        }
    }
}

#[test]
fn a_point_is_read_alone_a_helper_is_not_published_and_requests_keep_their_pause() {
    let profile = "device.pause = '80ms'
        point = [
          { name = 'helper', address = 0, hidden = true },
          { name = 'lonely', address = 1, alone = true },
          { name = 'product', address = 2, formula = 'value * helper' },
        ]";
    let mut line = line(profile, Device::default().with(0, &[2, 3, 4]));
    line.run(5.0);
    let expected = [("lonely", "3".to_owned()), ("product", "8".to_owned())];
    assert_eq!(line.latest(1, 0.0), expected.into());
    assert!(reads(&line).iter().all(|read| read.count == 1));
    assert!(line.requests.windows(2).all(|pair| pair[1].0 - pair[0].0 > 0.08));
    assert_eq!(line.good_times(1, "product", 0.0).len(), 5);
}

#[test]
fn a_unit_that_ignores_a_wrong_address_is_online_with_its_other_points() {
    for (says_so, wrong) in [(false, 0), (true, 0), (false, 4), (true, 2)] {
        let profile = format!(
            "device.silent_on_error = {says_so}\npoint = [{{ name = 'a', address = 0, count = 5, first = 0 }}]"
        );
        let mut device = Device::default().with(0, &[1; 5]);
        device.silent_on_error = true;
        device.latency = Duration::from_millis(5);
        device.holding.remove(&wrong);
        let mut line = line(&profile, device);
        line.run(90.0);
        let since = line.run(30.0);
        assert_eq!(line.statuses(1), [true], "{says_so} {wrong}");
        assert_eq!(line.bad_points(1), [format!("a.{wrong}")]);
        assert!(line.good_times(1, "a.3", since).len() > 15, "{says_so} {wrong}");
    }
}

#[test]
fn a_unit_is_found_when_most_of_its_addresses_are_wrong() {
    let mut device = Device::default().with(40, &[7]);
    device.silent_on_error = true;
    let mut line = line("point = [{ name = 'a', address = 0, count = 5, stride = 10 }]", device);
    line.run(240.0);
    assert_eq!(line.statuses(1), [false, true]);
    assert_eq!(line.latest(1, 0.0)["a.5"], "7");
}
