//! What `pollgate verify` must read, and what it makes of that.

use std::collections::BTreeSet;

use serde::Serialize;

use super::advice::Advice;
use super::compare::{Comparison, Verdict, judge};
use super::diagnose::diagnose;
use super::snapshot::{Snapshot, Trial, shifted};
use super::suspects::{Points, any_repeat, ratio_points};
use crate::model::{Fault, PointId, Span};
use crate::profile::{Identity, Profile};

/// The most reads that a round spends on looking beside the profile's addresses.
const MAX_NEIGHBOURS: usize = 24;

#[derive(Debug, Default, Serialize)]
pub(crate) struct Report {
    pub identities: Vec<Checked>,
    pub findings: Vec<Diagnosis>,
    /// The identities that would still fail after the first advice of each finding.
    pub unexplained: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    Holds,
    Fails,
    Untestable,
}

#[derive(Debug, Serialize)]
pub(crate) struct Checked {
    pub identity: String,
    pub result: Outcome,
    /// These two are in `unit`.
    pub value: Option<f64>,
    pub expected: Option<f64>,
    pub unit: String,
    /// Why it is untestable.
    pub reason: Option<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Diagnosis {
    /// How many failing identities hold once it is corrected.
    pub mends: usize,
    /// The readings cannot tell these apart.
    pub candidates: Vec<Advice>,
}

/// The identities of one device.
pub(crate) struct Verifier<'a> {
    profile: &'a Profile,
    identities: Vec<Identity>,
    /// Their points and what those are computed from, in empty slots too.
    points: Points,
}

impl<'a> Verifier<'a> {
    /// `chosen` is sorted. An identity counts only if the config chooses all its points.
    pub fn new(profile: &'a Profile, chosen: &[PointId]) -> Self {
        let mut identities = profile.identities();
        identities.retain(|one| one.points().all(|id| chosen.binary_search(&id).is_ok()));
        let points = with_inputs(profile, identities.iter().flat_map(Identity::points));
        Self { profile, identities, points }
    }

    /// What to ask `read` for. It is empty if there is nothing to verify.
    pub fn patterns(&self) -> Vec<String> {
        let mut ids: Vec<_> = self.identities.iter().flat_map(Identity::points).collect();
        if !ids.is_empty() {
            ids.extend(ratio_points(self.profile));
        }
        let patterns: BTreeSet<_> =
            ids.iter().map(|&id| any_repeat(self.profile.name_of(id))).collect();
        patterns.into_iter().collect()
    }

    /// Leaves out the sub-devices that are not fitted.
    pub fn keep_to(&mut self, exists: impl Fn(&str) -> bool) {
        self.identities.retain(|one| one.points().all(|id| exists(self.profile.name_of(id))));
    }

    /// The registers that formulas and conditions need beyond those of the identities' own points.
    pub fn inputs(&self) -> BTreeSet<Span> {
        let own: Points = self.identities.iter().flat_map(Identity::points).collect();
        let all = with_inputs(self.profile, own.iter().copied());
        all.difference(&own).filter_map(|&id| self.profile.point(id).span).collect()
    }

    /// Where the points would be if their addresses were one off. Nothing, unless an identity fails.
    pub fn neighbours(&self, snapshot: &Snapshot) -> Vec<Span> {
        let trial = Trial::new(self.profile, std::slice::from_ref(snapshot));
        let fails = |one: &&Identity| judge(&trial.compare(one)) == Some(Verdict::Fails);
        let failing: Vec<_> = self.identities.iter().filter(fails).collect();
        if failing.is_empty() {
            return Vec::new();
        }
        let points = failing.into_iter().chain(&self.identities).flat_map(Identity::points);
        let mut neighbours = Vec::new();
        for span in points.filter_map(|id| self.profile.point(id).span) {
            for moved in [-1, 1].into_iter().filter_map(|step| shifted(span, step)) {
                if neighbours.len() < MAX_NEIGHBOURS
                    && !neighbours.contains(&moved)
                    && snapshot.words(moved).is_none()
                    && !self.profile.forbidden.touches(moved)
                {
                    neighbours.push(moved);
                }
            }
        }
        neighbours
    }

    pub fn report(&self, snapshots: &[Snapshot]) -> Report {
        let trial = Trial::new(self.profile, snapshots);
        let identities = self.identities.iter().map(|one| check(&trial, one)).collect();
        let (found, corrected) = diagnose(trial, &self.identities, &self.points);
        let mut findings = Vec::new();
        for finding in found {
            let advice = finding.suspects.iter().map(|one| Advice::new(one, &finding.before));
            findings.push(Diagnosis { mends: finding.mended, candidates: advice.collect() });
        }
        let still_fails = |one: &&Identity| judge(&corrected.compare(one)) == Some(Verdict::Fails);
        let unexplained = self.identities.iter().filter(still_fails);
        Report {
            identities,
            findings,
            unexplained: unexplained.map(|one| one.text(self.profile)).collect(),
        }
    }
}

impl Report {
    pub fn count(&self, outcome: Outcome) -> usize {
        self.identities.iter().filter(|checked| checked.result == outcome).count()
    }
}

fn with_inputs(profile: &Profile, ids: impl Iterator<Item = PointId>) -> Points {
    let (mut points, mut pending) = (Points::new(), ids.collect::<Vec<_>>());
    while let Some(id) = pending.pop() {
        if points.insert(id) {
            pending.extend(profile.inputs(id));
        }
    }
    points
}

fn check(trial: &Trial, identity: &Identity) -> Checked {
    let profile = trial.profile;
    let rounds = trial.compare(identity);
    let verdict = judge(&rounds);
    let (result, reason) = match verdict {
        Some(Verdict::Holds) => (Outcome::Holds, None),
        Some(Verdict::Fails) => (Outcome::Fails, None),
        Some(Verdict::Untestable(reason)) => (Outcome::Untestable, Some(reason.into())),
        None => (Outcome::Untestable, identity.points().find_map(|id| why_no_number(trial, id))),
    };
    let shown = rounds.iter().rfind(|round| Some(round.verdict) == verdict).or(rounds.last());
    let side = |of: fn(&Comparison) -> f64| {
        shown.map(|round| rounded(of(round) / profile.unit_size(identity.point)))
    };
    Checked {
        identity: identity.text(profile),
        result,
        value: side(|round| round.actual),
        expected: side(|round| round.expected),
        unit: profile.catalog[identity.point].about.unit.clone(),
        reason,
    }
}

fn why_no_number(trial: &Trial, id: PointId) -> Option<String> {
    let name = trial.profile.name_of(id);
    match trial.reading(id) {
        Ok(value) if value.as_f64().is_some() => None,
        Ok(value) => Some(format!("{name} is `{value}`")),
        Err(Fault::NotRead) => Some(format!("{name} could not be read")),
        Err(fault) => Some(format!("{name} is bad: {fault}")),
    }
}

/// To six digits.
pub(super) fn rounded(number: f64) -> f64 {
    format!("{number:.5e}").parse().unwrap_or(number)
}
