//! Each benchmark runs the release binary and its baseline against the same devices, and prints
//! rows for `docs/performance.md`. Start it with `benches/run.sh`.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod faults;
mod host;
mod influx;
mod mqtt;
mod process;
mod serial;
mod server;
#[path = "../tests/support/mod.rs"]
mod support;
mod tcp;

const BENCHMARKS: [(&str, fn()); 11] = [
    ("silence", serial::silence),
    ("cycle", serial::cycle),
    ("noise", serial::noise),
    ("cpu", tcp::cpu_and_memory),
    ("thousand", tcp::a_thousand_devices),
    ("host", host::beside_a_fast_bus),
    ("flat", tcp::flat_out),
    ("faults", faults::a_million_polls),
    ("mqtt", mqtt::live),
    ("backlog", mqtt::backlog),
    ("influx", influx::live),
];

fn main() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).unwrap();

    let names: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    assert!(
        names.iter().all(|name| BENCHMARKS.iter().any(|(known, _)| known == name)),
        "unknown benchmark"
    );
    println!("| Work | pollgate | Baseline | Target | Met |\n|---|---|---|---|---|");
    for (_, run) in BENCHMARKS
        .iter()
        .filter(|(name, _)| names.is_empty() || names.iter().any(|wanted| wanted == name))
    {
        run();
    }
}

fn report(work: &str, ours: &str, baseline: &str, target: &str, met: bool) {
    println!("| {work} | {ours} | {baseline} | {target} | {} |", if met { "yes" } else { "NO" });
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
