//! Empties the queue in batches, waits out failures, and narrows a refusal to the lines at fault.
//!
//! A line that is written twice replaces itself, so whatever is in doubt is simply sent again.

use std::ops::Range;
use std::time::Duration;

use tokio::time::sleep;
use tracing::{info, warn};

use super::answer::{Answer, Failure, LineFault};
use super::client::Database;
use crate::model::printable;
use crate::output::queue::{Queue, Spool, Stop, awaits_clock};
use crate::throttle::Throttle;

/// Before gzip. It crosses a slow mobile link well within the time for an answer.
const BATCH_BYTES: usize = 256 << 10;
const LEAST_BATCH_BYTES: usize = 1 << 10;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// Once this many lines that were set aside have been refused again in a row, only one in this
/// many is tried. A lasting fault would otherwise cost two requests for every line, in every round.
const SAMPLING: u32 = 64;
const LONGEST_QUOTE: usize = 120;
/// Causes that are logged each in its own right. Any more share one throttle.
const MOST_CAUSES: usize = 16;

#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    lines: Vec<BatchLine>,
}

struct BatchLine {
    /// Empty for a line that is passed over in this round.
    bytes: Range<usize>,
    is_retry: bool,
}

impl Batch {
    fn bytes_of(&self, lines: &Range<usize>) -> &[u8] {
        &self.bytes[self.lines[lines.start].bytes.start..self.lines[lines.end - 1].bytes.end]
    }
}

pub(super) struct Delivery<'a, D> {
    database: D,
    /// For the log.
    name: String,
    spool: &'a Spool,
    batch_bytes: usize,
    refused_again: u32,
    /// Whether the last thing that the log said is that writing works.
    said_to_work: bool,
    complaints: Complaints,
}

impl<'a, D: Database> Delivery<'a, D> {
    pub fn new(database: D, name: String, spool: &'a Spool) -> Self {
        Self {
            database,
            name,
            spool,
            batch_bytes: BATCH_BYTES,
            refused_again: 0,
            said_to_work: false,
            complaints: Complaints::default(),
        }
    }

    /// Returns once it is to stop, and all is delivered or the database is away.
    pub async fn run(mut self, stop: &Stop) {
        let (mut batch, mut pause) = (Batch::default(), FIRST_PAUSE);
        while !stop.last_call.is_cancelled() {
            self.spool.change(|queue| self.fill(&mut batch, queue));
            if batch.lines.is_empty() {
                if !stop.begun.is_cancelled() {
                    stop.begun.run_until_cancelled(self.spool.filled.notified()).await;
                } else if self.spool.look(Queue::has_unsent) {
                    stop.last_call.run_until_cancelled(self.spool.filled.notified()).await;
                } else {
                    return;
                }
            } else if let Err(failure) = self.send(&batch).await {
                self.spool.change(Queue::rewind);
                self.report_failure(&failure.cause);
                // A fleet that lost its database together must not return in step.
                let spread = pause.mul_f64(0.5 + fastrand::f64() / 2.0);
                let wait = sleep(spread.max(failure.retry_after));
                if stop.begun.run_until_cancelled(wait).await.is_none() {
                    return;
                }
                pause = LONGEST_PAUSE.min(pause * 2);
            } else {
                pause = FIRST_PAUSE;
                tokio::task::yield_now().await;
            }
        }
    }

    fn fill(&self, batch: &mut Batch, queue: &mut Queue) {
        batch.bytes.clear();
        batch.lines.clear();
        let mut taken = 0;
        while taken < self.batch_bytes
            && let Some(outgoing) = queue.next_to_send()
        {
            let (start, is_retry) = (batch.bytes.len(), outgoing.is_retry);
            if !is_retry || self.refused_again < SAMPLING || fastrand::u32(..SAMPLING) == 0 {
                batch.bytes.extend_from_slice(outgoing.message.payload);
            }
            taken += outgoing.message.payload.len();
            batch.lines.push(BatchLine { bytes: start..batch.bytes.len(), is_retry });
        }
    }

