//! From updates to the file and back, on simulated time.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use proptest::prelude::*;
use rusqlite::Connection;
use rust_decimal::Decimal;

use super::database::{FILE_NAME, number};
use super::exact::Exact;
use super::{Reader, Recording, Retention, Series, Step, Unsaved, Window};
use crate::clock;
use crate::model::{
    About, Body, Catalog, Device, Fault, Number, PointId, PointInfo, Reading, Update, Value, Values,
};

pub(super) const MIDNIGHT: Timestamp = Timestamp::constant(1_797_638_400, 0);
const DAY: u64 = 24 * 60;

pub(super) fn at(minute: u64) -> Timestamp {
    MIDNIGHT + Duration::from_mins(minute)
}

/// Its points are `p0`, `p1` and so on.
pub(super) fn meter(name: &str, points: usize, unit: &str, scale: i64) -> Arc<Device> {
    let about = Arc::new(About { unit: unit.into(), scale: scale.into(), ..About::default() });
    let points = (0..points).map(|n| PointInfo::new(&format!("p{n}"), Arc::clone(&about)));
    Arc::new(Device { catalog: Arc::new(Catalog::new(points.collect())), ..Device::named(name) })
}

pub(super) fn update(
    device: &Arc<Device>,
    time: Timestamp,
    readings: impl Iterator<Item = Reading>,
) -> Update {
    let readings = (0..).map(PointId).zip(readings).collect();
    let body = Body::Values(Values { readings, ..Values::default() });
    Update { time, device: Arc::clone(device), body }
}

struct Site {
    folder: tempfile::TempDir,
    recording: Arc<Recording>,
    retention: Retention,
    device: Arc<Device>,
}

impl Site {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let retention = Retention { keep_minutes: 90 * DAY as i64, max_bytes: 1 << 30 };
        let recording = Recording::begin(folder.path());
        Self { folder, recording, retention, device: meter("m", 40, "V", 1) }
    }

    fn add(&self, time: Timestamp, reading: Reading) {
        self.recording.add(&update(&self.device, time, [reading].into_iter()));
    }

    fn read(&self, minute: u64, value: i64) {
        self.add(at(minute), Ok(Value::exact(value)));
    }

    fn save(&self) {
        self.recording.seal();
        self.recording.save(self.retention).unwrap();
    }

    /// Every point is noise but the first, which is the minute's number.
    fn run(&self, minutes: std::ops::Range<u64>, save_every: u64) {
        let mut dice = fastrand::Rng::with_seed(minutes.start);
        for minute in minutes {
            let values = (0..40).map(|point| if point == 0 { minute } else { dice.u64(..) });
            self.recording.add(&update(
                &self.device,
                at(minute),
                values.map(|v| Ok(Value::exact(v))),
            ));
            if (minute + 1) % save_every == 0 {
                self.save();
            }
        }
    }

    fn reader(&self, unsaved: Unsaved) -> Reader {
        Reader::open(self.folder.path(), "m", unsaved).unwrap()
    }

    fn series(&self, step: u64) -> Vec<Series> {
        self.reader(self.recording.unsaved("m")).read("p0", all_time(step)).unwrap()
    }

    /// Each as `minute: min mean max last`.
    fn steps(&self, step: u64) -> Vec<String> {
        self.series(step).iter().flat_map(|series| &series.steps).map(words).collect()
    }

    fn path(&self) -> std::path::PathBuf {
        self.folder.path().join(FILE_NAME)
    }

    fn close(&self) {
        self.recording.stop();
        self.save();
    }
}

fn all_time(step: u64) -> Window {
    Window::new(clock::EARLIEST, at(40_000 * DAY), Duration::from_mins(step), &TimeZone::UTC)
        .unwrap()
}

fn words(Step { time, min, mean, max, last }: &Step) -> String {
    format!("{}: {min} {mean} {max} {last}", time.duration_since(MIDNIGHT).as_mins())
}

#[test]
fn a_dip_is_kept_a_gap_stays_and_every_reading_weighs_the_same() {
    let site = Site::new();
    [230, 180, 231, 229].into_iter().for_each(|value| site.read(0, value));
    site.add(at(1), Ok(Value::text("off")));
    site.add(at(1), Err(Fault::NoReading));
    site.read(3, -20);
    for _ in ["in memory", "on disk"] {
        assert_eq!(site.steps(1), ["0: 180 217.5 231 229", "3: -20 -20 -20 -20"]);
        assert_eq!(site.steps(5), ["0: -20 170 231 -20"]);
        site.save();
    }
}

