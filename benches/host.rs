//! A fully fitted ONTEK host, beside a bus that cannot wait.

use std::sync::mpsc::channel;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::process::{Process, total};
use crate::support::models::{self, ONTEK_KINDS};
use crate::support::{Act, Device, Site, Wire, device};
use crate::tcp::{self, ROUNDS, TO_FILE, WARM_UP, WINDOW};
use crate::{median, report};

const FAST_PROFILE: &str = "name = 'fast'\npoint = [{ name = 'level', address = 0 }]";

/// Every slot, and in each battery monitor four groups of 90 cells.
fn full_host() -> Device {
    let mut slots = Vec::new();
    for (first, stride, count, ..) in ONTEK_KINDS {
        slots.extend((0..count).map(|slot| first + slot * stride));
    }
    let mut host = models::ontek(&slots);
    for monitor in (0..4).map(|slot| 16601 + slot * 3000) {
        host.set(monitor, &[4]);
        (0..4).for_each(|group| host.set(monitor + 12 + group * 40, &[90]));
    }
    host
}

/// The most that one record of the host has.
fn points_in_a_poll(site: &Site) -> usize {
    let records = std::fs::read_to_string(site.path("records.jsonl")).unwrap();
    let mut most = 0;
    // The last line may be on its way.
    for record in records.lines().rev().skip(1).take(100) {
        let record: serde_json::Value = serde_json::from_str(record).unwrap();
        most = most.max(record["values"].as_object().map_or(0, |values| values.len()));
    }
    most
}

pub fn beside_a_fast_bus() {
    let (mut cpu, mut gaps, mut missed, mut points) = (Vec::new(), Vec::new(), 0, 0);
    for _ in 0..ROUNDS {
        let host = Wire::tcp([(1, full_host())]);
        let fast = Wire::tcp([(1, Device::default().with(0, &[1]))]);
        let (sender, requests) = channel();
        fast.fault(move |exchange| {
            let _ = sender.send(Instant::now());
            vec![Act::Send(exchange.reply)]
        });
        let config = format!(
            "state_dir = 'state'\n{}{}interval = '1s'\n{}{}interval = '50ms'\n{TO_FILE}",
            host.bus("host"),
            device("host", "ontek-grid", 1),
            fast.bus("fast"),
            device("fast", "fast.toml", 1),
        );
        let site = Site::new("").with("pollgate.toml", &config).with("fast.toml", FAST_PROFILE);
        let mut gateway = Process::gateway(&site);
        sleep(WARM_UP);
        cpu.push(gateway.cpu_over(WINDOW));
        missed += total(&site, "missed_polls");
        let times: Vec<_> = requests.try_iter().collect();
        let gap = times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
        gaps.push(gap.div_duration_f64(Duration::from_millis(1)));
        points = points_in_a_poll(&site);
    }
    let (cpu, gap) = (median(cpu), median(gaps));
    let ours = cpu * 1e6 / points as f64;
    let plain = tcp::hundred_to_file().cpu * 1e6 / 10_000.0;
    report(
        &format!(
            "A full ONTEK host of {points} points each second, beside a bus polled every 50 ms"
        ),
        &format!("{ours:.0} ns of CPU a point, longest gap {gap:.0} ms, {missed} missed polls"),
        &format!("100 devices × 100 points: {plain:.0} ns"),
        "no more CPU a point, no missed poll",
        ours <= plain && missed == 0,
    );
}
