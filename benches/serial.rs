//! Bus time on a pseudo-terminal, as the device sees it.

use std::sync::mpsc::channel;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::process::Process;
use crate::support::{Act, Device, Site, Wire, device, eventually, models};
use crate::{median, report};

const NO_RECORDS: &str = "\n[output.jsonl]\npath = '/dev/null'\n";

fn required_silence(baud: u32) -> f64 {
    if baud > 19200 { 1.75e-3 } else { 38.5 / f64::from(baud) }
}

/// The least and the median silence beyond what is required, in milliseconds.
fn excess(baud: u32, start: impl FnOnce(&Wire) -> (Process, Option<Site>)) -> (f64, f64) {
    let wire = Wire::serial([(
        1,
        Device { latency: Duration::from_millis(2), ..Device::default().with(0, &[1]) },
    )]);
    let _client = start(&wire);
    let silences = eventually("1000 requests", || {
        Some(wire.state().silences.clone()).filter(|silences| silences.len() >= 1000)
    });
    let excess: Vec<_> = silences
        .iter()
        .map(|(_, silence)| (silence.as_secs_f64() - required_silence(baud)) * 1e3)
        .collect();
    (excess.iter().copied().fold(f64::INFINITY, f64::min), median(excess))
}

pub fn silence() {
    for baud in [9600, 115_200] {
        let (least, usual) = excess(baud, |wire| {
            let config = wire.bus("b").replace("115200", &baud.to_string())
                + &device("d", "one.toml", 1)
                + "interval = '0s'"
                + NO_RECORDS;
            let site = Site::new(&config)
                .with("one.toml", "name = 'one'\npoint = [{ name = 'x', address = 0 }]");
            (Process::gateway(&site), Some(site))
        });
        let [bare, libmodbus] = ["bare", "rtu"].map(|mode| {
            excess(baud, |wire| {
                (Process::baseline(&[mode, &wire.address(), &baud.to_string()]), None)
            })
            .1
        });
        report(
            &format!("Silence before a request, {baud} baud"),
            &format!("least {least:+.2} ms, median {usual:+.2} ms"),
            &format!("median: C loop {bare:+.2} ms, libmodbus {libmodbus:+.2} ms"),
            "never under; median +0.5 ms",
            least >= 0.0 && usual <= 0.5,
        );
    }
}

/// The five models share one line at 9600 baud, which takes as long as the wire and the unit would.
pub fn cycle() {
    const CYCLES: usize = 40;
    let profiles = ["kr-102", "breaker-2h", "ontek-grid", "harmonic-meter", "reactive-compensator"];
    let wire = Wire::serial((1..).zip([
        models::kr102(),
        models::breaker(),
        models::ontek(&[101, 3101, 3901]),
        models::meter(),
        models::compensator(),
    ]));
    let (sender, exchanges) = channel();
    wire.fault(move |exchange| {
        let began = Instant::now();
        let response_time = if exchange.unit == 2 { 0.2 } else { 0.005 };
        let time =
            (exchange.request.len() + exchange.reply.len()) as f64 * 10.0 / 9600.0 + response_time;
        sleep(Duration::from_secs_f64(time));
        let is_live = (exchange.unit, exchange.address) == (2, 1);
        let _ = sender.send((began, exchange.unit, time, is_live));
        vec![Act::Send(exchange.reply)]
    });
    let devices = (1..)
        .zip(profiles)
        .map(|(unit, profile)| device(profile, profile, unit) + "interval = '0s'\n");
    let site = Site::new(
        &(wire.bus("b").replace("115200", "9600") + &devices.collect::<String>() + NO_RECORDS),
    );
    let _gateway = Process::gateway(&site);

    // A cycle runs from one of the 2H's live reads to the next. The first few include the start-up.
    let (mut cycles, mut measured) = (0, Vec::new());
    while cycles <= CYCLES + 10 {
        let exchange = exchanges.recv().unwrap();
        cycles += usize::from(exchange.3);
        measured.extend((cycles > 10).then_some(exchange));
    }
    let end = measured.pop().unwrap().0;
    let cycle = (end - measured[0].0).as_secs_f64() / CYCLES as f64;
    let needed = measured.iter().map(|exchange| exchange.2 + required_silence(9600)).sum::<f64>()
        / CYCLES as f64;
    let over = (cycle / needed - 1.0) * 100.0;
    let (ours, baseline) = (
        format!("{:.0} ms a cycle ({over:+.1} %)", cycle * 1e3),
        format!("wire, silence and response time {:.0} ms", needed * 1e3),
    );
    report("A full line of the five models", &ours, &baseline, "3 %", over <= 3.0);

    let per_cycle = |unit| {
        let cycles = measured.split(|exchange| exchange.3).skip(1);
        median(
            cycles
                .map(|cycle| {
                    (cycle.iter().filter(|exchange| exchange.1 == unit).count()
                        + usize::from(unit == 2)) as f64
                })
                .collect(),
        )
    };
    let [kr102, breaker, host] = [1, 2, 3].map(per_cycle);
    let ours = format!("KR-102 {kr102}, 2H {breaker}, ONTEK with three sub-devices {host}");
    report(
        "Requests in the median cycle",
        &ours,
        "",
        "2, 1, in proportion",
        kr102 == 2.0 && breaker == 1.0,
    );
}