#[test]
fn a_bit_is_the_share_of_its_readings_and_a_counter_keeps_every_digit() {
    let site = Site::new();
    [true, false, false, false].into_iter().for_each(|bit| site.add(at(0), Ok(Value::Bool(bit))));
    [u64::MAX - 1, u64::MAX].into_iter().for_each(|count| site.add(at(1), Ok(Value::exact(count))));
    site.save();
    let counter =
        "1: 18446744073709551614 18446744073709551614.5 18446744073709551615 18446744073709551615";
    assert_eq!(site.steps(1), ["0: 0 0.25 1 0", counter]);
}

#[test]
fn a_reload_within_a_minute_loses_nothing_and_doubles_nothing() {
    let site = Site::new();
    let second = |second| at(0) + Duration::from_secs(second);
    site.add(second(1), Ok(Value::exact(10)));
    site.add(second(2), Ok(Value::exact(40)));
    site.close();
    Recording::begin(site.folder.path());
    site.add(second(2), Ok(Value::exact(40)));
    site.add(second(3), Ok(Value::exact(25)));
    let taken_before_the_save = site.recording.unsaved("m");
    site.save();
    let series = site.reader(taken_before_the_save).read("p0", all_time(1)).unwrap();
    assert_eq!(words(&series[0].steps[0]), "0: 10 25 40 25");
}

#[test]
fn another_unit_or_scale_is_another_series() {
    let mut site = Site::new();
    for (minute, unit, scale) in [(0, "W", 1), (0, "kW", 1), (1, "kW", 10), (2, "W", 1)] {
        site.device = meter("m", 1, unit, scale);
        site.read(minute, 7);
    }
    site.save();
    let name = |s: &Series| format!("{} {} {}", s.name.unit, s.name.scale, s.steps.len());
    assert_eq!(site.series(1).iter().map(name).collect::<Vec<_>>(), ["kW 1 1", "kW 10 1", "W 1 2"]);
}

#[test]
fn old_minutes_go_but_not_for_a_leap_of_the_clock() {
    let mut site = Site::new();
    site.retention.keep_minutes = 200;
    site.run(0..600, 10);
    let first: u64 = site.series(1)[0].steps[0].last.to_string().parse().unwrap();
    assert!((300..=400).contains(&first), "{first}");
    let all = |from| (from..600).map(|m| format!("{m}: {m} {m} {m} {m}")).collect::<Vec<_>>();
    assert_eq!(site.steps(1), all(first));

    site.run(3650 * DAY..3650 * DAY + 10, 10);
    site.run(600..610, 10);
    let steps = site.steps(1);
    assert!(all(440).iter().all(|step| steps.contains(step)));
}

#[test]
fn the_file_stays_within_its_size_and_shrinks_to_a_new_one() {
    let mut site = Site::new();
    for (max_bytes, minutes) in [(600_000, 0..3000), (200_000, 3000..3060)] {
        site.retention.max_bytes = max_bytes;
        site.run(minutes.clone(), 30);
        let size = site.path().metadata().unwrap().len() as i64;
        assert!((max_bytes / 2..=max_bytes).contains(&size), "{size}");
        let steps = site.steps(1);
        assert!(
            steps.len() > 100
                && steps[0].starts_with(&format!("{}:", minutes.end as usize - steps.len()))
        );
    }
}

#[test]
fn readings_from_before_the_clock_was_set_are_dated() {
    let site = Site::new();
    site.add(clock::unset_now(), Ok(Value::exact(5)));
    site.save();
    let time = site.series(1)[0].steps[0].time;
    assert!(Timestamp::now().duration_since(time).as_secs().abs() < 150, "{time}");
}

#[test]
fn a_newer_file_is_left_alone_and_the_minutes_wait() {
    let site = Site::new();
    Connection::open(site.path()).unwrap().execute_batch("PRAGMA user_version = 2").unwrap();
    let before = fs::read(site.path()).unwrap();
    site.read(0, 1);
    site.recording.seal();
    let error = site.recording.save(site.retention).unwrap_err();
    assert!(format!("{error:#}").contains("newer pollgate"), "{error:#}");
    assert!(Reader::open(site.folder.path(), "m", Unsaved::default()).is_err());
    assert_eq!(fs::read(site.path()).unwrap(), before);
    fs::remove_file(site.path()).unwrap();
    site.save();
    assert_eq!((site.steps(1), site.recording.held()), (vec!["0: 1 1 1 1".into()], 0));
}

