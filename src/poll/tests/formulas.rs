//! A value that is worked out from several requests was true at one moment, or is bad.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::{Device, Line, models, unit};
use crate::model::Body;
use crate::poll::{Done, Operation, OperationId, Outcome};

/// Ways to write one counter, whose low half is at LOW and whose high half is at HIGH.
const COUNTERS: [&str; 5] = [
    "point = [{ name = 'total', address = LOW, formula = 'value + high * 65536' }, { name = 'high', address = HIGH }]",
    "point = [{ name = 'total', address = HIGH, formula = 'value * 65536 + low' }, { name = 'low', address = LOW }]",
    "point = [{ name = 'total', formula = 'low + high * 65536' }, { name = 'low', address = LOW }, { name = 'high', address = HIGH }]",
    "point = [{ name = 'total', address = LOW, formula = 'value + upper' }, { name = 'upper', formula = 'high * 65536' }, { name = 'high', address = HIGH }]",
    "point = [{ name = 'total', address = LOW, formula = 'value + high * 65536' }, { name = 'high', address = HIGH, group = 'slow' }]\n[group]\nslow = '1h'",
];

struct Counter {
    line: Line,
    low: u16,
    high: u16,
    total: u32,
    /// Every total that the device has had.
    truths: BTreeSet<String>,
}

impl Counter {
    fn all() -> impl Iterator<Item = Self> {
        let layouts = COUNTERS.into_iter().flat_map(|text| [(text, 78, 80), (text, 80, 78)]);
        layouts.map(|(text, low, high)| Self::new(text, low, high))
    }

    fn new(profile: &str, low: u16, high: u16) -> Self {
        let profile = profile.replace("LOW", &low.to_string()).replace("HIGH", &high.to_string());
        // The spare point gives a read of another length, which clears the way after a lost reply.
        let profile = profile
            .replace("= [", "= [{ name = 'spare', address = 0, type = 'u32', group = 'rare' }, ");
        let group = if profile.contains("[group]") { "" } else { "[group]" };
        let profile = format!("{profile}\n{group}\nrare = 'demand'");
        let device = Device::default().with(0, &[0, 0]).with(79, &[0]);
        let line = Line::with_profile(&unit(1, "own.toml", ""), &profile, [(1, device)]);
        Self { line, low, high, total: 60_000, truths: BTreeSet::new() }
    }

    /// Counts on by `step` before each request.
    fn run(&mut self, seconds: f64, step: u32) {
        let end = self.line.now + Duration::from_secs_f64(seconds);
        while self.line.now < end {
            self.total += step;
            self.truths.insert(self.total.to_string());
            self.line.device(1).set(self.low, &[self.total as u16]);
            self.line.device(1).set(self.high, &[(self.total >> 16) as u16]);
            self.line.step(end);
        }
    }

    /// Checks them, and returns how many were good.
    #[track_caller]
    fn good_totals(&self) -> usize {
        let totals = self.line.readings(1).filter(|reading| reading.1 == "total");
        let good: Vec<_> = totals.filter(|reading| !reading.2.starts_with("bad")).collect();
        for (second, _, total) in &good {
            assert!(self.truths.contains(total), "{total} at {second} s");
        }
        good.len()
    }
}

#[test]
fn a_counter_in_two_requests_is_never_torn_from_the_first_poll_on() {
    for step in [3001, 5999, 9001] {
        for mut counter in Counter::all() {
            counter.run(60.0, step);
            assert_eq!(counter.good_totals(), 60);
        }
    }
}

#[test]
fn a_steady_poll_takes_no_request_more() {
    for mut counter in Counter::all() {
        counter.run(4.9, 1);
        let since = counter.line.second();
        counter.run(20.0, 1);
        assert_eq!(counter.line.requests_since(since).len(), 2 * 20);
        assert_eq!(counter.good_totals(), 25);
    }
}

#[test]
fn halves_that_one_request_can_hold_come_in_one() {
    let filler = "{ name = 'word', address = 0, count = 78 }, { name = 'between', address = 79 }, { name = 'more', address = 81, count = 70 }";
    let profile = format!(
        "point = [{filler}, {{ name = 'total', address = 78, formula = 'value + high * 65536' }}, {{ name = 'high', address = 80 }}]\n[device]\nmax_read = 80"
    );
    let device = Device::default().with(0, &[0; 151]);
    let mut line = Line::with_profile(&unit(1, "own.toml", ""), &profile, [(1, device)]);
    line.run(0.99);
    let spans: Vec<_> = line.requests_since(0.0).iter().map(|request| request.spans()[0]).collect();
    assert_eq!(spans.len(), 2);
    assert!(spans.iter().any(|span| span.start <= 78 && span.end() > 80), "{spans:?}");
}

