//! The queue as an output sees it. It touches no disk and reads no clock.
//!
//! Messages are kept in series of append-only segments, so that the oldest values can be dropped a
//! file at a time, and are merged again by their numbers.

use std::collections::{BTreeSet, VecDeque};

use super::format::Format;
use super::header::Header;
use super::lane::{Lane, SegmentId, Series};
use super::record::{self, Message, Number};
use super::segment::{Segment, Segments};
use crate::model::Seq;

/// In bytes that are set aside.
const CHEAP_TO_RETRY: u64 = 100_000;
const LARGEST_SEGMENT: u64 = 4 << 20;
/// The limit is kept by dropping whole segments, so there must be a fair number of them.
const FEWEST_SEGMENTS: u64 = 16;

/// Records that will never be delivered, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Losses {
    pub no_room: u64,
    /// Those among `no_room` that are events or writes.
    pub entries: u64,
    /// Damaged, rejected, or left in memory at the end. Whoever finds that out logs it.
    pub other: u64,
}

/// What has happened since the last look, for those who wait on the queue.
#[derive(Default)]
pub(super) struct News {
    pub losses: Losses,
    pub can_send: bool,
    pub for_saver: bool,
    pub retained_in_doubt: bool,
}

pub(crate) struct Outgoing<'a> {
    pub lane: Lane,
    pub message: Message<'a>,
    /// It has been set aside before.
    pub is_retry: bool,
}

pub(super) struct InFlight {
    pub segment: SegmentId,
    /// Its segment has been dropped, so it is lost unless it is answered.
    pub is_dropped: bool,
    /// As it is stored, since its segment may no longer have it at hand when it is set aside.
    pub record: Vec<u8>,
}

/// All journal entries up to `seq` have numbers before `before`.
pub(super) struct QueuedEntries {
    pub seq: Seq,
    pub before: Number,
}

#[derive(Default)]
pub(super) struct Retry {
    /// The set-aside segments that begin before this number are being offered again.
    pub before: Number,
    /// After a start they keep their place, being the oldest, until one is refused again.
    pub goes_first: bool,
    pub has_delivered_states: bool,
}

/// What the disk has yet to be told or asked.
#[derive(Default)]
pub(super) struct StorageState {
    /// Nothing is sent yet, since an earlier run may have left older messages.
    pub is_opening: bool,
    pub wants_read: bool,
    /// Bytes pushed since memory was last looked at.
    pub fresh: usize,
    pub has_changed: bool,
    pub dropped: Vec<SegmentId>,
    pub finished: Vec<SegmentId>,
    pub unsynced: Vec<SegmentId>,
    /// Those whose sync has begun and not yet succeeded.
    pub syncing: Vec<SegmentId>,
    pub side_file: Option<Vec<u8>>,
    pub side_file_is_due: bool,
}

pub(crate) struct Queue {
    format: Format,
    pub(super) limit: u64,
    /// The limit, or less while the disk is short of space.
    pub(super) room: u64,
    pub(super) segments: Segments,
    /// A finished segment's memory, which spares the next one its growing.
    pub(super) spare_tail: Vec<u8>,
    pub(super) next: Number,
    /// What was added to the numbers that `push` has returned, to put an earlier run's first.
    pub(super) shift: Number,
    pub(super) in_flight: VecDeque<InFlight>,
    /// The payload last handed out, if its time had to be corrected.
    corrected: Option<Vec<u8>>,
    pub(super) retry: Retry,
    /// Watched statuses that have not been acknowledged in their turn. As `push` returns them.
    watched: BTreeSet<Number>,
    pub(super) waiting: u64,
    pub(super) entries: VecDeque<QueuedEntries>,
    pub(super) storage: StorageState,
    pub(super) news: News,
}

impl Queue {
    pub(super) fn new(limit: u64, format: Format) -> Self {
        Self {
            format,
            limit,
            room: limit,
            segments: Segments::default(),
            spare_tail: Vec::new(),
            next: Number::default(),
            shift: Number::default(),
            in_flight: VecDeque::new(),
            corrected: None,
            retry: Retry::default(),
            watched: BTreeSet::new(),
            waiting: 0,
            entries: VecDeque::new(),
            storage: StorageState::default(),
            news: News::default(),
        }
    }

