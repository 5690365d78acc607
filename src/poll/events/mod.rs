//! Watches a device's event log, and reports each new record once.

mod known;
mod latest;
mod list;
mod order;
mod read;
mod record;
mod seen;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::outbox::Outbox;
use super::read::{Purpose, Reader};
use super::{LogUpdate, Outcome, Topic};
use crate::model::{Block, Fault, Span};
use crate::profile::{EventSource, Profile};
use crate::protocol::Request;
use latest::Latest;
use list::List;
use read::{Progress, RecordRead, Records, Wanted};
use record::{Finding, Log};
use seen::{Absence, Seen};

/// A watcher that starts from nothing may meet stored events for this long, since its first looks
/// may show only part of the log.
const FIRST_LOOKS: Duration = Duration::from_secs(30);

pub(super) struct Watcher {
    log: Log,
    kind: Kind,
    memory: Memory,
    round: Round,
    /// The last round was a collect, and found the log whole.
    has_collected: bool,
}

enum Kind {
    Latest(Latest),
    List(Box<List>),
}

/// Whether it knows which records were reported before this run.
enum Memory {
    /// It has not been told yet.
    Awaited,
    Lacking {
        first_look: Option<Instant>,
        reported: BTreeSet<String>,
    },
    Whole,
}

#[derive(Default)]
struct Round {
    is_collect: bool,
    read: Option<RecordRead>,
    reads_done: u32,
    /// Set once there is nothing more to ask.
    verdict: Option<Result<(), Fault>>,
}

/// What a reply to another job held for a watcher.
pub(super) enum Overheard {
    Nothing,
    Record,
    /// A new one, which it has to read for itself.
    RecordThatNeedsInputs,
}

impl Watcher {
    pub fn new(profile: &Arc<Profile>, index: usize) -> Self {
        let log = Log::new(profile, index);
        let kind = match &log.spec().source {
            EventSource::Latest { flags } => Kind::Latest(Latest::new(flags)),
            EventSource::List { count, capacity } => {
                Kind::List(Box::new(List::new(&log, *count, *capacity)))
            }
        };
        Self { log, kind, memory: Memory::Awaited, round: Round::default(), has_collected: false }
    }

    pub fn log_index(&self) -> usize {
        self.log.index
    }

    /// Both leave room to publish a record within 15 s.
    pub fn interval(&self) -> Duration {
        Duration::from_secs(if self.is_fed_by_polls() { 10 } else { 4 })
    }

    pub fn is_fed_by_polls(&self) -> bool {
        matches!(self.kind, Kind::Latest(_))
    }

    pub fn is_resumed(&self) -> bool {
        !matches!(self.memory, Memory::Awaited)
    }

    pub fn resume(&mut self, seen: Option<&str>) {
        let Some(seen) = seen.and_then(|text| Seen::parse(text, self.log.spec().record.count))
        else {
            self.memory = Memory::Lacking { first_look: None, reported: BTreeSet::new() };
            return;
        };
        match &mut self.kind {
            Kind::Latest(latest) => latest.resume(seen),
            Kind::List(list) => list.known.resume(seen),
        }
        self.memory = Memory::Whole;
    }

    /// Begins a round that succeeds only if it has read every record.
    pub fn collect(&mut self) {
        self.begin_round(true);
    }

    pub fn abandon(&mut self) {
        // An outage ends the command that collected, so the next write is another's.
        self.has_collected = false;
        self.begin_round(false);
    }

    fn begin_round(&mut self, is_collect: bool) {
        self.round = Round { is_collect, ..Round::default() };
        if let Kind::List(list) = &mut self.kind {
            list.begin_round(&self.log, is_collect);
        }
    }

    /// Returns whether the write is a command's erase after its collect.
    pub fn note_write(&mut self, written: Span) -> bool {
        let is_erase = self.has_collected && self.log.profile.may_erase(self.log.index, written);
        self.absence().is_expected |= is_erase;
        is_erase
    }

    fn absence(&mut self) -> &mut Absence {
        match &mut self.kind {
            Kind::Latest(latest) => &mut latest.absence,
            Kind::List(list) => &mut list.known.absence,
        }
    }

    /// The records that it reads next.
    pub fn next_span(&self) -> Span {
        let of_list = match &self.kind {
            Kind::Latest(_) => None,
            Kind::List(list) => list.next_span(&self.log),
        };
        of_list.unwrap_or(self.log.spec().record)
    }

