use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use hyper::{HeaderMap, StatusCode};
use tokio::time::sleep;

use super::*;
use crate::clock::{self, BootTime};
use crate::model::OutputKind;
use crate::output::queue::{Lane, Message};

const ROUND_TRIP: Duration = Duration::from_millis(150);
const PATIENCE: Duration = Duration::from_secs(30);

/// A database at the end of a link, and the queue for it.
struct Rig {
    spool: Spool,
    round_trip: Duration,
    bytes_per_second: f64,
    requests: Cell<usize>,
    written: RefCell<Vec<String>>,
}

struct Peer<'a, F> {
    rig: &'a Rig,
    answer: F,
}

impl<F: FnMut(&str) -> Answer> Database for Peer<'_, F> {
    async fn write(&mut self, lines: &[u8]) -> Answer {
        let (rig, lines) = (self.rig, str::from_utf8(lines).unwrap());
        rig.requests.set(rig.requests.get() + 1);
        let takes =
            rig.round_trip + Duration::from_secs_f64(lines.len() as f64 / rig.bytes_per_second);
        sleep(takes.min(PATIENCE)).await;
        if takes > PATIENCE {
            return Answer::Failed(String::from("no answer").into());
        }
        let answer = (self.answer)(lines);
        if matches!(answer, Answer::Written | Answer::WrittenUnlessOld) {
            rig.written.borrow_mut().extend(lines.lines().map(String::from));
        }
        answer
    }
}

impl Rig {
    fn with(lines: &[String]) -> Self {
        crate::simulation::seed_jitter();
        let rig = Self {
            spool: Spool::in_memory(OutputKind::recording("influx")),
            round_trip: Duration::ZERO,
            bytes_per_second: f64::INFINITY,
            requests: Cell::new(0),
            written: RefCell::default(),
        };
        lines.iter().for_each(|line| rig.push(line));
        rig
    }

    fn push(&self, line: &str) {
        let line = format!("{line}\n");
        let message = Message { topic: "", payload: line.as_bytes(), retain: false };
        self.spool.change(|queue| queue.push(Lane::Values, message));
    }

    async fn deliver_during(&self, answer: impl FnMut(&str) -> Answer, work: impl Future) {
        let stop = Stop::default();
        let delivery = Delivery::new(Peer { rig: self, answer }, String::new(), &self.spool, &stop);
        tokio::select! {
            biased;
            () = delivery.run() => panic!("it was not told to stop"),
            _ = work => {}
        }
    }

    async fn deliver_for(&self, seconds: u64, answer: impl FnMut(&str) -> Answer) {
        self.deliver_during(answer, pass(seconds)).await;
    }

    /// The records that are queued, those of them that are set aside, and those that are lost.
    fn counts(&self) -> [u64; 3] {
        let lost = self.spool.health().lost.load(Relaxed);
        [self.spool.look(Queue::waiting), self.spool.look(Queue::waiting_aside), lost]
    }

    fn fault(&self) -> String {
        self.spool.health().fault.lock().clone().unwrap_or_default()
    }

    fn has(&self, line: &str) -> bool {
        self.written.borrow().iter().any(|written| written == line)
    }
}

async fn pass(seconds: u64) {
    sleep(Duration::from_secs(seconds)).await;
}

fn answer(status: u16, body: &str) -> Answer {
    Answer::of(StatusCode::from_u16(status).unwrap(), &HeaderMap::new(), body)
}

fn conflict_if(is_refused: bool) -> Answer {
    if is_refused { answer(400, "field type conflict") } else { Answer::Written }
}

/// As InfluxDB answers if it keeps nothing from before this time.
fn retention(oldest: u64) -> impl FnMut(&str) -> Answer {
    move |lines| {
        let mut times = lines.lines().map(|line| line.rsplit_once(' ').unwrap().1);
        if times.any(|time| time.parse::<u64>().unwrap() < oldest) {
            return answer(400, "partial write: points beyond retention policy");
        }
        Answer::Written
    }
}

fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("m n={n} {n}")).collect()
}

