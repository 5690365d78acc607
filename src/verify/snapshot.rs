//! A device's registers, and what they would mean under a changed profile.

use std::collections::{BTreeMap, HashMap};

use rust_decimal::Decimal;

use super::compare::{Comparison, Measurement};
use crate::model::{Fault, PointId, Reading, Span, Table};
use crate::profile::{Codec, Digits, Fields, Identity, Kind, Profile};

/// The registers of one round of reading.
#[derive(Clone, Debug, Default)]
pub(crate) struct Snapshot(BTreeMap<(Table, u16), u16>);

impl Snapshot {
    /// What is already there stays, since it was read closer to the rest.
    pub fn add(&mut self, table: Table, start: u16, words: &[u16]) {
        for (address, &word) in (start..=u16::MAX).zip(words) {
            self.0.entry((table, address)).or_insert(word);
        }
    }

    pub fn words(&self, span: Span) -> Option<Vec<u16>> {
        span.addresses().map(|address| self.0.get(&(span.table, address)).copied()).collect()
    }
}

/// A correction to how a point is read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Change {
    /// Multiplies its scale.
    Scale(Decimal),
    Order {
        low_word_first: bool,
        low_byte_first: bool,
    },
    /// Is added to its address.
    Address(i16),
    Signed,
}

#[derive(Clone)]
struct Layout {
    codec: Codec,
    span: Option<Span>,
}

/// A profile with some corrections on trial.
#[derive(Clone)]
pub(super) struct Trial<'a> {
    pub profile: &'a Profile,
    snapshots: &'a [Snapshot],
    changed: HashMap<PointId, Layout>,
}

impl<'a> Trial<'a> {
    pub fn new(profile: &'a Profile, snapshots: &'a [Snapshot]) -> Self {
        Self { profile, snapshots, changed: HashMap::new() }
    }

    pub fn with(&self, points: impl Iterator<Item = PointId>, change: Change) -> Self {
        let mut trial = self.clone();
        for id in points {
            let (mut codec, mut span) = (self.codec(id).clone(), self.span(id));
            match change {
                Change::Scale(factor) => codec.scale = codec.scale.saturating_mul(factor),
                Change::Order { low_word_first, low_byte_first } => {
                    codec.order.low_word_first = low_word_first;
                    codec.order.low_byte_first = low_byte_first;
                }
                Change::Address(step) => span = span.and_then(|span| shifted(span, step)),
                Change::Signed => codec.kind = Kind::Integer(Digits::Signed),
            }
            trial.changed.insert(id, Layout { codec, span });
        }
        trial
    }

    pub fn codec(&self, id: PointId) -> &Codec {
        self.changed.get(&id).map_or(&self.profile.point(id).row.codec, |layout| &layout.codec)
    }

    pub fn span(&self, id: PointId) -> Option<Span> {
        self.changed.get(&id).map_or(self.profile.point(id).span, |layout| layout.span)
    }

    /// The point's value in the last round.
    pub fn reading(&self, id: PointId) -> Reading {
        let snapshot = self.snapshots.last().ok_or(Fault::NotRead)?;
        self.profile.evaluate(id, &Round { trial: self, snapshot })
    }

    pub fn number(&self, id: PointId) -> Option<f64> {
        self.reading(id).ok()?.as_f64()
    }

    /// One for each round in which all its points have a value.
    pub fn compare(&self, identity: &Identity) -> Vec<Comparison> {
        let compare = |snapshot| {
            let round = Round { trial: self, snapshot };
            Comparison::new(identity, |id| {
                let value = self.profile.evaluate(id, &round).ok()?;
                Measurement::new(self.profile, id, &value, self.codec(id), &round)
            })
        };
        self.snapshots.iter().filter_map(compare).collect()
    }
}

pub(super) fn shifted(span: Span, step: i16) -> Option<Span> {
    let moved = Span { start: span.start.checked_add_signed(step)?, ..span };
    (moved.end() <= 1 << 16).then_some(moved)
}

struct Round<'a> {
    trial: &'a Trial<'a>,
    snapshot: &'a Snapshot,
}

impl Fields for Round<'_> {
    fn field(&self, _: &Profile, id: PointId) -> Reading {
        let words = self.trial.span(id).and_then(|span| self.snapshot.words(span));
        self.trial.codec(id).decode(&words.ok_or(Fault::NotRead)?)
    }
}