    /// `None` when the round is over.
    pub fn request(
        &mut self,
        reader: &mut Reader,
        outbox: &mut Outbox,
        now: Instant,
    ) -> Option<Request> {
        // An erase follows its collect at once. A write after another round is some other write.
        self.has_collected &= self.round.is_collect;
        while self.round.verdict.is_none() {
            let mut read = self.round.read.take().unwrap_or_else(|| self.next_read());
            match read.advance(reader, now) {
                Progress::Send(request) => {
                    self.round.read = Some(read);
                    return Some(request);
                }
                Progress::Done(result) => {
                    match result.and_then(|records| self.take(records, reader, now)) {
                        Ok(finding) => self.report(finding, outbox, now),
                        Err(fault) => self.round.verdict = Some(Err(fault)),
                    }
                }
            }
        }
        None
    }

    fn next_read(&self) -> RecordRead {
        RecordRead::new(Wanted {
            span: self.next_span(),
            record_size: self.log.spec().record.count,
            points: match &self.kind {
                Kind::Latest(_) => self.log.input_ids().collect(),
                Kind::List(list) => list.next_points(&self.log).into(),
            },
            purpose: if self.round.is_collect { Purpose::OnDemand } else { Purpose::EventLog },
        })
    }

    pub fn take_reply(
        &mut self,
        reader: &mut Reader,
        reply: Result<Vec<Block>, Fault>,
        now: Instant,
    ) {
        if let Some(read) = &mut self.round.read {
            read.take_reply(reader, reply, now);
        }
    }

    fn take(
        &mut self,
        records: Records,
        reader: &Reader,
        now: Instant,
    ) -> Result<Option<Finding>, Fault> {
        self.log.take_inputs(&records.readings, reader, now)?;
        self.round.reads_done += 1;
        match &mut self.kind {
            Kind::Latest(latest) => {
                let record = &records.block.words;
                // One blank reply is too little to erase a record on.
                let is_doubtful = self.round.is_collect && self.log.is_blank(record);
                self.round.verdict = (!is_doubtful || self.round.reads_done > 1).then_some(Ok(()));
                Ok(latest.look_at(&self.log, record, now))
            }
            Kind::List(list) => {
                let largest_read = reader.largest_read(self.log.spec().record.table);
                let finding = list.take(&self.log, records, largest_read, now)?;
                self.round.verdict = list.next_span(&self.log).is_none().then(|| list.verdict());
                Ok(finding)
            }
        }
    }

    /// Looks at a reply that the device gave to any job.
    pub fn overhear(&mut self, blocks: &[Block], outbox: &mut Outbox, now: Instant) -> Overheard {
        let is_idle = self.is_resumed() && self.round.read.is_none();
        let (Kind::Latest(latest), true) = (&mut self.kind, is_idle) else {
            return Overheard::Nothing;
        };
        let Some(record) = blocks.iter().find_map(|block| block.slice(self.log.spec().record))
        else {
            return Overheard::Nothing;
        };
        if self.log.input_ids().next().is_some() && !latest.has_seen(&self.log, record) {
            return Overheard::RecordThatNeedsInputs;
        }
        let finding = latest.look_at(&self.log, record, now);
        self.report(finding, outbox, now);
        Overheard::Record
    }

    fn report(&mut self, finding: Option<Finding>, outbox: &mut Outbox, now: Instant) {
        let Some(Finding { seen, events }) = finding else { return };
        let mut surely_new = true;
        if let Memory::Lacking { first_look, reported } = &mut self.memory {
            if now >= *first_look.get_or_insert(now) + FIRST_LOOKS {
                self.memory = Memory::Whole;
            } else {
                // A record that this watcher reports a second time has truly come again.
                let ids = || events.iter().filter_map(|event| event.id.clone());
                surely_new = ids().any(|id| reported.contains(&id));
                reported.extend(ids());
            }
        }
        let (log, seen) = (self.log.spec().name.clone(), seen.to_text());
        outbox.push(Outcome::Found(LogUpdate { log, seen, events, surely_new }));
    }

    pub fn end_round(&mut self, reader: &mut Reader) -> Result<(), String> {
        let verdict = self.round.verdict.take().unwrap_or(Ok(()));
        self.has_collected = self.round.is_collect && verdict.is_ok();
        self.absence().is_expected = false;
        self.begin_round(false);
        let name = &self.log.spec().name;
        match verdict {
            Ok(()) => Ok(()),
            // The log of an empty slot is nothing to warn of.
            Err(Fault::NotRead) => Err(format!("the event log {name} is not fitted")),
            Err(fault) => {
                let words = format!("cannot read the event log {name} ({fault})");
                reader.notify(Topic::EventLog, words.clone());
                Err(words)
            }
        }
    }
}
