//! The identities that follow from conventional point names.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::{Dimension, Identity, Leeway, PointName, Relation};
use crate::model::PointId;
use crate::profile::{Kind, Profile};

const PHASES: [&str; 3] = ["_l1", "_l2", "_l3"];
/// Words that make a point something other than the present value of a mains circuit.
const NOT_MEASURED: &[&str] = &[
    "rated",
    "nominal",
    "max",
    "min",
    "maximum",
    "minimum",
    "peak",
    "demand",
    "trip",
    "target",
    "set",
    "setpoint",
    "limit",
    "reference",
    "motor",
    "switching",
    "carrier",
];

/// The measurements whose names begin alike, by quantity and suffix.
#[derive(Default)]
struct Circuit<'a>(BTreeMap<(&'a str, &'a str), PointId>);

pub(super) fn from_names(profile: &Profile) -> Vec<Identity> {
    let mut circuits: BTreeMap<&str, Circuit> = BTreeMap::new();
    for id in profile.ids() {
        let name = PointName::new(profile.name_of(id));
        if is_measurement(profile, id, name) {
            let suffix = if name.suffix == "_l1_l3" { "_l3_l1" } else { name.suffix };
            circuits.entry(name.circuit).or_default().0.insert((name.quantity, suffix), id);
        }
    }
    let mut identities = Vec::new();
    for circuit in circuits.values() {
        identities.extend(circuit.powers());
        identities.extend(circuit.totals());
        identities.extend(circuit.line_voltages());
        identities.extend(circuit.limits());
    }
    identities
}

fn is_measurement(profile: &Profile, id: PointId, name: PointName) -> bool {
    let dimension = match name.quantity {
        "voltage" | "line_voltage" => Dimension::Voltage,
        "current" => Dimension::Current,
        "active_power" | "reactive_power" | "apparent_power" => Dimension::Power,
        "power_factor" => Dimension::PowerFactor,
        "frequency" => Dimension::Frequency,
        _ => return false,
    };
    let point = profile.point(id);
    let codec = &point.row.codec;
    let is_number = matches!(codec.kind, Kind::Integer(_) | Kind::Float) && codec.array.is_none();
    profile.dimension(id) == dimension
        && (is_number || point.span.is_none())
        && point.is_readable()
        && !point.row.write.writable
        && profile.catalog[id].about.group != "settings"
        && !name.circuit.split(['.', '_']).any(|word| NOT_MEASURED.contains(&word))
}

impl Identity {
    fn with_leeway(self, ratios: RangeInclusive<f64>, reason: &'static str) -> Self {
        Self { leeway: Some(Leeway { ratios, reason }), ..self }
    }
}

impl Circuit<'_> {
    /// `None` unless the circuit has all the points.
    fn identity(
        &self,
        point: (&str, &str),
        relation: Relation,
        terms: &[(&str, &str)],
    ) -> Option<Identity> {
        let terms: Option<Vec<_>> = terms.iter().map(|term| self.0.get(term).copied()).collect();
        Some(Identity::new(*self.0.get(&point)?, relation, &terms?))
    }

    fn powers(&self) -> Vec<Identity> {
        let has_phases = self.0.keys().any(|(_, suffix)| suffix.starts_with("_l"));
        let mut found = Vec::new();
        for suffix in ["_l1", "_l2", "_l3", ""] {
            let [voltage, current, factor] =
                ["voltage", "current", "power_factor"].map(|quantity| (quantity, suffix));
            let [active, reactive, apparent] = ["active_power", "reactive_power", "apparent_power"]
                .map(|quantity| (quantity, suffix));
            let from_current = [
                self.identity(apparent, Relation::Product, &[voltage, current]),
                self.identity(active, Relation::Product, &[voltage, current, factor]),
            ];
            for identity in from_current.into_iter().flatten() {
                if !suffix.is_empty() {
                    found.push(identity);
                } else if !has_phases {
                    found.push(identity.with_leeway(1.6..=3.2, "it would fit three phases"));
                }
            }
            found.extend(self.identity(active, Relation::Product, &[apparent, factor]));
            if let Some(identity) =
                self.identity(apparent, Relation::Quadrature, &[active, reactive])
            {
                found.push(identity.with_leeway(1.0..=4.0, "harmonics can make such a gap"));
            }
        }
        found
    }

    fn totals(&self) -> Vec<Identity> {
        let phases = |quantity| PHASES.map(|phase| (quantity, phase));
        let sum = |quantity| self.identity((quantity, ""), Relation::Sum, &phases(quantity));
        let mean = |quantity, terms: [(&str, &str); 3]| {
            self.identity((quantity, "_average"), Relation::Mean, &terms)
        };
        let found = [
            sum("active_power"),
            sum("reactive_power"),
            sum("apparent_power")
                .map(|sum| sum.with_leeway(0.0..=1.0, "the total may be a vector sum")),
            mean("voltage", phases("voltage")),
            mean("current", phases("current")),
            mean("line_voltage", ["_l1_l2", "_l2_l3", "_l3_l1"].map(|pair| ("voltage", pair))),
        ];
        found.into_iter().flatten().collect()
    }

    fn line_voltages(&self) -> Vec<Identity> {
        let mut found = Vec::new();
        for pair in ["_l1_l2", "_l2_l3", "_l3_l1"] {
            let ends = [("voltage", &pair[..3]), ("voltage", &pair[3..])];
            if let Some(identity) = self.identity(("voltage", pair), Relation::LineVoltage, &ends) {
                found.push(identity.with_leeway(1.1..=1.2, "it would fit a split-phase supply"));
            }
        }
        found
    }

    fn limits(&self) -> Vec<Identity> {
        let mut found = Vec::new();
        for (&(quantity, _), &id) in &self.0 {
            match quantity {
                "frequency" => found.push(Identity::new(id, Relation::Near(vec![50.0, 60.0]), &[])),
                "power_factor" => found.push(Identity::new(id, Relation::Between(-1.0..=1.0), &[])),
                _ => {}
            }
        }
        found
    }
}
