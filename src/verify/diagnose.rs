//! Tries each suspect on the registers that were read. One counts only if it makes failing
//! identities hold and spoils none that held.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};

use super::compare::{Comparison, LOW_LOAD, Verdict, judge};
use super::snapshot::{Change, Trial};
use super::suspects::{Cause, Lineup, Points, Suspect, wrong_layouts, wrong_scales};
use crate::model::PointId;
use crate::profile::{Dimension, Identity};

const MAX_FINDINGS: usize = 12;
/// The failures of repeats resemble each other, so this many are enough to raise every suspect.
const MAX_LEADS: usize = 48;
/// Some usual ratio lies near any number, so it must fit this well.
const CLOSE_FIT: f64 = 0.015;
/// Errors that differ by less than this are alike.
const ERROR_GRAIN: f64 = 0.01;

/// One fault. The readings fit each of its suspects, of which the likeliest comes first.
pub(super) struct Finding<'a> {
    pub suspects: Vec<Suspect>,
    pub mended: usize,
    /// With the first suspect of each earlier finding corrected.
    pub before: Trial<'a>,
}

#[derive(Clone, Copy)]
struct Standing {
    verdict: Option<Verdict>,
    error: f64,
}

impl Standing {
    fn of(trial: &Trial, identity: &Identity) -> Self {
        let rounds = trial.compare(identity);
        let mut errors: Vec<_> = rounds.iter().map(Comparison::error).collect();
        errors.sort_by(f64::total_cmp);
        Self {
            verdict: judge(&rounds),
            error: errors.get(errors.len() / 2).copied().unwrap_or(1.0),
        }
    }

    fn is(self, verdict: Verdict) -> bool {
        self.verdict == Some(verdict)
    }
}

/// What correcting a suspect does.
struct Effect {
    suspect: Suspect,
    /// Indices of identities.
    mended: BTreeSet<usize>,
    /// Identities that could not be tested, and now fail.
    uncovered: usize,
    /// By how many grains the errors of all identities shrink.
    improvement: i64,
    /// Whether it gives voltages and power factors the sizes that they usually have.
    looks_right: bool,
}

impl Effect {
    fn score(&self) -> usize {
        self.mended.len().saturating_sub(self.uncovered)
    }
}

/// The faults, and the profile with all of them corrected. `points` are those that may be at fault.
pub(super) fn diagnose<'a>(
    mut trial: Trial<'a>,
    identities: &[Identity],
    points: &Points,
) -> (Vec<Finding<'a>>, Trial<'a>) {
    let lineup = Lineup::new(trial.profile, points);
    let mut findings = Vec::new();
    let mut rescaled = Points::new();
    while findings.len() < MAX_FINDINGS {
        let standings = identities.iter().map(|one| Standing::of(&trial, one)).collect();
        let search = Search { trial: &trial, identities, standings, points, rescaled: &rescaled };
        let effects = likeliest(search.effects(&lineup));
        let Some(Effect { suspect, mended, .. }) = effects.first() else { break };
        let (after, mended) =
            (trial.with(suspect.points.iter().copied(), suspect.change), mended.len());
        if let Change::Scale(_) = suspect.change {
            rescaled.extend(&suspect.points);
        }
        let suspects = effects.into_iter().map(|effect| effect.suspect).collect();
        findings.push(Finding { suspects, mended, before: std::mem::replace(&mut trial, after) });
    }
    (findings, trial)
}

/// The effects that mend the most, one for each way of doing so.
fn likeliest(mut effects: Vec<Effect>) -> Vec<Effect> {
    // A scale is changed for as few points as will do. Addresses and word order are seldom wrong for few.
    effects.sort_by_key(|effect| {
        let size = effect.suspect.points.len() as i64;
        let size = if let Change::Scale(_) = effect.suspect.change { size } else { -size };
        (Reverse(effect.score()), Reverse(effect.improvement), size)
    });
    let mut kept: Vec<Effect> = Vec::new();
    for effect in effects {
        let is_rival = kept.first().is_none_or(|best| {
            effect.score() == best.score() && !effect.mended.is_disjoint(&best.mended)
        });
        let is_variant = kept.iter().any(|known| {
            known.suspect.change == effect.suspect.change
                && !known.suspect.points.is_disjoint(&effect.suspect.points)
        });
        if is_rival && !is_variant {
            kept.push(effect);
        }
    }
    kept.sort_by_key(|effect| {
        let rank = match effect.suspect.cause {
            Cause::Ratio { is_missing: true, .. } => 0,
            Cause::UsualRatio { .. } => 2,
            _ => 1,
        };
        (!effect.looks_right, rank)
    });
    kept
}

struct Search<'a> {
    trial: &'a Trial<'a>,
    identities: &'a [Identity],
    standings: Vec<Standing>,
    points: &'a Points,
    /// A point gets one override, since TOML allows no key twice.
    rescaled: &'a Points,
}