    /// Includes those in flight and those set aside.
    pub fn waiting(&self) -> u64 {
        self.waiting
    }

    pub fn waiting_aside(&self) -> u64 {
        self.aside().map(Segment::waiting).sum()
    }

    /// Whether a message that was pushed to this lane is still waiting, and not set aside.
    pub fn holds(&self, lane: Lane, number: Number) -> bool {
        let number = number.plus(self.shift);
        let mut segments = self.segments[Series::Main(lane)].iter();
        segments.any(|segment| (segment.oldest..=segment.header.last).contains(&number))
    }

    /// Follows a status that has just been pushed, for [`Self::has_delivered`].
    pub fn watch(&mut self, number: Number) {
        self.watched.insert(number);
    }

    pub fn unwatch(&mut self, number: Number) {
        self.watched.remove(&number);
    }

    /// Whether a watched status has been acknowledged, and not been set aside before that.
    pub fn has_delivered(&self, number: Number) -> bool {
        !self.watched.contains(&number)
    }

    /// Whether [`Self::next_to_send`] has more, now or once the disk has been read.
    pub fn has_unsent(&self) -> bool {
        let is_unsent = |segment: &Segment| self.retry.offers(segment) && segment.unsent() > 0;
        self.storage.is_opening || self.segments.iter().any(is_unsent)
    }

    pub fn push(&mut self, lane: Lane, message: Message) -> Number {
        self.news.can_send = true;
        self.append(Series::Main(lane), message).minus(self.shift)
    }

    /// The journal's entries up to this one have been pushed. The store is told when they are safe.
    pub fn note_entry(&mut self, seq: Seq) {
        self.entries.push_back(QueuedEntries { seq, before: self.next });
        self.news.for_saver = true;
    }

