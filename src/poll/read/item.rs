//! A request, with what its reply is wanted for.

use std::sync::Arc;

use crate::model::{PointId, Span};
use crate::profile::Profile;
use crate::protocol::Request;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Content {
    /// A point to publish.
    Point(PointId),
    /// A point that is only read for the sake of others.
    Input(PointId),
    /// A record of an event log, or part of one. Unlike a point, it may be read in pieces.
    Record,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Item {
    /// What must come in one piece.
    pub span: Span,
    pub content: Content,
}

impl Item {
    /// `None` if the point has no registers.
    pub fn point(profile: &Profile, id: PointId) -> Option<Self> {
        Some(Self { span: profile.point(id).request_span()?, content: Content::Point(id) })
    }

    pub fn input(profile: &Profile, id: PointId) -> Option<Self> {
        Some(Self { span: profile.point(id).request_span()?, content: Content::Input(id) })
    }

    /// The record in pieces of `longest` addresses at most.
    pub fn record(span: Span, longest: u16) -> impl Iterator<Item = Self> {
        (0..span.count).step_by(longest.max(1).into()).map(move |offset| Self {
            span: Span::new(span.table, span.start + offset, longest.min(span.count - offset)),
            content: Content::Record,
        })
    }

    pub fn id(self) -> Option<PointId> {
        match self.content {
            Content::Point(id) | Content::Input(id) => Some(id),
            Content::Record => None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct PlannedRead {
    pub request: Request,
    /// In the order of their spans.
    pub(super) items: Vec<Item>,
    /// What it reads that the profile does not know to be readable.
    pub(super) gaps: Vec<Span>,
}

impl PlannedRead {
    /// Of an ordinary read, all that it reads but for what makes it even or aligned.
    pub(super) fn span(&self) -> Span {
        self.items
            .iter()
            .map(|item| item.span)
            .reduce(Span::hull)
            .unwrap_or(self.request.spans()[0])
    }

    pub(super) fn points(&self) -> impl Iterator<Item = PointId> {
        self.items.iter().filter_map(|item| item.id())
    }
}

/// The requests for some items.
#[derive(Debug)]
pub(crate) struct Reads {
    /// In the order in which to send them.
    pub to_send: Vec<Arc<PlannedRead>>,
    /// One for each span that is known to be refused. They are sent only when a retry is due.
    pub(super) held: Vec<Arc<PlannedRead>>,
    /// Inputs that come after a value which is computed from them.
    pub(super) late_inputs: Vec<PointId>,
}
