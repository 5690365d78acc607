//! Whether an identity holds, given the readings' resolution and a load that may move.

use crate::model::{PointId, Value};
use crate::profile::{Codec, Dimension, Fields, Identity, Kind, Profile, Relation};

/// Rounding that is more than this share of the values hides too much.
const COARSEST: f64 = 0.25;
/// Floats beyond these are the bits of something else.
const PLAUSIBLE: std::ops::RangeInclusive<f64> = 1e-20..=1e15;
/// Sides whose peaks differ by more than this factor are not one moving load.
const LOAD_SWING: f64 = 3.0;
/// How far a reading may lie from a level, or beyond a limit, for each unit of tolerance.
const LIMIT_MARGIN: f64 = 0.2;

pub(super) const LOW_LOAD: &str = "the readings are too small to tell";

/// A reading in a unit without a prefix.
#[derive(Clone, Copy, Debug)]
pub(super) struct Measurement {
    pub value: f64,
    /// What the device may have rounded away.
    step: f64,
}

impl Measurement {
    /// `codec` is what `fields` decodes the point with.
    pub fn new(
        profile: &Profile,
        id: PointId,
        value: &Value,
        codec: &Codec,
        fields: &(impl Fields + ?Sized),
    ) -> Option<Self> {
        let value = value.as_f64()?;
        let mut step = 0.0;
        if matches!(codec.kind, Kind::Integer(_)) && profile.point(id).span.is_some() {
            let own = match profile.point(id).is_as_read() {
                true => Some(value),
                false => fields.field(profile, id).ok().and_then(|own| own.as_f64()),
            };
            // A formula or a preferred unit multiplies the step as it does the value.
            step = match own {
                Some(own) if own != 0.0 && value != 0.0 => codec.scale.as_f64() * value / own,
                _ => {
                    let one_count = profile.finish(id, Some(Ok(Value::exact(codec.scale))), fields);
                    one_count.ok().and_then(|one| one.as_f64()).map_or(f64::MAX, |one| one - value)
                }
            };
        }
        let row = &profile.point(id).row;
        if let Some(places) = row.decimals {
            // It is rounded in the profile's unit, before any preferred one.
            let factor = row.conversion.map_or(1.0, |conversion| conversion.factor().as_f64());
            step = step.abs().max(factor * 0.1f64.powi(places.cast_signed()));
        }
        // Meters show noise, or a flat 0, below their starting current.
        let noise = match profile.dimension(id) {
            Dimension::Current | Dimension::PowerFactor => 0.005,
            Dimension::Power => 2.0,
            _ => 0.0,
        };
        let size = profile.unit_size(id);
        Some(Self { value: value * size, step: (step.abs() * size).clamp(noise, 1e30) })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    Holds,
    Fails,
    Untestable(&'static str),
}

/// The two sides of an identity at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Comparison {
    pub actual: f64,
    pub expected: f64,
    allowed: f64,
    pub verdict: Verdict,
}

impl Comparison {
    /// `None` if one of the points has no value.
    pub fn new(
        identity: &Identity,
        measure: impl Fn(PointId) -> Option<Measurement>,
    ) -> Option<Self> {
        let point = measure(identity.point)?;
        let mut terms: Vec<Measurement> = Vec::new();
        for term in &identity.terms {
            let Measurement { value, step } = measure(term.point)?;
            let value = if term.subtracted { -value } else { value };
            match terms.last_mut().filter(|_| term.joins_previous) {
                Some(sum) => (sum.value, sum.step) = (sum.value + value, sum.step + step),
                None => terms.push(Measurement { value, step }),
            }
        }
        let is_product = matches!(identity.relation, Relation::Product);
        let actual = if is_product { point.value.abs() } else { point.value };
        let side = expected_side(identity, actual, &terms);
        let (expected, size) = (side.value, actual.abs().max(side.value.abs()));
        let rounding = point.step + side.step;
        let margin = match identity.relation {
            // Phases that cancel each other leave their errors standing.
            Relation::Sum => {
                size.max(identity.factor * terms.iter().map(|term| term.value.abs()).sum::<f64>())
            }
            Relation::Near(_) => expected.abs(),
            Relation::Between(_) => expected.abs() * LIMIT_MARGIN,
            _ => size,
        };
        let allowed = identity.tolerance * margin + rounding;
        let agrees = (actual - expected).abs() <= allowed;
        let is_garbage =
            |one: &Measurement| one.value != 0.0 && !PLAUSIBLE.contains(&one.value.abs());
        let leeway =
            identity.leeway.as_ref().filter(|leeway| leeway.ratios.contains(&(actual / expected)));
        let verdict = if is_garbage(&point) || terms.iter().any(is_garbage) {
            Verdict::Fails
        } else if is_unwired(identity, actual, &terms) {
            Verdict::Untestable("a reading is 0, as that of an unused input is")
        } else if !agrees {
            leeway.map_or(Verdict::Fails, |leeway| Verdict::Untestable(leeway.reason))
        } else if allowed >= (identity.tolerance + COARSEST) * size {
            Verdict::Untestable(LOW_LOAD)
        } else {
            Verdict::Holds
        };
        Some(Self { actual, expected, allowed, verdict })
    }

