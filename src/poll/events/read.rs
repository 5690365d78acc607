//! One read of a log's records, through the reader that polls use.
//!
//! If the unit makes that several requests, a record could change between them. The read is then
//! repeated until it gives the same twice.

use std::sync::Arc;

use tokio::time::Instant;

use crate::model::{Block, Fault, PointId, Reading, Span};
use crate::poll::read::{Poll, Purpose, Reader};
use crate::protocol::Request;

const MOST_TRIES: u8 = 4;

pub(super) struct Wanted {
    /// Whole records, side by side.
    pub span: Span,
    pub record_size: u16,
    /// The count, or the inputs of the record's formulas.
    pub points: Arc<[PointId]>,
    pub purpose: Purpose,
}

pub(super) struct Records {
    pub block: Block,
    pub readings: Vec<(PointId, Reading)>,
}

pub(super) enum Progress {
    Send(Request),
    Done(Result<Records, Fault>),
}

pub(super) struct RecordRead {
    wanted: Wanted,
    poll: Option<Poll>,
    tries: u8,
    last_try: Option<Vec<u16>>,
}

impl RecordRead {
    pub fn new(wanted: Wanted) -> Self {
        Self { wanted, poll: None, tries: 0, last_try: None }
    }

    pub fn advance(&mut self, reader: &mut Reader, now: Instant) -> Progress {
        loop {
            let mut poll = self.poll.take().unwrap_or_else(|| self.begin_try(reader, now));
            if let Some(request) = poll.request(reader, now).cloned() {
                self.poll = Some(poll);
                return Progress::Send(request);
            }
            if let Some(result) = self.end_try(poll, reader).transpose() {
                return Progress::Done(result);
            }
        }
    }

    pub fn take_reply(
        &mut self,
        reader: &mut Reader,
        reply: Result<Vec<Block>, Fault>,
        now: Instant,
    ) {
        if let Some(poll) = &mut self.poll {
            poll.take_reply(reader, reply, now);
        }
    }

    fn begin_try(&mut self, reader: &mut Reader, now: Instant) -> Poll {
        self.tries += 1;
        let Wanted { span, record_size, purpose, .. } = self.wanted;
        let starts = span.addresses().step_by(record_size.into());
        let records: Vec<_> =
            starts.map(|start| Span::new(span.table, start, record_size)).collect();
        Poll::of_records(reader, &records, Arc::clone(&self.wanted.points), purpose, now)
    }

    /// `None` if it takes another.
    fn end_try(&mut self, poll: Poll, reader: &Reader) -> Result<Option<Records>, Fault> {
        let (span, values) = (self.wanted.span, poll.into_records(reader)?);
        let word = |address| {
            let mut blocks = values.raw.iter();
            Some(blocks.find_map(|block| block.slice(Span::new(span.table, address, 1)))?[0])
        };
        let words = span.addresses().map(word).collect::<Option<Vec<_>>>().ok_or(Fault::NotRead)?;
        let mut replies = values.raw.iter().filter(|block| block.span.overlaps(span));
        if replies.all(|block| block.span.contains(span)) || self.last_try.as_ref() == Some(&words)
        {
            return Ok(Some(Records { block: Block { span, words }, readings: values.readings }));
        }
        if self.tries >= MOST_TRIES {
            return Err(Fault::Malformed("it kept changing while it was read"));
        }
        self.last_try = Some(words);
        Ok(None)
    }
}
