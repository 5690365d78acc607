//! CPU, memory and polls a second over Modbus TCP, to a JSON lines file.

use std::io::{BufRead, BufReader};
use std::sync::LazyLock;
use std::thread::sleep;
use std::time::Duration;

use crate::process::{Process, total};
use crate::server::Server;
use crate::support::Site;
use crate::{median, report};

pub const TO_FILE: &str = "[output.jsonl]\npath = 'records.jsonl'\n";
/// The half second puts both ends of a measurement between two bursts of polls.
pub const WARM_UP: Duration = Duration::from_millis(2500);
pub const WINDOW: Duration = Duration::from_secs(10);
pub const ROUNDS: usize = 5;

/// Medians of the rounds, apart from the missed polls and the peak.
pub struct Usage {
    pub cpu: f64,
    pub baseline_cpu: f64,
    pub peak_mib: f64,
    pub private_mib: f64,
    pub missed: u64,
}

impl Usage {
    /// The two take turns. `check` is given each round's site, to see that the records arrived.
    pub fn measure(devices: usize, outputs: &str, check: impl Fn(&Site, u64)) -> Self {
        let server = Server::start();
        let (mut ours, mut theirs, mut peak_mib, mut missed) = (Vec::new(), Vec::new(), 0f64, 0);
        let mut private = Vec::new();
        for _ in 0..ROUNDS {
            let mut baseline = Process::baseline(&["tcp", &server.port, &devices.to_string()]);
            sleep(WARM_UP);
            theirs.push(baseline.cpu_over(WINDOW));
            drop(baseline);

            let site = server.site(devices, "1s", outputs);
            let mut gateway = Process::gateway(&site);
            sleep(WARM_UP);
            ours.push(gateway.cpu_over(WINDOW));
            peak_mib = peak_mib.max(gateway.peak_mib());
            private.push(gateway.private_mib());
            missed += total(&site, "missed_polls");
            check(&site, devices as u64 * WINDOW.as_secs());
        }
        let private_mib = median(private);
        Self { cpu: median(ours), baseline_cpu: median(theirs), peak_mib, private_mib, missed }
    }

    pub fn report(&self, work: &str, target: &str, met: bool) {
        let Self { cpu, baseline_cpu, peak_mib, private_mib, missed } = self;
        let ours = format!(
            "{cpu:.2} ms of CPU a second ({:.2} ×), {peak_mib:.1} MiB ({private_mib:.1} private), {missed} missed polls",
            cpu / baseline_cpu
        );
        report(
            work,
            &ours,
            &format!("libmodbus {baseline_cpu:.2} ms"),
            target,
            met && *missed == 0,
        );
    }
}

fn records_in(site: &Site) -> u64 {
    let file = BufReader::new(std::fs::File::open(site.path("records.jsonl")).unwrap());
    file.split(b'\n')
        .map(Result::unwrap)
        .filter(|line| line.starts_with(br#"{"kind":"values""#))
        .count() as u64
}

fn to_file(devices: usize) -> Usage {
    Usage::measure(devices, TO_FILE, |site, least| assert!(records_in(site) >= least))
}

/// Measured once, since it is also the baseline of other rows.
pub fn hundred_to_file() -> &'static Usage {
    static USAGE: LazyLock<Usage> = LazyLock::new(|| to_file(100));
    &USAGE
}

pub fn cpu_and_memory() {
    let hundred = hundred_to_file();
    hundred.report(
        "100 devices × 100 points a second",
        "1.6 ×, 12 MiB",
        hundred.cpu <= 1.6 * hundred.baseline_cpu && hundred.peak_mib <= 12.0,
    );
}

pub fn a_thousand_devices() {
    let (hundred, thousand) = (hundred_to_file(), to_file(1000));
    let (cpu, memory) = (thousand.cpu / hundred.cpu, thousand.peak_mib / hundred.peak_mib);
    let work = format!("1000 devices: {cpu:.1} times that CPU, {memory:.1} times that memory");
    thousand.report(&work, "ten times, no missed poll", cpu <= 10.0 && memory <= 10.0);
}

pub fn flat_out() {
    let (server, window) = (Server::start(), Duration::from_secs(3));
    let (mut ours, mut theirs, mut written) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let baseline = Process::baseline(&["flat", &server.port]);
        sleep(Duration::from_millis(500));
        theirs.push(server.rate_over(window));
        drop(baseline);

        let (site, before) = (server.site(1, "0s", TO_FILE), server.served());
        let gateway = Process::gateway(&site);
        sleep(Duration::from_millis(500));
        ours.push(server.rate_over(window));
        drop(gateway);
        written.push(records_in(&site) as f64 / (server.served() - before) as f64);
    }
    let (ours, theirs, written) = (median(ours), median(theirs), median(written));
    let result = format!(
        "{ours:.0} polls a second ({:.0} %), {:.0} % of them written",
        ours / theirs * 100.0,
        written * 100.0
    );
    report(
        "One device of 100 registers, flat out",
        &result,
        &format!("libmodbus {theirs:.0}"),
        "93 %",
        ours >= 0.93 * theirs && written > 0.98,
    );
}
