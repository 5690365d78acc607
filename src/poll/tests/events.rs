use std::collections::BTreeSet;

use proptest::prelude::*;
use serde_json::Value;

use super::{Line, models, unit};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    NewestFirst,
    OldestFirst,
    Ring,
    RingBackwards,
}

pub const ORDERS: [Order; 4] =
    [Order::NewestFirst, Order::OldestFirst, Order::Ring, Order::RingBackwards];

pub struct Meter {
    pub line: Line,
    order: Order,
    /// Since the last clearing.
    pub in_log: Vec<[u16; 7]>,
    /// The times of all records ever made.
    pub made: Vec<String>,
    pub clock: u16,
}

impl Meter {
    pub fn new(order: Order) -> Self {
        let line =
            Line::new(&unit(1, "harmonic-meter", "points = ['frequency']"), [(1, models::meter())]);
        Self { line, order, in_log: Vec::new(), made: Vec::new(), clock: 20_000 }
    }

    pub fn record(&mut self, count: usize) {
        for _ in 0..count {
            self.clock += 1;
            let (hour, minute, second) = (self.clock / 3600, self.clock / 60 % 60, self.clock % 60);
            self.in_log.push([0x0102, 26, 12, 19, hour, minute, second]);
            self.made.push(format!("2026-12-19T{hour:02}:{minute:02}:{second:02}"));
        }
        self.lay_out();
    }

    pub fn lay_out(&mut self) {
        let total = self.in_log.len();
        let mut slots = self.in_log[total.saturating_sub(64)..].to_vec();
        if matches!(self.order, Order::Ring | Order::RingBackwards) && total > 64 {
            slots.rotate_right(total % 64);
        }
        if matches!(self.order, Order::NewestFirst | Order::RingBackwards) {
            slots.reverse();
        }
        self.line.device(1).set(1024, &[vec![slots.len() as u16], slots.concat()].concat());
    }

    fn published(&self) -> Vec<String> {
        let time = |members: &str| {
            serde_json::from_str::<Value>(members).unwrap()["data"]["time"].as_str().unwrap().into()
        };
        self.line.events().iter().map(|event| time(&event.members)).collect()
    }

    #[track_caller]
    pub fn expect_all_within_15_s(&mut self) {
        self.line.run(15.0);
        let published = self.published();
        let same = published.iter().zip(&self.made).take_while(|(a, b)| a == b).count();
        assert_eq!(published[same..], self.made[same..], "{:?}", self.order);
        let ids: BTreeSet<_> = self.line.events().iter().map(|event| event.id.clone()).collect();
        assert_eq!(ids.len(), self.made.len());
    }
}

#[test]
fn each_record_is_published_once_oldest_first_in_any_order_of_log() {
    for order in ORDERS {
        let mut meter = Meter::new(order);
        for count in [3, 0, 1, 2, 57, 1, 1, 1, 5, 40, 30, 63, 1] {
            meter.record(count);
            meter.expect_all_within_15_s();
        }
        assert!(meter.line.events().iter().all(|event| !event.members.contains("after_gap")));
        assert_eq!(
            meter.line.events()[0].words,
            "soe at 2026-12-19T05:33:21: source input_2, state on"
        );
    }
}

#[test]
fn records_made_during_a_restart_or_after_a_clearing_are_found() {
    for order in ORDERS {
        let mut meter = Meter::new(order);
        meter.record(5);
        meter.expect_all_within_15_s();
        meter.record(2);
        meter.line.restart();
        meter.expect_all_within_15_s();
        for refill in [7, 0, 1] {
            meter.in_log.clear();
            meter.record(refill);
            meter.expect_all_within_15_s();
        }
    }
}

#[test]
fn a_clock_that_is_set_back_changes_neither_what_is_found_nor_its_order() {
    for (order, before) in ORDERS.into_iter().flat_map(|order| [(order, 10), (order, 64)]) {
        let mut meter = Meter::new(order);
        meter.record(before);
        meter.expect_all_within_15_s();
        meter.record(1);
        meter.clock -= 10_000;
        for count in [2, 1, 1] {
            meter.record(count);
            meter.expect_all_within_15_s();
        }
    }
}

#[test]
fn a_contact_that_bounces_within_one_second_gives_an_event_for_each_record() {
    for order in ORDERS {
        let mut meter = Meter::new(order);
        for _ in 0..3 {
            meter.clock = 20_000;
            meter.record(1);
            meter.expect_all_within_15_s();
        }
    }
}

