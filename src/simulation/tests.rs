//! Runs seeds: fixed ones, or those that the environment names.

use std::ops::Range;
use std::panic::catch_unwind;
use std::time::Instant;

use super::operator::run;
use super::report::Counts;

const FIXED_SEEDS: Range<u64> = 0..60;

#[derive(Default)]
struct Summary {
    seeds: u64,
    failed: Vec<u64>,
    counts: Counts,
}

impl Summary {
    fn run(&mut self, seed: u64, is_traced: bool) {
        self.seeds += 1;
        let Ok(report) = catch_unwind(|| run(seed, is_traced)) else {
            println!("seed {seed}: panicked");
            return self.failed.push(seed);
        };
        for line in report.trace.iter().flatten() {
            println!("{line}");
        }
        for (kind, words) in &report.violations {
            println!("seed {seed}: {kind:?} {words}");
        }
        if !report.violations.is_empty() {
            self.failed.push(seed);
        }
        self.counts.add(report.counts);
    }

    fn assert_none_failed(&self) {
        println!("{} seeds: {:?}", self.seeds, self.counts);
        let failed = &self.failed;
        assert!(failed.is_empty(), "seeds {failed:?} fail; replay one with POLLGATE_SEEDS=SEED");
    }
}

pub fn chosen_seeds() -> Option<Range<u64>> {
    let number = |text: &str| text.parse::<u64>().expect("POLLGATE_SEEDS is like 7 or 100..200");
    std::env::var("POLLGATE_SEEDS").ok().map(|text| match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

#[test]
fn the_promises_hold() {
    let chosen = chosen_seeds();
    let seeds = chosen.clone().unwrap_or(FIXED_SEEDS);
    assert!(!seeds.is_empty(), "POLLGATE_SEEDS names no seed");
    let is_replay = seeds.end - seeds.start == 1;
    let mut summary = Summary::default();
    seeds.for_each(|seed| summary.run(seed, is_replay));
    summary.assert_none_failed();
    if chosen.is_none() {
        let Counts { faults, values, confirmed_orders, events, alarms, .. } = summary.counts;
        let least = [faults, values, confirmed_orders, events, alarms].into_iter().min();
        assert!(least > Some(100), "too little was checked");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..4 {
        let (first, second) = (run(seed, true), run(seed, true));
        let traces = [&first, &second].map(|report| report.trace.as_ref().unwrap());
        assert!(traces[0].len() > 100);
        for (once, again) in traces[0].iter().zip(traces[1]) {
            assert_eq!(once, again, "seed {seed}");
        }
        assert!(first == second, "seed {seed}");
        assert_eq!(run(seed, false).counts, first.counts, "tracing changes seed {seed}");
    }
}

mod benchmark {
    use super::*;

    /// Prints a row for docs/performance.md.
    #[test]
    #[ignore = "a benchmark, which benches/run.sh runs"]
    fn ten_million_exchanges() {
        let (first, began) = (u64::from(fastrand::u32(..)), Instant::now());
        let mut summary = Summary::default();
        while summary.counts.exchanges < 10_000_000 {
            summary.run(first + summary.seeds, false);
        }
        let Summary { seeds, failed, counts: Counts { exchanges, faults, .. } } = &summary;
        println!(
            "| Ten million simulated exchanges | {} of {seeds} seeds from {first} break a promise; \
         {faults} faults; {:.0} exchanges a second | | none | {} |",
            failed.len(),
            *exchanges as f64 / began.elapsed().as_secs_f64(),
            if failed.is_empty() { "yes" } else { "NO" },
        );
        summary.assert_none_failed();
    }
}
