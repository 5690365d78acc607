//! Watches a device's event log, and reports each new record once.

mod latest;
mod list;
mod order;
mod record;

use std::sync::Arc;
use std::time::Duration;

use crate::model::{Block, Fault, Table};
use crate::profile::{EventSource, Profile};
use crate::protocol::Request;
use latest::Latest;
use list::List;
pub(crate) use record::LogUpdate;
use record::{Log, LogRecord};

pub(super) struct Watcher {
    log: Log,
    kind: Kind,
    /// It has been told what it had seen before this run.
    resumed: bool,
    /// Set once this round has nothing more to ask.
    verdict: Option<Result<(), String>>,
}

enum Kind {
    Latest(Latest),
    List(List),
}

impl Watcher {
    pub fn new(profile: &Arc<Profile>, index: usize) -> Self {
        let log = Log { profile: Arc::clone(profile), index };
        let kind = match &log.spec().source {
            EventSource::Latest { flags } => Kind::Latest(Latest::new(flags)),
            EventSource::List { count, capacity } => Kind::List(List::new(&log, *count, *capacity)),
        };
        Self { log, kind, resumed: false, verdict: None }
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
        self.resumed
    }

    pub fn resume(&mut self, seen: Option<&str>) {
        let seen: Option<Vec<LogRecord>> = seen.and_then(|seen| serde_json::from_str(seen).ok());
        // A profile may have been changed to records of another size.
        let size = usize::from(self.log.spec().record.count);
        let seen = seen.filter(|records| records.iter().all(|record| record.len() == size));
        match &mut self.kind {
            Kind::Latest(latest) => latest.seen = seen.and_then(|mut records| records.pop()),
            Kind::List(list) => list.known = seen,
        }
        self.resumed = true;
    }

    /// `None` when the round is over.
    pub fn request(&self) -> Option<Request> {
        let span = match &self.kind {
            _ if self.verdict.is_some() => return None,
            Kind::Latest(_) => self.log.spec().record,
            Kind::List(list) => list.next_span()?,
        };
        Some(Request::Read(span))
    }

    /// Looks at any reply of the device. Returns `None` if that does not hold the record.
    pub fn glance(&mut self, blocks: &[Block]) -> Option<Option<LogUpdate>> {
        let (Kind::Latest(latest), true) = (&mut self.kind, self.resumed) else { return None };
        let words = blocks.iter().find_map(|block| block.slice(self.log.spec().record))?;
        Some(latest.look_at(&self.log, words))
    }

    /// Takes the reply to its own request, which `glance` has been shown too.
    pub fn answered(
        &mut self,
        blocks: Vec<Block>,
        largest_read: impl Fn(Table) -> u16,
    ) -> Option<LogUpdate> {
        let Kind::List(list) = &mut self.kind else {
            self.verdict = Some(Ok(()));
            return None;
        };
        let log_update =
            list.answered(&self.log, blocks, largest_read(self.log.spec().record.table));
        if list.next_span().is_none() {
            self.verdict = Some(Ok(()));
        }
        log_update
    }

    /// Ends the round, and returns what to tell the operator.
    pub fn refused(&mut self, fault: &Fault) -> String {
        let words = format!("cannot read the event log {} ({fault})", self.log.spec().name);
        self.verdict = Some(Err(words.clone()));
        words
    }

    pub fn end_round(&mut self) -> Result<(), String> {
        let verdict = self.verdict.take().unwrap_or(Ok(()));
        self.abandon();
        verdict
    }

    pub fn abandon(&mut self) {
        self.verdict = None;
        if let Kind::List(list) = &mut self.kind {
            list.prepare_check(&self.log);
        }
    }
}