/// Two lines each of an earlier boot with an unset clock, of a set clock, and of this unset one.
fn around_a_boot() -> Vec<String> {
    let marks = [Some(BootTime::UNKNOWN), None, BootTime::of(clock::unset_now())];
    let mut lines = Vec::new();
    for (n, mark) in marks.into_iter().flat_map(|mark| [mark; 2]).enumerate() {
        lines.push(match mark {
            Some(mark) => format!("m n={n},clock_unset=\"{mark}\" {n}"),
            None => format!("m n={n} 100{n}"),
        });
    }
    lines
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_narrowed_to_its_lines_though_an_outage_interrupts() {
    let mut lines = numbered(100);
    let rig = Rig::with(&lines);
    rig.deliver_for(60, |batch| match () {
        () if rig.requests.get() == 6 => answer(503, ""),
        () if batch.len() > 400 => answer(413, ""),
        () => conflict_if(batch.contains("n=17 ") || batch.contains("n=60 ")),
    })
    .await;
    lines.remove(60);
    lines.remove(17);
    assert_eq!(*rig.written.borrow(), lines);
    assert_eq!(rig.counts(), [2, 2, 0]);
}

#[tokio::test(start_paused = true)]
async fn other_answers_keep_every_line_and_are_not_hammered() {
    for status in [200, 202, 301, 307, 400, 401, 403, 404, 405, 429, 500, 503] {
        let rig = Rig::with(&numbered(5));
        rig.deliver_for(60, |_| answer(status, "<html>")).await;
        assert_eq!(rig.counts(), [5, 0, 0]);
        assert!(rig.fault().contains(&status.to_string()));
        assert!((6..20).contains(&rig.requests.get()), "{:?} after {status}", rig.requests);
    }
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_waited_out_and_leaves_the_batch_whole() {
    let (rig, began, mut seconds) = (Rig::with(&numbered(500)), Instant::now(), Vec::new());
    let headers = HeaderMap::from_iter([(hyper::header::RETRY_AFTER, 25.into())]);
    let busy = Answer::of(StatusCode::SERVICE_UNAVAILABLE, &headers, "");
    rig.deliver_for(60, |_| {
        seconds.push(began.elapsed().as_secs());
        if seconds.len() < 3 { busy.clone() } else { Answer::Written }
    })
    .await;
    assert_eq!(seconds, [0, 25, 50]);
    assert_eq!((rig.counts(), rig.spool.health().is_connected()), ([0; 3], Some(true)));
}

#[tokio::test(start_paused = true)]
async fn a_backlog_drains_over_a_slow_link_at_more_than_half_its_speed() {
    let lines = numbered(40_000);
    for bytes_per_second in [200.0, 2000.0, 8000.0] {
        let rig = Rig { bytes_per_second, ..Rig::with(&lines) };
        let at_full_speed = lines.join("\n").len() as f64 / bytes_per_second;
        rig.deliver_for(2 * at_full_speed as u64, |_| Answer::Written).await;
        assert!(*rig.written.borrow() == lines, "{:?} at {bytes_per_second}", rig.counts());
    }
}

#[tokio::test(start_paused = true)]
async fn a_backlog_passes_a_proxy_that_cuts_long_requests_short() {
    let rig = Rig::with(&numbered(5000));
    let proxy = |lines: &str| answer(if lines.len() > 8000 { 504 } else { 204 }, "");
    rig.deliver_for(60, proxy).await;
    assert_eq!(rig.counts(), [0; 3]);
}

/// A proxy that passes one request in so many seconds on, and gives the others this status.
fn limited(
    seconds: u64,
    status: u16,
    mut database: impl FnMut(&str) -> Answer,
) -> impl FnMut(&str) -> Answer {
    let mut next = Instant::now();
    move |lines| {
        if Instant::now() < next {
            return answer(status, "");
        }
        next = Instant::now() + Duration::from_secs(seconds);
        database(lines)
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_on_requests_stops_neither_a_backlog_nor_a_search_nor_marked_lines() {
    for status in [429, 502, 503] {
        let rig = Rig::with(&numbered(100_000));
        rig.deliver_for(30, limited(1, status, |_| Answer::Written)).await;
        assert_eq!(rig.counts(), [0; 3], "{status}");

        let rig = Rig::with(&numbered(500));
        rig.deliver_for(90, limited(1, status, |lines| conflict_if(lines.contains("n=17 ")))).await;
        assert_eq!(rig.counts(), [1, 1, 0], "{status}");

        let rig = Rig::with(&around_a_boot()[..4]);
        rig.deliver_for(10, limited(1, status, |_| Answer::Written)).await;
        assert_eq!((rig.written.borrow().len(), rig.counts()), (4, [0; 3]), "{status}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_strict_limit_on_requests_does_not_pass_for_one_on_their_size() {
    for seconds in [10, 15, 20, 40, 120] {
        let rig = Rig::with(&[]);
        let work = async {
            for second in 0..30 * seconds {
                rig.push(&format!("m text=\"{}\" {second}", "x".repeat(500)));
                pass(1).await;
            }
        };
        rig.deliver_during(limited(seconds, 503, |_| Answer::Written), work).await;
        assert!(rig.counts()[0] <= seconds + 10, "{:?} at one in {seconds} s", rig.counts());
    }
}

#[tokio::test(start_paused = true)]
async fn outages_leave_no_lasting_patience_behind_limits_on_both_size_and_requests() {
    let (rig, began) = (Rig::with(&[]), Instant::now());
    let mut proxy = limited(2, 503, |lines| answer(if lines.len() > 6000 { 502 } else { 204 }, ""));
    let server = |lines: &str| match began.elapsed().as_secs() {
        20..60 | 80..175 => answer(503, ""),
        _ => proxy(lines),
    };
    let work = async {
        for second in 0..900 {
            rig.push(&format!("m text=\"{}\" {second}", "x".repeat(500)));
            pass(1).await;
        }
    };
    rig.deliver_during(server, work).await;
    assert!(rig.counts()[0] <= 30, "{:?}", rig.counts());
}

#[tokio::test(start_paused = true)]
async fn a_limit_on_size_that_comes_later_is_found_too() {
    let rig = Rig::with(&numbered(100_000));
    let is_too_large = |lines: &str| rig.requests.get() > 2 && lines.len() > 20_000;
    rig.deliver_for(180, |lines| answer(if is_too_large(lines) { 503 } else { 204 }, "")).await;
    assert_eq!(rig.counts(), [0; 3]);
}

#[tokio::test(start_paused = true)]
async fn all_shapes_arrive_once_the_database_is_mended_and_hold_up_no_others() {
    let lines: Vec<_> = (0..60).map(|device| format!("m,device={device} n=1 1")).collect();
    let (rig, is_mended) = (Rig { round_trip: ROUND_TRIP, ..Rig::with(&lines) }, Cell::new(false));
    let work = async {
        pass(30).await;
        assert_eq!(rig.counts(), [60, 60, 0]);
        is_mended.set(true);
        rig.spool.change(Queue::retry_now);
        for second in 0..4 {
            let line = format!("healthy n=1 {second}");
            rig.push(&line);
            pass(3).await;
            assert!(rig.has(&line), "{line}");
        }
    };
    rig.deliver_during(|_| conflict_if(!is_mended.get()), work).await;
    assert_eq!(rig.counts(), [0; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_large_backlog_is_not_written_again_for_every_few_shapes() {
    let wide = |device| format!("m,device={device} text=\"{}\" 1", "x".repeat(2000));
    let (rig, is_mended) = (Rig::with(&Vec::from_iter((0..100).map(wide))), Cell::new(false));
    let work = async {
        pass(5).await;
        is_mended.set(true);
        rig.spool.change(Queue::retry_now);
        pass(5).await;
    };
    rig.deliver_during(|_| conflict_if(!is_mended.get()), work).await;
    assert_eq!(rig.written.borrow().len(), MOST_TRIALS);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_fails_at_once_on_large_batches_gets_smaller_ones() {
    for status in [500, 502, 503] {
        let rig = Rig::with(&numbered(100_000));
        let server = |lines: &str| answer(if lines.len() > 20_000 { status } else { 204 }, "");
        rig.deliver_for(120, server).await;
        assert_eq!(rig.counts(), [0; 3], "{status}");
    }
}

#[tokio::test(start_paused = true)]
async fn batches_grow_again_after_a_limit_on_their_size_has_gone() {
    let rig = Rig { round_trip: ROUND_TRIP, ..Rig::with(&numbered(100_000)) };
    let server = |_: &str| answer(if rig.requests.get() <= 10 { 413 } else { 204 }, "");
    rig.deliver_for(30, server).await;
    assert_eq!(rig.counts(), [0; 3]);
}

#[tokio::test(start_paused = true)]
async fn batches_grow_again_after_an_outage_even_if_the_server_is_slow() {
    for (round_trip, most_requests) in [(ROUND_TRIP, 25), (Duration::from_secs(15), 60)] {
        for status in [503, 504] {
            let rig = Rig { round_trip, ..Rig::with(&numbered(40_000)) };
            let server = |_: &str| answer(if rig.requests.get() <= 10 { status } else { 204 }, "");
            rig.deliver_for(1000, server).await;
            assert_eq!(rig.counts(), [0; 3]);
            assert!(rig.requests.get() <= most_requests, "{:?} after {status}", rig.requests);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn refused_lines_hold_up_no_others_and_all_arrive_once_they_are_accepted() {
    let (rig, is_mended) = (Rig { round_trip: ROUND_TRIP, ..Rig::with(&[]) }, Cell::new(false));
    let poll = async |second: u64| {
        for device in 0..10 {
            rig.push(&format!("m,device={device} closed={second} {second}"));
        }
        // Another poll of a device that is at fault.
        rig.push(&format!("m,device=0 volts=1 {second}"));
        if second.is_multiple_of(20) {
            rig.spool.change(Queue::retry_now);
        }
        pass(1).await;
    };
    let work = async {
        for second in 0..120 {
            poll(second).await;
            assert!(second < 10 || rig.has(&format!("m,device=0 volts=1 {}", second - 2)));
        }
        assert!(rig.requests.get() < 360, "{:?}", rig.requests);
        assert!(rig.fault().ends_with("field type conflict; 1200 records set aside"));
        assert_eq!(rig.spool.health().is_connected(), Some(true));
        is_mended.set(true);
        for second in 120..170 {
            poll(second).await;
        }
    };
    rig.deliver_during(|lines| conflict_if(lines.contains("closed") && !is_mended.get()), work)
        .await;
    assert_eq!((rig.counts(), rig.fault()), ([0; 3], String::new()));
    assert_eq!(rig.written.borrow().iter().collect::<HashSet<_>>().len(), 170 * 11);
}

#[tokio::test(start_paused = true)]
async fn one_mended_line_among_many_arrives_in_the_next_round() {
    let mut lines = numbered(1000);
    lines.insert(500, "event count=1 1".into());
    let (rig, is_mended) = (Rig::with(&lines), Cell::new(false));
    let work = async {
        for round in 0..5 {
            pass(300).await;
            assert_eq!(rig.counts(), [1001, 1001, 0]);
            is_mended.set(round == 4);
            rig.spool.change(Queue::retry_now);
        }
        pass(5).await;
    };
    let server = |lines: &str| conflict_if(lines.contains("m n=") || !is_mended.get());
    rig.deliver_during(server, work).await;
    assert_eq!(*rig.written.borrow(), ["event count=1 1"]);
    assert!(rig.requests.get() < 150, "{:?}", rig.requests);
}

#[tokio::test(start_paused = true)]
async fn old_lines_that_stay_refused_do_not_hold_up_new_ones_of_their_shape() {
    let rig = Rig::with(&vec!["m n=0 1".into(); 100]);
    let work = async {
        for second in 10..20 {
            pass(5).await;
            rig.spool.change(Queue::retry_now);
            pass(1).await;
            rig.push(&format!("m n=1 {second}"));
        }
        pass(1).await;
    };
    rig.deliver_during(|lines| conflict_if(lines.contains("n=0")), work).await;
    assert_eq!((rig.written.borrow().len(), rig.counts()), (10, [100, 100, 0]));
}

#[tokio::test(start_paused = true)]
async fn a_backlog_beyond_the_retention_policy_costs_few_requests() {
    let lines = numbered(40_000);
    let rig = Rig::with(&lines);
    rig.deliver_for(60, retention(30_000)).await;
    let written = HashSet::<String>::from_iter(rig.written.take());
    assert!(written == lines[30_000..].iter().cloned().collect());
    assert_eq!(rig.counts(), [0, 0, 30_000]);
    assert!(rig.requests.get() < 60, "{:?}", rig.requests);
}

#[tokio::test(start_paused = true)]
async fn losses_show_as_a_fault_until_lines_are_written_again() {
    let rig = Rig::with(&[]);
    let work = async {
        for (time, is_lost) in [(10, false), (1, true), (11, false)] {
            rig.push(&format!("m n=1 {time}"));
            pass(1).await;
            assert_eq!(rig.fault().contains("beyond retention policy"), is_lost);
        }
    };
    rig.deliver_during(retention(10), work).await;
}

#[tokio::test(start_paused = true)]
async fn victoria_metrics_is_sent_no_marked_line_and_each_is_held_or_counted() {
    let lines = around_a_boot();
    let rig = Rig::with(&lines);
    rig.deliver_for(60, |_| Answer::WrittenUnlessOld).await;
    assert_eq!(*rig.written.borrow(), lines[2..4]);
    assert_eq!((rig.counts(), rig.fault().as_str()), ([2, 0, 2], CLOCK_IS_UNSET));
}

#[tokio::test(start_paused = true)]
async fn influxdb_gets_marked_lines_unless_it_calls_them_too_old() {
    let lines = around_a_boot();
    for empty_write in [204, 400] {
        let rig = Rig::with(&lines);
        let server = |lines: &str| answer(if lines.is_empty() { empty_write } else { 204 }, "");
        rig.deliver_for(60, server).await;
        assert_eq!(*rig.written.borrow(), lines);
    }
    let rig = Rig::with(&lines);
    rig.deliver_for(60, retention(1000)).await;
    assert!(rig.has(&lines[2]) && rig.has(&lines[3]));
    assert_eq!((rig.counts(), rig.fault().as_str()), ([2, 0, 2], CLOCK_IS_UNSET));
}