#[test]
fn records_of_one_second_keep_the_order_that_they_were_made_in() {
    for order in ORDERS {
        let mut meter = Meter::new(order);
        meter.record(3);
        meter.line.run(15.0);
        let on = meter.in_log[2];
        let off = [&[0x0101], &on[1..]].concat().try_into().unwrap();
        meter.in_log.extend([off, on, off]);
        meter.lay_out();
        meter.line.run(15.0);
        let states: Vec<_> =
            meter.line.events()[3..].iter().map(|event| event.words.ends_with("on")).collect();
        assert_eq!(states, [false, true, false], "{order:?}");
    }
}

#[test]
fn records_that_may_have_been_overwritten_are_spoken_of() {
    for order in ORDERS {
        let mut meter = Meter::new(order);
        meter.record(1);
        meter.expect_all_within_15_s();
        meter.record(70);
        meter.made.drain(1..7);
        meter.expect_all_within_15_s();
        let warnings: Vec<_> =
            meter.line.events().iter().map(|event| event.words.contains("overwritten")).collect();
        assert!(warnings[1] && warnings.iter().filter(|&&warned| warned).count() == 1);
    }
}

#[test]
fn a_record_in_a_full_log_is_in_time_on_a_busy_line_too() {
    for breakers in [1, 4] {
        let others: String = (2..2 + breakers)
            .map(|number| unit(number, "breaker-2h", "pace.power_factor = 'demand'"))
            .collect();
        let slow =
            super::Device { latency: std::time::Duration::from_millis(200), ..models::breaker() };
        let devices = (2..2 + breakers)
            .map(|number| (number, slow.clone()))
            .chain([(1, models::meter()), (9, models::compensator())]);
        let config = unit(1, "harmonic-meter", "") + &others + &unit(9, "reactive-compensator", "");
        let mut meter =
            Meter { line: Line::new(&config, devices), ..Meter::new(Order::OldestFirst) };
        for count in [64].into_iter().chain([1; 20]) {
            meter.record(count);
            meter.expect_all_within_15_s();
        }
    }
}

#[test]
fn watching_a_full_log_costs_a_few_short_reads() {
    for order in ORDERS {
        let mut meter = Meter::new(order);
        meter.record(100);
        meter.line.run(15.0);
        let since = meter.line.run(60.0);
        let of_the_log = meter
            .line
            .requests_since(since)
            .into_iter()
            .flat_map(|request| request.spans())
            .filter(|span| span.start >= 1024);
        let counts: Vec<_> = of_the_log.map(|span| span.count).collect();
        assert!(counts.len() <= 60 && counts.iter().all(|&count| count <= 8), "{counts:?}");
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(40))]

    #[test]
    fn a_log_that_moves_while_it_is_read_loses_and_repeats_nothing(order in 0..4usize, before in 1..64usize, seed: u64) {
        let (mut meter, mut dice) = (Meter::new(ORDERS[order]), fastrand::Rng::with_seed(seed));
        meter.record(before);
        meter.expect_all_within_15_s();
        for _ in 0..150 {
            meter.record(usize::from(dice.u8(..3) == 0));
            meter.line.step(meter.line.now + std::time::Duration::from_secs(1));
        }
        meter.expect_all_within_15_s();
    }
}

#[test]
fn a_new_trip_time_or_a_newly_set_cause_is_one_event_and_a_reset_is_none() {
    for choice in ["", "points = ['closed']\ninterval = '1min'"] {
        let mut line = Line::new(&unit(3, "breaker-2h", choice), [(3, models::breaker())]);
        let steps: [(u16, &[u16], usize); 7] = [
            (0x1F, &[0], 0),
            (0x1A, &[0x2612, 0x1908, 0x0007, 0x47C3, 12, 0b1000], 1),
            (0x1F, &[0], 1),
            (0x1F, &[0b0001], 2),
            (0x1C, &[0x0500], 3),
            (0x1A, &[0; 6], 3),
            (0x1A, &[0x2612, 0x2000, 0], 4),
        ];
        for (address, words, events) in steps {
            line.device(3).set(address, words);
            line.run(15.0);
            assert_eq!(line.events().len(), events);
            line.restart();
            line.run(15.0);
            assert_eq!(line.events().len(), events);
        }
        let data = &serde_json::from_str::<Value>(&line.events()[0].members).unwrap()["data"];
        assert_eq!(
            [&data["time"], &data["current"], &data["delay"], &data["cause_instantaneous"]]
                .map(ToString::to_string),
            ["\"2026-12-19T08:00:07\"", "19870", "0.12", "true"]
        );
    }
}