impl Search<'_> {
    fn effects(&self, lineup: &Lineup) -> Vec<Effect> {
        let all = self.identities.iter().zip(&self.standings);
        let leads: Vec<_> = all
            .filter(|(_, standing)| standing.is(Verdict::Fails))
            .map(|(identity, _)| identity)
            .take(MAX_LEADS)
            .collect();
        let (mut scale_groups, mut layout_groups) = (BTreeSet::new(), BTreeSet::new());
        for id in leads.iter().flat_map(|lead| lead.points()).collect::<Points>() {
            scale_groups.extend(lineup.scale_groups(id));
            layout_groups.extend(lineup.layout_groups(id));
        }
        scale_groups.retain(|group| group.is_disjoint(self.rescaled));
        let scales = scale_groups.iter().flat_map(|group| wrong_scales(self.trial, group));
        let layouts = layout_groups.iter().flat_map(|group| wrong_layouts(self.trial, group));
        scales
            .chain(layouts)
            .filter(|suspect| self.mends_any(suspect, &leads))
            .filter_map(|suspect| self.effect(suspect))
            .collect()
    }

    /// A quick look at a few identities, which rules most suspects out.
    fn mends_any(&self, suspect: &Suspect, leads: &[&Identity]) -> bool {
        leads.iter().any(|lead| {
            let points = self.with_inputs(lead).filter(|id| suspect.points.contains(id));
            let points: Points = points.collect();
            !points.is_empty()
                && Standing::of(&self.trial.with(points.into_iter(), suspect.change), lead)
                    .is(Verdict::Holds)
        })
    }

    fn with_inputs(&self, identity: &Identity) -> impl Iterator<Item = PointId> {
        identity.points().flat_map(|id| self.trial.profile.inputs(id).chain([id]))
    }

    fn effect(&self, suspect: Suspect) -> Option<Effect> {
        let after = self.trial.with(suspect.points.iter().copied(), suspect.change);
        if suspect.cause == Cause::Address && self.lands_on_another(&suspect, &after) {
            return None;
        }
        let looks_right = self.looks_right(&suspect, &after)?;
        let (mut mended, mut uncovered) = (BTreeSet::new(), 0);
        let (mut improvement, mut worst_fit) = (0.0, 0f64);
        for (index, (identity, &old)) in self.identities.iter().zip(&self.standings).enumerate() {
            if !self.with_inputs(identity).any(|id| suspect.points.contains(&id)) {
                continue;
            }
            let new = Standing::of(&after, identity);
            improvement += old.error - new.error;
            match (old.verdict, new.verdict) {
                (Some(Verdict::Fails), Some(Verdict::Holds)) => {
                    mended.insert(index);
                    worst_fit = worst_fit.max(new.error);
                }
                (_, Some(Verdict::Holds | Verdict::Untestable(LOW_LOAD))) => {}
                (Some(Verdict::Holds), _) => return None,
                (Some(Verdict::Untestable(_)), Some(Verdict::Fails)) => uncovered += 1,
                _ => {}
            }
        }
        let is_guess = matches!(suspect.cause, Cause::UsualRatio { .. });
        if is_guess && (mended.len() < 2 || worst_fit > CLOSE_FIT) {
            return None;
        }
        let improvement = (improvement / ERROR_GRAIN).round() as i64;
        let effect = Effect { suspect, mended, uncovered, improvement, looks_right };
        (effect.score() > 0).then_some(effect)
    }

    /// The next phase's register fits any identity of a balanced load, and proves nothing.
    fn lands_on_another(&self, suspect: &Suspect, after: &Trial) -> bool {
        let addresses = |ids: &mut dyn Iterator<Item = &PointId>| -> HashSet<_> {
            let spans = ids.filter_map(|&id| after.span(id));
            spans.flat_map(|span| span.addresses().map(move |at| (span.table, at))).collect()
        };
        !addresses(&mut suspect.points.iter())
            .is_disjoint(&addresses(&mut self.points.difference(&suspect.points)))
    }

    /// `None` if a new scale would make nonsense of a reading such as 230 V.
    fn looks_right(&self, suspect: &Suspect, after: &Trial) -> Option<bool> {
        if !matches!(suspect.change, Change::Scale(_)) {
            return Some(false);
        }
        let mut gains = false;
        for &id in &suspect.points {
            match (is_usual(self.trial, id), is_usual(after, id)) {
                (true, false) if !matches!(suspect.cause, Cause::Ratio { .. }) => return None,
                (false, true) => gains = true,
                _ => {}
            }
        }
        Some(gains)
    }
}

/// A mains voltage, or the power factor of a real load.
fn is_usual(trial: &Trial, id: PointId) -> bool {
    let size = trial.number(id).unwrap_or(0.0).abs() * trial.profile.unit_size(id);
    match trial.profile.dimension(id) {
        Dimension::Voltage => matches!(size, 114.0..=130.0 | 195.0..=290.0 | 340.0..=500.0),
        Dimension::PowerFactor => (0.3..=1.0).contains(&size),
        _ => false,
    }
}