    /// Halves what is refused until single lines are. The queue takes its answers in order, so the
    /// first half goes first.
    async fn send(&mut self, batch: &Batch) -> Result<(), Failure> {
        let mut parts = Vec::new();
        parts.push(0..batch.lines.len());
        while let Some(part) = parts.pop() {
            let (lines, bytes) = (&batch.lines[part.clone()], batch.bytes_of(&part));
            let sent = lines.iter().filter(|line| !line.bytes.is_empty()).count();
            if sent == 0 {
                self.settle(lines, Queue::set_aside);
                continue;
            }
            match self.database.write(bytes).await {
                Answer::Failed(failure) => return Err(failure),
                Answer::Written => self.note_written(lines),
                Answer::WrittenUnlessOld => {
                    let waits = |line: &BatchLine| awaits_clock(&batch.bytes[line.bytes.clone()]);
                    let kept = lines.iter().position(waits).unwrap_or(lines.len());
                    if kept > 0 {
                        self.note_written(&lines[..kept]);
                    }
                    if kept < lines.len() {
                        return Err(clock_is_unset());
                    }
                }
                Answer::Refused { fault: LineFault::TooOld, .. }
                    if sent == 1 && awaits_clock(bytes) =>
                {
                    return Err(clock_is_unset());
                }
                Answer::Refused { fault, cause } if sent == 1 => {
                    self.note_refused(lines, bytes, fault, &cause);
                }
                Answer::Refused { fault, .. } => {
                    if fault == LineFault::TooLarge {
                        self.batch_bytes =
                            (bytes.len() / 2).clamp(LEAST_BATCH_BYTES, self.batch_bytes);
                    }
                    let middle = part.start + part.len() / 2;
                    parts.extend([middle..part.end, part.start..middle]);
                }
            }
        }
        Ok(())
    }

    fn settle(&self, lines: &[BatchLine], answer: fn(&mut Queue)) {
        self.spool.change(|queue| {
            for line in lines {
                if line.bytes.is_empty() { queue.set_aside() } else { answer(queue) }
            }
        });
    }

    fn note_written(&mut self, lines: &[BatchLine]) {
        self.settle(lines, Queue::acknowledge);
        if has_retry(lines) && std::mem::take(&mut self.refused_again) >= SAMPLING {
            self.spool.change(Queue::retry_now);
        }
        self.spool.health().set_connected();
        if !std::mem::replace(&mut self.said_to_work, true) {
            info!("writing to InfluxDB at {}", self.name);
        }
    }

    fn note_refused(&mut self, lines: &[BatchLine], line: &[u8], fault: LineFault, cause: &str) {
        let fate = if fault == LineFault::TooOld {
            self.settle(lines, Queue::reject);
            "is lost"
        } else {
            self.settle(lines, Queue::set_aside);
            self.refused_again = self.refused_again.saturating_add(has_retry(lines).into());
            "is set aside and will be tried again"
        };
        if !self.said_to_work {
            self.spool.health().set_fault(format!("it refuses lines with {cause}"));
        }
        if let Some(more) = self.complaints.admit(cause) {
            let line: String = String::from_utf8_lossy(line).chars().take(LONGEST_QUOTE).collect();
            let line = printable(line.trim_end());
            warn!("InfluxDB refuses a line, which {fate}: {cause}; it begins `{line}`{more}");
        }
    }

    fn report_failure(&mut self, cause: &str) {
        self.spool.health().set_fault(cause);
        if let Some(more) = self.complaints.admit(cause) {
            self.said_to_work = false;
            warn!("cannot write to InfluxDB at {}, so records wait: {cause}{more}", self.name);
        }
    }
}

/// All later lines are as old, so the whole queue waits, and keeps its order.
fn clock_is_unset() -> Failure {
    String::from("this machine's clock is not set, and the database drops lines that seem so old")
        .into()
}

fn has_retry(lines: &[BatchLine]) -> bool {
    lines.iter().any(|line| line.is_retry && !line.bytes.is_empty())
}

/// A throttle for each cause, so that a lasting one does not hide a new one.
#[derive(Default)]
struct Complaints {
    by_cause: Vec<(String, Throttle)>,
    others: Throttle,
}

