//! The kinds of message, each of which has files of its own.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use super::record::Number;
use super::segment::Segment;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lane {
    Values,
    /// Statuses, descriptions and alarms.
    States,
    /// Events and writes.
    Entries,
}

/// One first-in, first-out series of segments: a lane's own, or those that it has set aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Series {
    Aside(Lane),
    Main(Lane),
}

impl Series {
    /// In the order in which they give way at the limit.
    pub const ALL: [Self; 6] = [
        Self::Aside(Lane::Values),
        Self::Main(Lane::Values),
        Self::Aside(Lane::States),
        Self::Main(Lane::States),
        Self::Aside(Lane::Entries),
        Self::Main(Lane::Entries),
    ];

    pub fn lane(self) -> Lane {
        let (Self::Aside(lane) | Self::Main(lane)) = self;
        lane
    }

    pub fn is_aside(self) -> bool {
        matches!(self, Self::Aside(_))
    }

    /// How its files' names begin.
    pub fn name(self) -> &'static str {
        match self {
            Self::Main(Lane::Values) => "values",
            Self::Main(Lane::States) => "states",
            Self::Main(Lane::Entries) => "entries",
            Self::Aside(Lane::Values) => "aside-values",
            Self::Aside(Lane::States) => "aside-states",
            Self::Aside(Lane::Entries) => "aside-entries",
        }
    }

    fn position(self) -> usize {
        2 * self.lane() as usize + usize::from(!self.is_aside())
    }
}

/// Names a segment, and its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SegmentId {
    pub series: Series,
    /// The number of its first record.
    pub first: Number,
}

/// All segments, oldest first within each series.
#[derive(Default)]
pub(super) struct Segments([VecDeque<Segment>; Series::ALL.len()]);

impl Segments {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Segment> {
        self.0.iter().flatten()
    }

    pub fn iter_mut(&mut self) -> impl DoubleEndedIterator<Item = &mut Segment> {
        self.0.iter_mut().flatten()
    }

    pub fn find(&mut self, id: SegmentId) -> Option<&mut Segment> {
        self[id.series].iter_mut().find(|segment| segment.id == id)
    }

    pub fn remove(&mut self, id: SegmentId) -> Option<Segment> {
        let index = self[id.series].iter().position(|segment| segment.id == id)?;
        self[id.series].remove(index)
    }
}

impl Index<Series> for Segments {
    type Output = VecDeque<Segment>;

    fn index(&self, series: Series) -> &Self::Output {
        &self.0[series.position()]
    }
}

impl IndexMut<Series> for Segments {
    fn index_mut(&mut self, series: Series) -> &mut Self::Output {
        &mut self.0[series.position()]
    }
}
