//! What a conventional name and a unit tell of a point.

use crate::model::PointId;
use crate::profile::Profile;
use crate::profile::units::base_unit;

/// Longer names come before those that they end in.
const QUANTITIES: [&str; 8] = [
    "reactive_power",
    "active_power",
    "apparent_power",
    "power_factor",
    "line_voltage",
    "voltage",
    "current",
    "frequency",
];
const SUFFIXES: [&str; 8] =
    ["_l1_l2", "_l2_l3", "_l3_l1", "_l1_l3", "_l1", "_l2", "_l3", "_average"];

/// `ups.2.input_voltage_l1` is `voltage`, with suffix `_l1`, in circuit `ups.2.input_`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PointName<'a> {
    pub circuit: &'a str,
    pub quantity: &'a str,
    pub suffix: &'a str,
}

impl<'a> PointName<'a> {
    pub fn new(name: &'a str) -> Self {
        let suffix = SUFFIXES.into_iter().find(|suffix| name.ends_with(suffix)).unwrap_or("");
        let stem = &name[..name.len() - suffix.len()];
        let conventional = QUANTITIES.into_iter().find_map(|quantity| {
            let circuit = stem.strip_suffix(quantity)?;
            (circuit.is_empty() || circuit.ends_with(['.', '_'])).then_some(circuit.len())
        });
        let start = conventional.unwrap_or_else(|| stem.rfind('.').map_or(0, |dot| dot + 1));
        Self { circuit: &stem[..start], quantity: &stem[start..], suffix }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dimension {
    Voltage,
    Current,
    Power,
    PowerFactor,
    Frequency,
    Other,
}

impl Profile {
    pub fn dimension(&self, id: PointId) -> Dimension {
        let unit = self.catalog[id].about.unit.as_str();
        match base_unit(unit).map_or(unit, |(base, _)| base) {
            "V" => Dimension::Voltage,
            "A" => Dimension::Current,
            "W" | "var" | "VA" => Dimension::Power,
            "Hz" => Dimension::Frequency,
            "" | "%" if PointName::new(self.name_of(id)).quantity == "power_factor" => {
                Dimension::PowerFactor
            }
            _ => Dimension::Other,
        }
    }
}
