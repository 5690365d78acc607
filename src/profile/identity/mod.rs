//! What must hold among a device's readings, such as S = V × I.

mod derive;
mod name;
mod read;

use std::collections::HashSet;
use std::mem::discriminant;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub(crate) use name::{Dimension, PointName};

use super::units::base_unit;
use super::{Pattern, Profile};
use crate::model::PointId;

const USUAL_TOLERANCE: f64 = 0.05;

/// Its numbers are in units without a prefix: W, not kW.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub point: PointId,
    pub relation: Relation,
    pub terms: Vec<Term>,
    pub factor: f64,
    /// A fraction of the larger side.
    pub tolerance: f64,
    pub leeway: Option<Leeway>,
}

#[derive(Clone, Debug)]
pub(crate) enum Relation {
    /// Of magnitudes, since makers disagree on the signs of currents and power factors.
    Product,
    Sum,
    Mean,
    /// The root of the sum of the squares.
    Quadrature,
    /// The voltage between two phases that are 120° apart.
    LineVoltage,
    Near(Vec<f64>),
    Between(RangeInclusive<f64>),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Term {
    pub point: PointId,
    pub subtracted: bool,
    /// In a product, it is added to the term before it.
    pub joins_previous: bool,
}

/// Ratios of the point to its expected value that a sound device can show, and that prove nothing.
#[derive(Clone, Debug)]
pub(crate) struct Leeway {
    pub ratios: RangeInclusive<f64>,
    pub reason: &'static str,
}

/// What a profile's file says of identities.
#[derive(Clone, Debug, Default)]
pub(super) struct IdentityRules {
    stated: Vec<Identity>,
    skipped: Vec<Pattern>,
}

impl Identity {
    fn new(point: PointId, relation: Relation, terms: &[PointId]) -> Self {
        let terms = terms
            .iter()
            .map(|&point| Term { point, subtracted: false, joins_previous: false })
            .collect();
        Self { point, relation, terms, factor: 1.0, tolerance: USUAL_TOLERANCE, leeway: None }
    }

    pub fn points(&self) -> impl Iterator<Item = PointId> {
        [self.point].into_iter().chain(self.terms.iter().map(|term| term.point))
    }

    /// `apparent_power_l1 = voltage_l1 × current_l1`
    pub fn text(&self, profile: &Profile) -> String {
        let name = profile.name_of(self.point);
        let terms: Vec<_> = self.terms.iter().map(|term| profile.name_of(term.point)).collect();
        let shown = |number: &f64| (number / profile.unit_size(self.point)) as f32;
        let right = match &self.relation {
            Relation::Near(levels) => {
                let levels: Vec<_> = levels.iter().map(|level| shown(level).to_string()).collect();
                return format!("{name} is near {}", levels.join(" or "));
            }
            Relation::Between(range) => {
                return format!(
                    "{name} is from {} to {}",
                    shown(range.start()),
                    shown(range.end())
                );
            }
            Relation::Product => {
                let mut factors = Vec::new();
                for sum in self.terms.chunk_by(|_, next| next.joins_previous) {
                    let names: Vec<_> =
                        sum.iter().map(|term| profile.name_of(term.point)).collect();
                    let text = names.join(" + ");
                    factors.push(if sum.len() > 1 { format!("({text})") } else { text });
                }
                factors.join(" × ")
            }
            Relation::Mean => format!("mean({})", terms.join(", ")),
            Relation::Quadrature => format!("√({}²)", terms.join("² + ")),
            Relation::LineVoltage => format!("√3 × mean({})", terms.join(", ")),
            Relation::Sum => {
                let mut sum = String::new();
                for (term, name) in self.terms.iter().zip(terms) {
                    sum += if term.subtracted { " - " } else { " + " };
                    sum += name;
                }
                let sum = sum.trim_start_matches([' ', '+']);
                if self.factor == 1.0 { sum.into() } else { format!("({sum})") }
            }
        };
        if self.factor == 1.0 {
            format!("{name} = {right}")
        } else {
            format!("{name} = {} × {right}", self.factor)
        }
    }
}

impl Profile {
    /// Those that it states, and those that follow from its names and units as they are now.
    pub fn identities(&self) -> Vec<Identity> {
        let IdentityRules { stated, skipped } = &*self.identity_rules;
        let key = |identity: &Identity| (identity.point, discriminant(&identity.relation));
        let replaced: HashSet<_> = stated.iter().map(key).collect();
        let is_skipped = |id| skipped.iter().any(|pattern| pattern.matches(self.name_of(id)));
        let mut identities = derive::from_names(self);
        identities.retain(|one| !replaced.contains(&key(one)) && !one.points().any(is_skipped));
        identities.extend(stated.iter().cloned());
        identities.sort_by_key(|identity| identity.point);
        identities
    }

    /// The same, kept once for all devices of this profile.
    pub fn shared_identities(&self) -> Arc<[Identity]> {
        Arc::clone(self.identities.get_or_init(|| self.identities().into()))
    }

    /// What takes the point's value to a unit without a prefix: 1000 for kW, 0.01 for %.
    pub fn unit_size(&self, id: PointId) -> f64 {
        match self.catalog[id].about.unit.as_str() {
            "%" => 0.01,
            unit => base_unit(unit).map_or(1.0, |(_, size)| size),
        }
    }
}
