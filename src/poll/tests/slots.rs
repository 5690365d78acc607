use std::time::Duration;

use super::{Device, Line, models, unit};
use crate::alarm::{Alarms, ReadAt};
use crate::model::Body;
use crate::poll::Outcome;

fn host(device: Device, more: &str) -> Line {
    Line::new(&format!("baud = 9600\n{}", unit(1, "ontek-grid", more)), [(1, device)])
}

#[test]
fn empty_slots_are_neither_polled_nor_published() {
    let mut line = host(models::ontek(&[201, 3951]), "");
    line.run(120.0);
    let slots: std::collections::BTreeSet<_> =
        line.latest(1, 0.0).keys().filter_map(|name| Some(name.rsplit_once('.')?.0)).collect();
    assert_eq!(slots, ["climate.6", "ups.2"].into());
    let registers = line.requests_since(10.0).into_iter().filter(|request| request.function() == 3);
    assert!(
        registers
            .flat_map(|request| request.spans())
            .all(|span| [0, 87, 201, 257, 3951].contains(&span.start))
    );
}

#[test]
fn a_sub_device_that_is_fitted_or_removed_is_noticed_within_a_minute() {
    let mut line = host(models::ontek(&[]), "");
    for (wait, base, name) in
        [(7.0, 101, "ups.1"), (13.0, 29301, "pdu.8"), (29.0, 4511, "climate.62")]
    {
        line.run(wait);
        line.device(1).set_coils(base, &[1, 1, 1]);
        let since = line.run(60.0);
        assert_eq!(line.latest(1, since)[format!("{name}.general_alarm").as_str()], "true");
        line.device(1).set_coils(base, &[0]);
        line.run(2.0);
        let since = line.run(5.0);
        assert!(!line.latest(1, since).keys().any(|point| point.starts_with(name)));
    }
    let setup = &line.setups[0];
    let mut alarms =
        Alarms::new(setup.profile.clone(), Default::default(), setup.poll_list.polled.clone());
    let (mut changes, at) = (Vec::new(), ReadAt { time: Default::default(), instant: line.now });
    for (.., outcome) in &line.outcomes {
        if let Outcome::Publish(Body::Values(values)) = outcome {
            changes.extend(alarms.take(values, at));
        }
    }
    let changes: Vec<_> = changes.iter().map(|change| change.active).collect();
    assert_eq!(changes, [true, false].repeat(3));
    assert!(
        line.notices().contains(&"now fitted: pdu.8")
            && line.notices().contains(&"no longer fitted: pdu.8")
    );
}

#[test]
fn a_slot_that_has_just_been_emptied_costs_one_refusal_and_gives_no_bad_point() {
    let mut line = host(models::ontek(&[101, 3901]), "try_gaps = false");
    line.run(9.9);
    line.device(1).set_coils(101, &[0]);
    line.device(1).holding.retain(|address, _| !(101..200).contains(address));
    let since = line.run(70.0);
    assert_eq!((line.device(1).refusals, line.notices()), (1, vec!["no longer fitted: ups.1"]));
    assert!(line.readings(1).all(|reading| !reading.2.starts_with("bad")));
    assert_eq!(line.good_times(1, "climate.1.temperature", since).len(), 70);
}

#[test]
fn the_leftovers_of_a_sub_device_out_of_reach_are_bad() {
    let mut line = host(models::ontek(&[101]).with(125, &[2301]), "");
    line.run(9.9);
    line.device(1).set_coils(102, &[0, 1]);
    let since = line.run(70.0);
    for (name, value) in
        line.latest(1, since).into_iter().filter(|(name, _)| name.starts_with("ups"))
    {
        let expected =
            [("ups.1.fitted", "true"), ("ups.1.online", "false"), ("ups.1.offline_alarm", "true")]
                .into_iter()
                .find(|good| good.0 == name);
        assert_eq!(
            value,
            expected.map_or("bad: the host cannot reach this sub-device", |good| good.1),
            "{name}"
        );
    }
}

#[test]
fn a_battery_has_as_many_cells_as_its_groups_count() {
    // The third group's count is a leftover.
    let battery = models::ontek(&[16601])
        .with(16601, &[2])
        .with(16613, &[3])
        .with(16653, &[2])
        .with(16693, &[99]);
    for choice in ["", "points = ['battery.*.cell.*.voltage']"] {
        let mut line = host(battery.clone(), choice);
        let cells = |line: &Line, since| {
            line.latest(1, since)
                .keys()
                .filter(|name| name.contains(".cell.") && name.ends_with(".voltage"))
                .count()
        };
        line.run(10.0);
        assert_eq!(cells(&line, 0.0), 5);
        line.device(1).set(16653, &[1]);
        line.run(2.0);
        let since = line.run(2.0);
        assert_eq!(cells(&line, since), 4);
    }
}

#[test]
fn a_tolerant_host_takes_fewer_requests_and_a_strict_one_is_soon_left_in_peace() {
    let requests = [false, true].map(|lenient| {
        let mut line =
            host(Device { lenient, ..models::ontek(&[101, 3901, 3911, 3921, 4601]) }, "");
        line.run(70.0);
        assert!(line.device(1).refusals < 30);
        line.device(1).refusals = 0;
        let since = line.run(600.0);
        assert_eq!((line.device(1).refusals, line.bad_points(1).len()), (0, 0));
        assert_eq!(line.good_times(1, "climate.3.temperature", since).len(), 600);
        line.requests_since(since).len()
    });
    assert!(requests[1] < requests[0] * 2 / 3, "{requests:?}");
}

#[test]
fn only_the_gap_that_a_host_refuses_is_avoided() {
    let mut device = models::ontek(&[3901, 3911, 3921, 3931]);
    device
        .holding
        .extend((3901..3940).filter(|&address| address != 3915).map(|address| (address, 0)));
    let mut line = host(device, "points = ['climate.*.temperature']\nrepeats.climate = 4");
    line.device(1).latency = std::time::Duration::from_millis(50);
    line.run(19.9);
    let since = line.run(1.0);
    let registers =
        line.requests_since(since).into_iter().filter(|request| request.function() == 3);
    assert_eq!(
        registers.map(ToString::to_string).collect::<Vec<_>>(),
        ["read holding 3901-3911", "read holding 3921-3931"]
    );
}

#[test]
fn a_user_can_forbid_trying_gaps() {
    let mut line = host(models::ontek(&[3901, 3911]), "try_gaps = false");
    line.run(120.0);
    assert_eq!(line.device(1).refusals, 0);
}

#[test]
fn a_slot_that_is_emptied_just_after_it_was_found_gives_no_value() {
    let profile =
        "[[block]]\nname = 'slot'\naddress = 0\ncount = 1\nstride = 10\npresent = 'fitted'
        point = [{ name = 'fitted', address = 0, hidden = true }, { name = 'level', address = 1 }]";
    let device = Device::default().with(0, &[1, 7]);
    let mut line = Line::with_profile(&unit(1, "own.toml", ""), profile, [(1, device)]);
    while line.device(1).requests.is_empty() {
        line.step(line.now + Duration::from_secs(1));
    }
    line.device(1).set(0, &[0, 0]);
    line.run(5.0);
    assert_eq!(line.readings(1).count(), 0);
    line.device(1).set(0, &[1, 7]);
    line.run(60.0);
    assert_eq!(line.latest(1, 0.0)["slot.1.level"], "7");
}