    /// The gap between the sides, from 0 to 1.
    pub fn error(&self) -> f64 {
        let size = self.actual.abs().max(self.expected.abs());
        if size > 0.0 { ((self.actual - self.expected).abs() / size).min(1.0) } else { 0.0 }
    }
}

fn expected_side(identity: &Identity, actual: f64, terms: &[Measurement]) -> Measurement {
    let combine = |values: Vec<f64>| match &identity.relation {
        Relation::Product => values.iter().product::<f64>().abs(),
        Relation::Sum => values.iter().sum(),
        Relation::Mean => values.iter().sum::<f64>() / values.len() as f64,
        Relation::Quadrature => values.iter().fold(0.0, |root: f64, value| root.hypot(*value)),
        Relation::LineVoltage => {
            let squares: f64 = values.iter().map(|value| value * value).sum();
            (squares + values.iter().product::<f64>()).sqrt()
        }
        Relation::Near(levels) => {
            let distance = |level: &f64| (level - actual).abs();
            levels.iter().copied().min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(0.0)
        }
        Relation::Between(range) => actual.clamp(*range.start(), *range.end()),
    };
    let least = combine(terms.iter().map(|term| term.value.abs()).collect());
    let most = combine(terms.iter().map(|term| term.value.abs() + term.step).collect());
    Measurement {
        value: identity.factor * combine(terms.iter().map(|term| term.value).collect()),
        step: identity.factor * (most - least),
    }
}

/// A three-wire meter gives totals and line voltages, and 0 for each phase.
fn is_unwired(identity: &Identity, actual: f64, terms: &[Measurement]) -> bool {
    let zeros = terms.iter().filter(|term| term.value == 0.0).count();
    match identity.relation {
        Relation::Near(_) => actual == 0.0,
        Relation::LineVoltage => actual == 0.0 || zeros > 0,
        Relation::Sum => terms.len() > 1 && zeros == terms.len(),
        _ => false,
    }
}

/// The verdict of several readings. Points that come in different requests, or that the device
/// averages differently, disagree for a moment when the load moves.
pub(super) fn judge(rounds: &[Comparison]) -> Option<Verdict> {
    let count = |verdict| rounds.iter().filter(|round| round.verdict == verdict).count();
    let (holding, failing) = (count(Verdict::Holds), count(Verdict::Fails));
    if holding > failing {
        return Some(Verdict::Holds);
    }
    let is_untestable = |round: &&Comparison| matches!(round.verdict, Verdict::Untestable(_));
    if 2 * (holding + failing) <= rounds.len() {
        return rounds.iter().find(is_untestable).map(|round| round.verdict);
    }
    if sides_overlap(rounds) {
        return Some(Verdict::Untestable("the load moves too fast"));
    }
    Some(Verdict::Fails)
}

fn sides_overlap(rounds: &[Comparison]) -> bool {
    let most = |of: fn(&Comparison) -> f64| rounds.iter().map(of).fold(f64::MIN, f64::max);
    let least = |of: fn(&Comparison) -> f64| rounds.iter().map(of).fold(f64::MAX, f64::min);
    let peaks = most(|round| round.actual.abs()) / most(|round| round.expected.abs());
    let allowed = least(|round| round.allowed);
    let is_garbage = |round: &Comparison| {
        round.verdict == Verdict::Fails && (round.actual - round.expected).abs() <= round.allowed
    };
    (1.0 / LOAD_SWING..=LOAD_SWING).contains(&peaks)
        && !rounds.iter().any(is_garbage)
        && least(|round| round.actual) <= most(|round| round.expected) + allowed
        && least(|round| round.expected) <= most(|round| round.actual) + allowed
}
