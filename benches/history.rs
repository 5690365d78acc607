//! History at the size of a large site, beside a plain table with a row for each point and minute.
//!
//! It needs the crate's private code and simulated time, so it is built as one of the crate's tests.
//! Start it with `benches/run.sh history`.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use jiff::tz::TimeZone;
use rusqlite::Connection;
use rust_decimal::Decimal;

use super::database::FILE_NAME;
use super::tests::{at, meter, update};
use super::{Reader, Recording, Retention, Unsaved, Window};
use crate::model::{Number, Value};

const DEVICES: usize = 50;
const POINTS_EACH: usize = 50;
const POINTS: usize = DEVICES * POINTS_EACH;
const DAY: u64 = 24 * 60;

/// In bytes for each point and minute.
struct Cost {
    on_disk: f64,
    written: f64,
}

impl Cost {
    fn of(file: &Path, minutes: u64, work: impl FnOnce()) -> Self {
        // What is handed to the kernel, and what that sends to the disk in whole pages.
        let counters = || ["wchar:", "write_bytes:"].map(|key| kernel_says("io", key));
        let before = counters();
        work();
        let after = counters();
        let count = POINTS as f64 * minutes as f64;
        let written = (after[0] - before[0]).max(after[1] - before[1]);
        Self { on_disk: file.metadata().unwrap().len() as f64 / count, written: written / count }
    }
}

fn kernel_says(file: &str, key: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/self/{file}")).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

/// A voltage, a current, a signed power, an energy counter and a noisy `f32`, in turn.
fn moving(point: usize, minute: u64, dice: &mut fastrand::Rng) -> Value {
    let swell = ((minute + point as u64 * 37) % DAY).abs_diff(DAY / 2) as i64;
    let decimal = |digits, places| Value::exact(Decimal::new(digits, places));
    match point % 5 {
        0 => decimal(2250 + swell / 8 + dice.i64(-15..=15), 1),
        1 => decimal(4000 + swell * 20 + dice.i64(-500..=500), 2),
        2 => decimal(swell * 100 - 20_000 + dice.i64(-2000..=2000), 0),
        3 => decimal(123_456_789_000 + minute as i64 * 900 + dice.i64(0..900), 3),
        _ => {
            Value::Number(Number::single(228.0 + swell as f32 / 200.0 + 2.0 * dice.f32()).unwrap())
        }
    }
}

fn record(folder: &Path, minutes: u64, mut value: impl FnMut(usize, u64) -> Value) -> Cost {
    let devices: Vec<_> =
        (0..DEVICES).map(|n| meter(&format!("m{n}"), POINTS_EACH, "V", 1)).collect();
    let retention = Retention { keep_minutes: 90 * DAY as i64, max_bytes: 2_000_000_000 };
    let recording = Recording::begin(folder);
    Cost::of(&folder.join(FILE_NAME), minutes, || {
        for minute in 0..minutes {
            // More readings in a minute would take longer, but no more room.
            for _ in 0..2 {
                for (first, device) in (0..).step_by(POINTS_EACH).zip(&devices) {
                    let values = (first..first + POINTS_EACH).map(|point| Ok(value(point, minute)));
                    recording.add(&update(device, at(minute), values));
                }
            }
            if minute % 5 == 4 {
                recording.seal();
                recording.save(retention).unwrap();
            }
        }
    })
}

fn plain_table(file: &Path, points: usize, minutes: u64, commit_every: u64) -> Connection {
    let (connection, mut dice) = (Connection::open(file).unwrap(), fastrand::Rng::with_seed(1));
    let table = "CREATE TABLE history (point, minute, min, mean, max, last, PRIMARY KEY (point, minute)) WITHOUT ROWID";
    connection.execute_batch(&format!("{table}; BEGIN")).unwrap();
    for minute in 0..minutes {
        let mut insert =
            connection.prepare("INSERT INTO history VALUES (?, ?, ?, ?, ?, ?)").unwrap();
        for point in 0..points {
            let [a, b] = [(); 2].map(|()| moving(point, minute, &mut dice).as_f64().unwrap());
            insert
                .execute((point as i64, minute as i64, a.min(b), a.midpoint(b), a.max(b), b))
                .unwrap();
        }
        if (minute + 1) % commit_every == 0 {
            connection.execute_batch("COMMIT; BEGIN").unwrap();
        }
    }
    connection.execute_batch("COMMIT").unwrap();
    connection
}

/// In MiB, above that at the start. Pages of the program's own file do not count.
fn with_peak_memory(work: impl FnOnce() -> Cost + Send) -> (Cost, f64) {
    let resident = || kernel_says("status", "RssAnon:") / 1024.0;
    let (before, mut peak) = (resident(), 0.0);
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            peak = resident().max(peak);
            std::thread::sleep(Duration::from_millis(10));
        }
        (worker.join().unwrap(), peak - before)
    })
}

