//! The kinds of message, each of which has files of its own.

use super::record::Number;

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

    pub fn position(self) -> usize {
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
