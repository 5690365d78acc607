//! Empties the queue in batches, waits out failures, and narrows a refusal to the lines at fault.
//!
//! A line that is written twice replaces itself, so whatever is in doubt is simply sent again.

mod backoff;
mod batch;
mod complaints;
mod shape;
mod size;
mod suspects;

use std::time::Duration;

use tokio::time::Instant;
use tracing::{info, warn};

use self::backoff::Backoff;
use self::batch::{Batch, Fate, Index};
use self::complaints::Complaints;
use self::size::BatchSize;
use self::suspects::Suspects;
use super::answer::{Answer, Failure, FailureKind, LineFault};
use super::client::Database;
use crate::model::{counted, printable};
use crate::output::queue::{Queue, Spool, Stop};

/// What the suspect lines of one batch may cost, while newer records wait.
const MOST_TRIALS: usize = 16;
const TRIAL_TIME: Duration = Duration::from_secs(1);
const LONGEST_QUOTE: usize = 120;
const CLOCK_IS_UNSET: &str =
    "this machine's clock is not set, and the database drops lines that seem so old";
const TIME_IS_UNKNOWN: &str = "the clock was not set in an earlier boot, and VictoriaMetrics would drop such lines or keep them unmarked";

pub(super) struct Delivery<'a, D> {
    database: D,
    /// For the log.
    name: String,
    spool: &'a Spool,
    stop: &'a Stop,
    batch: Batch,
    /// The database has answered a request for this batch, so to begin again would waste that.
    is_under_way: bool,
    backoff: Backoff,
    size: BatchSize,
    suspects: Suspects,
    /// `None` until it has answered, and after a failure, since another server may take its place.
    is_victoria_metrics: Option<bool>,
    /// Whether lines have been written since the last failure.
    is_writing: bool,
    /// Why the last line was set aside.
    refusal: Option<String>,
    /// Why lines were lost, until others are written.
    loss: Option<String>,
    /// Whether the last thing that the log said is that writing works.
    said_to_work: bool,
    /// Kept apart, so that many kinds of refused lines cannot hide an outage.
    of_lines: Complaints,
    of_failures: Complaints,
}

impl<'a, D: Database> Delivery<'a, D> {
    pub fn new(database: D, name: String, spool: &'a Spool, stop: &'a Stop) -> Self {
        Self {
            database,
            name,
            spool,
            stop,
            batch: Batch::default(),
            is_under_way: false,
            backoff: Backoff::new(),
            size: BatchSize::default(),
            suspects: Suspects::default(),
            is_victoria_metrics: None,
            is_writing: false,
            refusal: None,
            loss: None,
            said_to_work: false,
            of_lines: Complaints::default(),
            of_failures: Complaints::default(),
        }
    }

    /// Returns once it is to stop, and all is delivered or the database is away.
    pub async fn run(mut self) {
        let stop = self.stop;
        while !stop.last_call.is_cancelled() {
            self.spool.change(|queue| self.batch.refill(queue, self.size.bytes()));
            if self.batch.is_settled() {
                if !stop.begun.is_cancelled() {
                    stop.begun.run_until_cancelled(self.spool.filled.notified()).await;
                } else if self.spool.look(Queue::has_unsent) {
                    stop.last_call.run_until_cancelled(self.spool.filled.notified()).await;
                } else {
                    return;
                }
            } else if let Err(failure) = self.deliver_batch().await {
                self.spool.change(Queue::rewind);
                self.note_failure(&failure.cause);
                if !self.backoff.wait_out(&failure, stop).await {
                    return;
                }
            } else {
                self.backoff = Backoff::new();
                tokio::task::yield_now().await;
            }
        }
    }