fn milliseconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64() * 1e3
}

/// Prints rows for docs/performance.md.
#[test]
#[ignore = "a benchmark, which benches/run.sh runs"]
fn a_month_of_history() {
    let days: u64 = std::env::var("HISTORY_DAYS").map_or(30, |days| days.parse().unwrap());
    // Beside the build, since the temporary folder may be in memory.
    let build = std::env::current_exe().unwrap().with_file_name("");
    let folders = [(); 3].map(|()| tempfile::tempdir_in(&build).unwrap());
    let [moving_folder, constant_folder, plain_folder] = folders.each_ref().map(|f| f.path());

    let mut dice = fastrand::Rng::with_seed(1);
    let (ours, memory) = with_peak_memory(|| {
        record(moving_folder, days * DAY, |point, minute| moving(point, minute, &mut dice))
    });
    let query = milliseconds(|| {
        let window = Window::new(at(0), at(days * DAY), Duration::from_mins(1), &TimeZone::UTC);
        let mut reader = Reader::open(moving_folder, "m25", Unsaved::default()).unwrap();
        let series = reader.read("p4", window.unwrap()).unwrap();
        assert_eq!(series[0].steps.len() as u64, days * DAY);
    });
    let constant = record(constant_folder, DAY, |point, _| Value::exact(point as u64));

    let file = plain_folder.join("all.db");
    let plain = Cost::of(&file, 120, || drop(plain_table(&file, POINTS, 120, 5)));
    let one_point = plain_table(&plain_folder.join("one.db"), 1, days * DAY, u64::MAX);
    let plain_query = milliseconds(|| {
        let mut all = one_point.prepare("SELECT * FROM history WHERE point = 0").unwrap();
        let rows = all.query_map([], |row| row.get::<_, f64>(3)).unwrap();
        assert_eq!(rows.count() as u64, days * DAY);
    });

    let (bytes, month) = ("B a point and minute", format!("{days} days of one point"));
    let mut are_all_met = true;
    for (work, ours, baseline, target, unit) in [
        ("2,500 moving points, on disk", ours.on_disk, Some(plain.on_disk), 10.0, bytes),
        ("2,500 moving points, written", ours.written, Some(plain.written), 50.0, bytes),
        ("2,500 constant points, on disk", constant.on_disk, None, 1.0, bytes),
        ("2,500 constant points, written", constant.written, None, 5.0, bytes),
        (&month, query, Some(plain_query), 200.0, "ms"),
        ("more memory", memory, None, 5.0, "MiB"),
    ] {
        let baseline = baseline.map_or(String::new(), |plain| format!("plain table: {plain:.1}"));
        let met = if ours <= target { "yes" } else { "NO" };
        println!("| History: {work} | {ours:.2} {unit} | {baseline} | {target} | {met} |");
        are_all_met &= ours <= target;
    }
    assert!(are_all_met);
}