#[test]
fn lost_replies_tear_no_counter() {
    for (seed, mut counter) in (0..).zip(Counter::all()) {
        let mut dice = fastrand::Rng::with_seed(seed);
        counter.line.fault = Box::new(move |_, reply| {
            reply.truncate(if dice.u8(..10) == 0 { 0 } else { 256 });
            Duration::ZERO
        });
        counter.run(120.0, 5999);
        assert!(counter.good_totals() > 60);
    }
}

#[test]
fn an_on_demand_read_is_not_torn_and_its_registers_are_those_of_its_value() {
    for mut counter in Counter::all() {
        let profile = Arc::clone(&counter.line.setups[0].profile);
        let total = profile.find("total").unwrap();
        for id in 0..30 {
            let read = Operation::ReadFresh([total].into());
            counter.line.scheduler.add_operation(0, OperationId(id), read, counter.line.now);
            counter.run(0.7, 5999);
        }
        let mut reads = 0;
        for (.., outcome) in &counter.line.outcomes {
            if let Outcome::Finished(_, Ok(Done::Read(values))) = outcome {
                for reading in [&values.readings[0].1, &profile.evaluate(total, &values.raw[..])] {
                    assert!(counter.truths.contains(&reading.as_ref().unwrap().to_string()));
                }
                reads += 1;
            }
        }
        assert_eq!(reads, 30);
    }
}

#[test]
fn halves_that_both_change_at_every_request_give_a_bad_value_and_the_poll_ends() {
    for mut counter in Counter::all() {
        counter.run(10.0, 70_001);
        assert_eq!(counter.good_totals(), 0);
        let latest = counter.line.latest(1, 9.0);
        assert_eq!(latest["total"], "bad: its inputs changed each time that it was read");
        assert!(counter.line.requests_since(9.0).len() <= 6);
        counter.run(2.0, 0);
        assert_eq!(counter.good_totals(), 2);
    }
}

#[test]
fn an_input_whose_changes_do_not_matter_costs_nothing() {
    let profile = "point = [{ name = 'total', address = LOW, formula = 'if(high >= 0, value, 0)' }, { name = 'high', address = HIGH }]";
    let mut counter = Counter::new(profile, 78, 80);
    counter.run(10.0, 70_001);
    assert_eq!(counter.line.good_times(1, "total", 0.0).len(), 10);
    assert_eq!(counter.line.requests_since(1.0).len(), 2 * 9);
}

#[test]
fn what_a_sub_device_shows_while_it_is_out_of_reach_is_never_good() {
    for period in 3..12 {
        let config = unit(1, "ontek-grid", "points = ['climate.1.temperature']");
        let mut line = Line::new(&config, [(1, models::ontek(&[3901]))]);
        for step in 0..300 {
            let is_online = step / period % 2 == 0;
            line.device(1).set_coils(3902, &[is_online.into()]);
            line.device(1).set(3901, &[if is_online { 235 } else { 0 }]);
            line.step(line.now + Duration::from_secs(1));
        }
        let seen: BTreeSet<_> = line.readings(1).map(|reading| reading.2).collect();
        assert!(seen.contains("23.5") && !seen.contains("0"), "{period}: {seen:?}");
    }
}

#[test]
fn a_meters_steady_poll_is_one_record_of_four_requests() {
    let config = unit(1, "harmonic-meter", "points = ['voltage_l1', 'relay.1', 'input.1']");
    let mut line = Line::new(&config, [(1, models::meter())]);
    line.run(10.0);
    let of_polls = |since| {
        line.requests_since(since).iter().filter(|request| request.spans()[0].start < 1024).count()
    };
    assert_eq!([of_polls(0.0), of_polls(1.0)], [4 * 10 + 1, 4 * 9]);
    let is_values =
        |outcome: &&(_, _, Outcome)| matches!(outcome.2, Outcome::Publish(Body::Values(_)));
    assert_eq!(line.outcomes.iter().filter(is_values).count(), 10);
}