    async fn deliver_batch(&mut self) -> Result<(), Failure> {
        let began = Instant::now();
        self.is_under_way = false;
        let mut result = self.send_batch().await;
        // After a failure too, or the lines that were written behind them would be sent again.
        let mut untried = self.batch.open_lines();
        untried.retain(|&line| self.suspects.include(&self.batch, line));
        // If every trial has succeeded, the next round need not wait.
        let seems_mended = result.is_ok()
            && self.batch.has_no_refusal()
            && untried.iter().any(|&line| self.batch.is_retry(line));
        self.batch.decide(&untried, Fate::SetAside);
        self.spool.change(|queue| self.batch.settle(queue));
        if seems_mended {
            self.spool.change(Queue::retry_now_if_cheap);
        }
        if result.is_ok() && !self.batch.is_settled() {
            result = Err(String::from(CLOCK_IS_UNSET).into());
        }
        match &result {
            Ok(()) => {
                self.size.note_delivered(self.batch.size(), began.elapsed());
                self.show_health();
            }
            Err(failure) => self.size.note_failed(self.batch.size(), began.elapsed(), failure.kind),
        }
        if self.spool.look(Queue::waiting_aside) == 0 {
            self.suspects.clear();
        }
        result
    }

    async fn send_batch(&mut self) -> Result<(), Failure> {
        if self.batch.has_marks() && self.ask_if_victoria_metrics().await? {
            self.keep_back_marked();
        }
        self.send_unsuspected().await?;
        let deadline = Instant::now() + TRIAL_TIME;
        for _ in 0..MOST_TRIALS {
            let Some(line) = self.suspects.next_trial(&self.batch) else { break };
            self.send(&[line]).await?;
            self.send_unsuspected().await?;
            if Instant::now() >= deadline {
                break;
            }
        }
        Ok(())
    }

    /// Asks with an empty write, which other databases may refuse.
    async fn ask_if_victoria_metrics(&mut self) -> Result<bool, Failure> {
        if let Some(known) = self.is_victoria_metrics {
            return Ok(known);
        }
        match self.request(b"").await {
            Answer::Failed(failure) => Err(failure),
            answer => Ok(*self.is_victoria_metrics.insert(answer == Answer::WrittenUnlessOld)),
        }
    }

    /// VictoriaMetrics makes a series of each field, so the mark would be parted from its values.
    fn keep_back_marked(&mut self) {
        let mut marked = self.batch.open_lines();
        marked.retain(|&line| self.batch.is_marked(line));
        self.hold_or_lose(&marked, TIME_IS_UNKNOWN);
    }

    /// Halves what is refused until single lines are.
    async fn send_unsuspected(&mut self) -> Result<(), Failure> {
        let mut parts = vec![self.batch.open_lines()];
        while let Some(mut part) = parts.pop() {
            part.retain(|&line| {
                self.batch.is_open(line) && !self.suspects.include(&self.batch, line)
            });
            if part.is_empty() {
                continue;
            }
            let Some(fault) = self.send(&part).await? else { continue };
            let (first, second) = part.split_at(part.len() / 2);
            parts.extend([second.to_vec(), first.to_vec()]);
            if fault == LineFault::TooOld {
                // If the newest is too old, that answers for all.
                let newest = part.into_iter().max_by_key(|&line| self.batch.nanoseconds(line));
                parts.push(Vec::from_iter(newest));
            }
        }
        Ok(())
    }

    /// Makes one request. Returns the fault if it may lie with any of several lines.
    async fn send(&mut self, lines: &[Index]) -> Result<Option<LineFault>, Failure> {
        let body = self.batch.body(lines);
        match (self.request(&body).await, lines) {
            (Answer::Failed(failure), _) => return Err(failure),
            (Answer::Written, _) => {
                self.is_victoria_metrics = Some(false);
                self.note_written(lines);
            }
            (Answer::WrittenUnlessOld, _) => {
                self.is_victoria_metrics = Some(true);
                self.keep_back_marked();
                self.note_written(lines);
            }
            (Answer::Refused { fault: LineFault::TooOld, cause }, &[line]) => {
                self.note_too_old(line, &cause);
            }
            (Answer::Refused { cause, .. }, &[line]) => self.note_refused(line, cause),
            (Answer::Refused { fault, .. }, _) => {
                if fault == LineFault::TooLarge {
                    self.size.note_too_large(body.len());
                }
                return Ok(Some(fault));
            }
        }
        self.spool.change(|queue| self.batch.settle(queue));
        Ok(None)
    }