impl Complaints {
    /// If the cause may be logged now: words for how often it has been held back.
    fn admit(&mut self, cause: &str) -> Option<String> {
        // A server may quote the line, and then the numbers differ each time.
        let (status, remark) = cause.split_once(':').unwrap_or((cause, ""));
        let cause = status.to_owned() + &remark.replace(|c: char| c.is_ascii_digit(), "");
        if self.by_cause.len() < MOST_CAUSES
            && self.by_cause.iter().all(|(known, _)| *known != cause)
        {
            self.by_cause.push((cause.clone(), Throttle::default()));
        }
        let own = self.by_cause.iter_mut().find(|(known, _)| *known == cause);
        Some(match own.map_or(&mut self.others, |(_, throttle)| throttle).admit()? {
            0 => String::new(),
            held_back => format!(" (and {held_back} more like it)"),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use hyper::{HeaderMap, StatusCode};
    use tokio::time::Instant;

    use super::*;
    use crate::model::OutputKind;
    use crate::output::queue::{Lane, Message};

    impl<F: FnMut(&str) -> Answer> Database for F {
        async fn write(&mut self, lines: &[u8]) -> Answer {
            self(str::from_utf8(lines).unwrap())
        }
    }

    fn answer(status: u16, body: &str) -> Answer {
        Answer::of(StatusCode::from_u16(status).unwrap(), &HeaderMap::new(), body)
    }

    /// Runs for a simulated minute.
    async fn deliver(lines: &[String], database: impl FnMut(&str) -> Answer) -> Spool {
        let spool = Spool::in_memory(OutputKind::recording("influx"));
        for line in lines {
            let message = Message { topic: "", payload: line.as_bytes(), retain: false };
            spool.change(|queue| queue.push(Lane::Values, message));
        }
        let stop = Stop::default();
        let delivery = Delivery::new(database, String::new(), &spool).run(&stop);
        assert!(tokio::time::timeout(Duration::from_secs(60), delivery).await.is_err());
        spool
    }

    fn numbered(count: usize) -> Vec<String> {
        (0..count).map(|n| format!("m n={n} 1\n")).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_refusal_is_narrowed_to_its_lines_though_an_outage_interrupts() {
        let (mut lines, mut written, mut requests) = (numbered(100), String::new(), 0);
        let spool = deliver(&lines, |batch| {
            requests += 1;
            match () {
                () if requests == 6 => answer(503, ""),
                () if batch.len() > 400 => answer(413, ""),
                () if batch.contains("n=17 ") => answer(400, "field type conflict"),
                () if batch.contains("n=60 ") => answer(422, "points beyond retention policy"),
                () => {
                    written += batch;
                    answer(204, "")
                }
            }
        })
        .await;
        lines.remove(60);
        lines.remove(17);
        assert_eq!(written, lines.concat());
        assert_eq!((spool.look(Queue::waiting), spool.look(Queue::waiting_aside)), (1, 1));
        assert_eq!(spool.health().lost.load(Relaxed), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn other_answers_keep_every_line_and_are_not_hammered() {
        for status in [200, 202, 301, 307, 400, 401, 403, 404, 405, 429, 500, 503] {
            let mut requests = 0;
            let spool = deliver(&numbered(5), |_| {
                requests += 1;
                answer(status, "<html>")
            })
            .await;
            assert_eq!((spool.look(Queue::waiting), spool.look(Queue::waiting_aside)), (5, 0));
            assert!(spool.health().fault.lock().as_ref().unwrap().contains(&status.to_string()));
            assert!((6..20).contains(&requests), "{requests} requests after {status}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn retry_after_is_waited_out() {
        let (began, mut seconds) = (Instant::now(), Vec::new());
        let spool = deliver(&numbered(5), |_| {
            seconds.push(began.elapsed().as_secs());
            let busy = Failure { cause: "busy".into(), retry_after: Duration::from_secs(25) };
            if seconds.len() < 3 { Answer::Failed(busy) } else { Answer::Written }
        })
        .await;
        assert_eq!(seconds, [0, 25, 50]);
        assert_eq!((spool.look(Queue::waiting), spool.health().is_connected()), (0, Some(true)));
    }
}