/// Four single registers far apart, so that all replies look alike, on a line that spoils some.
pub fn noise() {
    const SECONDS: u64 = 120;
    const PROFILE: &str = "name = 'singles'
point = [{ name = 'r0', address = 0 }, { name = 'r1000', address = 1000 },
  { name = 'r2000', address = 2000 }, { name = 'r3000', address = 3000 }]";
    let lines = [(0, 99.0), (3, 97.0), (20, 70.0)].map(|(percent, target)| {
        let fill = |device: Device, at| device.with(at, &[at]);
        let unit = [0, 1000, 2000, 3000].into_iter().fold(Device::default(), fill);
        // It answers other functions with an exception, as most simple units do.
        let wire = Wire::serial([(1, Device { functions: vec![3], ..unit })]);
        let mut dice = fastrand::Rng::with_seed(percent.into());
        wire.fault(move |mut exchange| {
            let bytes = (exchange.request.len() + exchange.reply.len()) as u64;
            match (dice.u8(..100) < percent, dice.bool()) {
                (true, true) => exchange.reply.clear(),
                (true, false) => *dice.choice(&mut exchange.reply).unwrap() ^= 1 << dice.u8(..8),
                (false, _) => {}
            }
            vec![Act::Pause(bytes * 10_000 / 9600 + 10), Act::Send(exchange.reply)]
        });
        let config = wire.bus("b").replace("115200", "9600") + &device("d", "singles.toml", 1);
        let site = Site::new(&config).with("singles.toml", PROFILE);
        (percent, target, site.start(), site, wire)
    });
    sleep(Duration::from_secs(SECONDS));
    let shares = lines.each_ref().map(|(_, _, daemon, ..)| {
        let (records, mut right, mut wrong) = (daemon.records(), 0, 0);
        for address in [0, 1000, 2000, 3000] {
            for value in records.history("d", &format!("r{address}")) {
                *if value == address { &mut right } else { &mut wrong } += 1;
            }
        }
        (f64::from(right) * 100.0 / (4 * SECONDS) as f64, wrong)
    });
    for ((percent, target, ..), (share, wrong)) in lines.iter().zip(shares).skip(1) {
        report(
            &format!("Look-alike reads at 9600 baud, {percent} % of replies spoilt"),
            &format!("{share:.1} % of values, {wrong} wrong"),
            &format!("a clean line: {:.1} %", shares[0].0),
            &format!("{target} %, none wrong"),
            share >= *target && wrong == 0,
        );
    }
}