    /// A limit on requests would end each search at the same step, so a batch under way waits here.
    async fn request(&mut self, body: &[u8]) -> Answer {
        let mut backoff = Backoff::new();
        loop {
            let answer = self.database.write(body).await;
            let Answer::Failed(failure) = &answer else {
                self.is_under_way = true;
                return answer;
            };
            let may_pass = match failure.kind {
                FailureKind::Busy => true,
                FailureKind::CutShort => false,
                FailureKind::Other => !backoff.has_lasted(),
            };
            if !(self.is_under_way && may_pass) {
                return answer;
            }
            self.note_failure(&failure.cause);
            if !backoff.wait_out(failure, self.stop).await || self.batch.can_be_corrected() {
                return answer;
            }
        }
    }

    fn note_written(&mut self, lines: &[Index]) {
        self.batch.decide(lines, Fate::Written);
        if let &[line] = lines
            && self.suspects.include(&self.batch, line)
            && self.suspects.note_accepted(&self.batch, line)
        {
            // By now the queue's own rounds are far apart.
            self.spool.change(Queue::retry_now);
        }
        self.loss = None;
        if !std::mem::replace(&mut self.is_writing, true) {
            self.of_failures.note_recovery();
            self.show_health();
        }
        if !std::mem::replace(&mut self.said_to_work, true) {
            info!("writing to InfluxDB at {}", self.name);
        }
    }

    fn note_refused(&mut self, line: Index, cause: String) {
        self.batch.decide(&[line], Fate::SetAside);
        self.suspects.note_refused(&self.batch, line);
        if let Some(more) = self.of_lines.admit(&cause) {
            warn!(
                "InfluxDB refuses a line, which is set aside and will be tried again: {cause}; it begins `{}`{more}",
                self.quote(line)
            );
        }
        self.refusal = Some(cause);
    }

    /// The verdict holds for this batch alone, since a retention policy can be lengthened.
    fn note_too_old(&mut self, refused: Index, cause: &str) {
        let (mut as_old, time) = (self.batch.open_lines(), self.batch.nanoseconds(refused));
        as_old.retain(|&line| self.batch.nanoseconds(line) <= time);
        self.hold_or_lose(&as_old, &format!("it answers {cause}"));
    }

    /// For lines whose times the database cannot take. Only the setting of the clock can mend that.
    fn hold_or_lose(&mut self, lines: &[Index], cause: &str) {
        self.batch.hold_for_clock(lines);
        let Some(&first) = lines.iter().find(|&&line| self.batch.is_open(line)) else { return };
        let lost = counted(self.batch.decide(lines, Fate::Lost), "record");
        if let Some(more) = self.of_lines.admit(cause) {
            let (name, quote) = (&self.name, self.quote(first));
            warn!(
                "dropped {lost} for InfluxDB at {name}: {cause}; the first begins `{quote}`{more}"
            );
        }
        self.loss = Some(format!("records are lost: {cause}"));
    }

    fn note_failure(&mut self, cause: &str) {
        (self.is_writing, self.is_victoria_metrics) = (false, None);
        self.spool.health().set_fault(cause);
        if let Some(more) = self.of_failures.admit(cause) {
            self.said_to_work = false;
            warn!("cannot write to InfluxDB at {}, so records wait: {cause}{more}", self.name);
        }
    }

    fn show_health(&self) {
        let (health, aside) = (self.spool.health(), self.spool.look(Queue::waiting_aside));
        let fault = match &self.refusal {
            Some(cause) if aside > 0 => {
                let records = counted(aside as usize, "record");
                Some(format!("it refuses lines with {cause}; {records} set aside"))
            }
            _ => self.loss.clone(),
        };
        match fault {
            Some(fault) if self.is_writing => health.set_connected_despite(fault),
            Some(fault) => health.set_fault(fault),
            None if self.is_writing => health.set_connected(),
            None => {}
        }
    }

    fn quote(&self, line: Index) -> String {
        let text = String::from_utf8_lossy(self.batch.text(line));
        printable(text.chars().take(LONGEST_QUOTE).collect::<String>().trim_end()).into_owned()
    }
}

#[cfg(test)]
mod tests;