#[test]
fn a_damaged_file_is_set_aside_and_a_damaged_chunk_gives_no_values() {
    let site = Site::new();
    fs::write(site.path(), [7; 5000]).unwrap();
    for minute in 0..2 {
        site.read(minute, 1);
        site.save();
    }
    assert_eq!(site.folder.path().read_dir().unwrap().count(), 2);
    let spoil = "UPDATE batch_chunk SET runs = unhex('01' || substr(hex(runs), 5) || '00') WHERE key >> 24 = 1";
    Connection::open(site.path()).unwrap().execute(spoil, []).unwrap();
    let mut reader = site.reader(Unsaved::default());
    assert_eq!(reader.read("p0", all_time(1)).unwrap()[0].steps.len(), 1);
    assert!(reader.met_damage);
}

#[test]
fn a_merge_that_is_cut_short_loses_nothing_and_doubles_nothing() {
    let site = Site::new();
    site.run(0..47 * 30, 30);
    site.run(47 * 30..48 * 30, u64::MAX);
    site.close();
    let expected = site.steps(7);
    let blocks = || number(&Connection::open(site.path()).unwrap(), "SELECT count(*) FROM block");
    let mut writer = super::writer::Writer::open(site.folder.path(), site.retention).unwrap();
    for (is_stopping, expected_blocks) in [(true, 0), (false, 1)] {
        writer.tidy(&is_stopping.into()).unwrap();
        assert_eq!((blocks().unwrap(), site.steps(7)), (expected_blocks, expected.clone()));
    }
}

#[test]
fn each_of_many_series_keeps_its_own_values_in_a_batch_and_in_a_block() {
    let mut site = Site::new();
    (site.device, site.retention.keep_minutes) = (meter("m", 600, "V", 1), 8);
    let is_read = |point: u64, minute: u64| minute == 0 || !(point + minute).is_multiple_of(7);
    for minute in 0..5 {
        let reading = |point| match is_read(point, minute) {
            true => Ok(Value::exact(point * 10 + minute)),
            false => Err(Fault::NoReading),
        };
        site.recording.add(&update(&site.device, at(minute), (0..600).map(reading)));
        site.save();
    }
    let count = |sql| number(&Connection::open(site.path()).unwrap(), sql).unwrap();
    assert_eq!(
        [count("SELECT count(*) FROM block"), count("SELECT count(*) FROM batch_chunk")],
        [1, 3]
    );
    let mut reader = site.reader(Unsaved::default());
    for point in 0..600 {
        let series = reader.read(&format!("p{point}"), all_time(1)).unwrap();
        let found: Vec<_> = series[0].steps.iter().map(|step| step.last.to_string()).collect();
        let minutes = (0..5).filter(|&minute| is_read(point, minute));
        let expected: Vec<_> = minutes.map(|minute| (point * 10 + minute).to_string()).collect();
        assert_eq!(found, expected);
    }
}

fn any_number() -> impl Strategy<Value = Value> {
    let long = (-(1i128 << 95)..1 << 95, 0..95u32, 0..=28u32);
    prop_oneof![
        (-3..3i64, 0..2u32).prop_map(|(digits, places)| Value::exact(Decimal::new(digits, places))),
        long.prop_map(|(digits, shift, places)| Value::exact(Decimal::from_i128_with_scale(
            digits >> shift,
            places
        ))),
        any::<f32>().prop_filter_map("finite", |x| Number::single(x).map(Value::Number)),
        any::<f64>().prop_filter_map("finite", |x| Number::double(x).map(Value::Number)),
    ]
}

proptest! {
    #![proptest_config(crate::testing::seeded(512))]

    #[test]
    fn any_numbers_come_back_as_they_were_published(
        minutes in prop::collection::vec(prop::collection::vec(any_number(), 0..4), 1..12),
    ) {
        let site = Site::new();
        for (minute, values) in (0..).zip(&minutes) {
            values.iter().for_each(|value| site.add(at(minute), Ok(value.clone())));
        }
        let steps: Vec<_> = site.series(1).into_iter().flat_map(|series| series.steps).collect();
        let minutes: Vec<_> = minutes.iter().filter(|values| !values.is_empty()).collect();
        prop_assert_eq!(steps.len(), minutes.len());
        let float = |text: String| text.parse::<f64>().unwrap();
        for (step, values) in steps.iter().zip(minutes) {
            let published: Vec<_> = values.iter().map(|value| float(value.to_string())).collect();
            prop_assert_eq!(float(step.min.to_string()), published.iter().copied().fold(f64::MAX, f64::min));
            prop_assert_eq!(float(step.max.to_string()), published.iter().copied().fold(f64::MIN, f64::max));
            prop_assert_eq!(Some(step.last), Exact::parse(values.last().unwrap().to_string().as_bytes()));
            prop_assert!((step.min..=step.max).contains(&step.mean));
        }
    }
}