    /// The oldest message that has not been handed out since the last [`Self::rewind`].
    ///
    /// Each is to be acknowledged, set aside or rejected, in the order in which they were handed out.
    pub fn next_to_send(&mut self) -> Option<Outgoing<'_>> {
        let segment = self.next_segment()?;
        let record = self.segments.find(segment)?.take()?;
        self.in_flight.push_back(InFlight { segment, is_dropped: false, record });
        let message = record::decode(&self.in_flight.back()?.record)?.message;
        self.corrected = self.format.correct_time(message.payload);
        let payload = self.corrected.as_deref().unwrap_or(message.payload);
        Some(Outgoing {
            lane: segment.series.lane(),
            message: Message { payload, ..message },
            is_retry: segment.series.is_aside(),
        })
    }

    /// The oldest message in flight has arrived.
    pub fn acknowledge(&mut self) {
        let Some(sent) = self.settle() else { return };
        if sent.segment.series == Series::Main(Lane::States)
            && let Some(number) = record::number(&sent.record).filter(|&own| own >= self.shift)
        {
            self.unwatch(number.minus(self.shift));
        }
        self.retry.has_delivered_states |= sent.segment.series == Series::Aside(Lane::States);
        self.check_retained();
    }

    /// The oldest message in flight was refused, and is to be tried again later.
    pub fn set_aside(&mut self) {
        let Some(sent) = self.settle() else { return };
        self.retry.goes_first &= !sent.segment.series.is_aside();
        if let Some(record) = record::decode(&sent.record) {
            self.append(Series::Aside(sent.segment.series.lane()), record.message);
        }
        self.check_retained();
    }

    /// The oldest message in flight has arrived but for these parts, which are to be tried again.
    pub fn set_aside_parts<'a>(&mut self, parts: impl Iterator<Item = Message<'a>>) {
        let Some(sent) = self.in_flight.front() else { return };
        let series = Series::Aside(sent.segment.series.lane());
        for part in parts {
            self.append(series, part);
        }
        self.acknowledge();
    }

    /// The oldest message in flight can never be delivered, and is counted as lost.
    pub fn reject(&mut self) {
        self.news.losses.other += u64::from(self.settle().is_some());
        self.check_retained();
    }

    /// The connection is gone, so what was in flight is to be sent again.
    pub fn rewind(&mut self) {
        for sent in std::mem::take(&mut self.in_flight) {
            if sent.is_dropped {
                self.note_no_room(sent.segment.series, 1);
            }
        }
        self.segments.iter_mut().for_each(Segment::rewind);
    }

    /// For a round out of turn, which would write again all that is still refused.
    pub fn retry_now_if_cheap(&mut self) {
        if self.aside_bytes() <= CHEAP_TO_RETRY {
            self.retry_now();
        }
    }

    /// Offers all that has been set aside again.
    pub fn retry_now(&mut self) {
        self.retry.before = self.next;
        (self.news.can_send, self.news.for_saver) = (true, true);
    }

    pub(super) fn is_retrying(&self) -> bool {
        self.aside().any(|segment| self.retry.offers(segment))
    }

    pub(super) fn aside_bytes(&self) -> u64 {
        self.aside().map(|segment| segment.header.end.offset).sum()
    }

    pub(super) fn take_news(&mut self) -> News {
        std::mem::take(&mut self.news)
    }

    fn aside(&self) -> impl Iterator<Item = &Segment> {
        let aside = Series::ALL.into_iter().filter(|series| series.is_aside());
        aside.flat_map(|series| &self.segments[series])
    }

    fn append(&mut self, series: Series, message: Message) -> Number {
        let number = self.next;
        let full = LARGEST_SEGMENT.min(self.room / FEWEST_SEGMENTS);
        let segments = &mut self.segments[series];
        let takes_more = |newest: &Segment| {
            let is_being_retried = series.is_aside() && self.retry.offers(newest);
            newest.header.end.offset < full && !is_being_retried
        };
        if !segments.back().is_some_and(takes_more) {
            let mut segment = Segment::new(SegmentId { series, first: number }, Header::EMPTY);
            segment.tail = std::mem::take(&mut self.spare_tail);
            segments.push_back(segment);
        }
        if let Some(newest) = segments.back_mut() {
            newest.push(number, message);
        }
        self.next = number.next();
        self.waiting += 1;
        self.storage.fresh += message.topic.len() + message.payload.len();
        self.note_change();
        number
    }

    fn next_segment(&mut self) -> Option<SegmentId> {
        if self.storage.is_opening {
            return None;
        }
        for is_aside in [self.retry.goes_first, !self.retry.goes_first] {
            let mut oldest: Option<(Number, SegmentId)> = None;
            for series in Series::ALL.into_iter().filter(|series| series.is_aside() == is_aside) {
                let Some(segment) = self.sending_segment(series) else { continue };
                let id = segment.id;
                let Some(number) = segment.peek() else {
                    (self.storage.wants_read, self.news.for_saver) = (true, true);
                    return None;
                };
                if oldest.is_none_or(|(lowest, _)| number < lowest) {
                    oldest = Some((number, id));
                }
            }
            if let Some((_, id)) = oldest {
                return Some(id);
            }
        }
        None
    }

    /// The segment with the series' next message to send.
    pub(super) fn sending_segment(&mut self, series: Series) -> Option<&mut Segment> {
        let segment = self.segments[series].iter_mut().find(|segment| segment.unsent() > 0)?;
        self.retry.offers(segment).then_some(segment)
    }

    /// Takes the oldest message in flight out of its segment.
    fn settle(&mut self) -> Option<InFlight> {
        let sent = self.in_flight.pop_front()?;
        if let Some(segment) = self.segments.find(sent.segment) {
            segment.header.acknowledged.pass(sent.record.len());
            segment.oldest = record::number(&sent.record).map_or(segment.oldest, Number::next);
            self.waiting -= 1;
            self.remove_if_finished(sent.segment);
        }
        self.note_change();
        Some(sent)
    }

    /// A status that was delivered late has replaced a newer one at the broker.
    fn check_retained(&mut self) {
        if self.retry.has_delivered_states && !self.is_retrying() {
            (self.retry.has_delivered_states, self.news.retained_in_doubt) = (false, true);
        }
    }

    pub(super) fn note_no_room(&mut self, series: Series, records: u64) {
        self.news.losses.no_room += records;
        self.news.losses.entries += if series.lane() == Lane::Entries { records } else { 0 };
    }
}

impl Retry {
    fn offers(&self, segment: &Segment) -> bool {
        !segment.id.series.is_aside() || segment.id.first < self.before
    }
}
