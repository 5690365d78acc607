//! The mistakes that profiles commonly have, and the points that tend to share one.

use std::collections::BTreeSet;

use rust_decimal::Decimal;

use super::snapshot::{Change, Trial};
use crate::model::PointId;
use crate::profile::{Digits, Dimension, Kind, PointName, Profile};

pub(super) type Points = BTreeSet<PointId>;

/// The primary amperes of the usual current transformers with a 5 A secondary.
const USUAL_PRIMARIES: [u32; 20] = [
    30, 40, 60, 75, 100, 125, 150, 200, 250, 300, 400, 600, 750, 800, 1000, 1250, 1500, 2000, 2500,
    3000,
];
const RATIO_NAMES: [&str; 4] = ["ct_ratio", "ct_primary_current", "pt_ratio", "vt_ratio"];

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Cause {
    PowerOfTen,
    /// A transformer ratio that the device is set to, named as in `ct_ratio`.
    Ratio {
        source: String,
        is_missing: bool,
    },
    /// The ratio of a common current transformer, of which the device says nothing.
    UsualRatio {
        primary: u32,
    },
    Sign,
    Unsigned,
    WordOrder,
    Address,
}

#[derive(Clone, Debug)]
pub(super) struct Suspect {
    pub cause: Cause,
    pub change: Change,
    pub points: Points,
}

/// The points that hold a transformer's ratio.
pub(super) fn ratio_points(profile: &Profile) -> impl Iterator<Item = PointId> {
    let found = RATIO_NAMES.into_iter().filter_map(|name| profile.catalog.find(name));
    found.filter(|&id| profile.point(id).is_readable())
}

/// `ups.*.voltage_l1` for `ups.2.voltage_l1`.
pub(super) fn any_repeat(name: &str) -> String {
    let is_number = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let parts: Vec<_> =
        name.split('.').map(|part| if is_number(part) { "*" } else { part }).collect();
    parts.join(".")
}

struct Member<'a> {
    id: PointId,
    name: PointName<'a>,
    /// Its circuit, whichever repeat it is in.
    row: String,
    dimension: Dimension,
}

/// The points that may be at fault.
pub(super) struct Lineup<'a> {
    profile: &'a Profile,
    members: Vec<Member<'a>>,
}

impl<'a> Lineup<'a> {
    pub fn new(profile: &'a Profile, points: &Points) -> Self {
        let mut members = Vec::new();
        for &id in points.iter().filter(|&&id| profile.point(id).span.is_some()) {
            let name = PointName::new(profile.name_of(id));
            let (row, dimension) = (any_repeat(name.circuit), profile.dimension(id));
            members.push(Member { id, name, row, dimension });
        }
        Self { profile, members }
    }

    /// The sets of points that may share a wrong scale with this one.
    pub fn scale_groups(&self, id: PointId) -> Vec<Points> {
        use Dimension::{Current, Other, Power, Voltage};
        let Some(own) = self.members.iter().find(|member| member.id == id) else {
            return Vec::new();
        };
        let is_quantity = |other: &Member| other.name.quantity == own.name.quantity;
        let is_among = |other: &Member, dimensions: [Dimension; 2]| {
            dimensions.contains(&own.dimension) && dimensions.contains(&other.dimension)
        };
        let tests: [&dyn Fn(&Member) -> bool; 7] = [
            &|other| is_quantity(other) && other.name.suffix == own.name.suffix,
            &|other| is_quantity(other) && other.name.suffix.len() == own.name.suffix.len(),
            &is_quantity,
            &|other| is_among(other, [Power; 2]) && other.name.quantity != "reactive_power",
            &|other| other.dimension == own.dimension && own.dimension != Other,
            &|other| is_among(other, [Current, Power]),
            &|other| is_among(other, [Voltage, Power]),
        ];
        let mut groups = Vec::new();
        for test in tests {
            groups.push(self.select(|other| other.name.circuit == own.name.circuit && test(other)));
            groups.push(self.select(|other| other.row == own.row && test(other)));
        }
        groups.retain(|group| group.contains(&id));
        groups
    }

    /// The sets of points that may share a wrong address or word order with this one.
    pub fn layout_groups(&self, id: PointId) -> Vec<Points> {
        let Some(own) = self.members.iter().find(|member| member.id == id) else {
            return Vec::new();
        };
        let table = |id| self.profile.point(id).span.map(|span| span.table);
        let is_float = |id| matches!(self.profile.point(id).row.codec.kind, Kind::Float);
        let is_quantity =
            |other: &Member| other.row == own.row && other.name.quantity == own.name.quantity;
        let start = |id| self.profile.point(id).span;
        vec![
            self.select(|other| is_quantity(other) && other.name.suffix == own.name.suffix),
            self.select(is_quantity),
            // A row that was left out in typing moves all that follow it.
            self.select(|other| other.row == own.row && start(other.id) >= start(id)),
            self.select(|other| other.row == own.row),
            self.select(|other| is_float(other.id) == is_float(id)),
            self.select(|other| table(other.id) == table(id)),
        ]
    }

    fn select(&self, test: impl Fn(&Member) -> bool) -> Points {
        self.members.iter().filter(|member| test(member)).map(|member| member.id).collect()
    }
}

pub(super) fn wrong_scales(trial: &Trial, points: &Points) -> Vec<Suspect> {
    let profile = trial.profile;
    let has_scale = |&id: &PointId| {
        let codec = trial.codec(id);
        matches!(codec.kind, Kind::Integer(_) | Kind::Float) && !codec.is_enumeration
    };
    if !points.iter().all(has_scale) {
        return Vec::new();
    }
    let all_are = |dimensions: &[Dimension]| {
        points.iter().all(|&id| dimensions.contains(&profile.dimension(id)))
    };
    let follows_ct = all_are(&[Dimension::Current, Dimension::Power]);
    let follows_pt = all_are(&[Dimension::Voltage, Dimension::Power]);
    let mut factors: Vec<(Decimal, Cause)> = Vec::new();
    for Ratio { source, value, of_current, of_voltage } in ratios(trial) {
        if (follows_ct || !of_current) && (follows_pt || !of_voltage) && value > Decimal::ONE {
            let inverse = (Decimal::ONE / value).round_sf(9).unwrap_or(Decimal::ONE);
            factors.push((value, Cause::Ratio { source: source.clone(), is_missing: true }));
            factors.push((inverse, Cause::Ratio { source, is_missing: false }));
        }
    }
    if follows_ct && ratio_points(profile).next().is_none() {
        let usual = |primary| (Decimal::from(primary / 5), Cause::UsualRatio { primary });
        factors.extend(USUAL_PRIMARIES.map(usual));
    }
    for places in 1..=6 {
        factors.push((10u32.pow(places).into(), Cause::PowerOfTen));
        factors.push((Decimal::new(1, places), Cause::PowerOfTen));
    }
    factors.push((Decimal::NEGATIVE_ONE, Cause::Sign));
    let suspect =
        |(factor, cause)| Suspect { cause, change: Change::Scale(factor), points: points.clone() };
    factors.into_iter().map(suspect).collect()
}

struct Ratio {
    source: String,
    value: Decimal,
    of_current: bool,
    of_voltage: bool,
}

fn ratios(trial: &Trial) -> Vec<Ratio> {
    let mut ratios: Vec<Ratio> = Vec::new();
    for id in ratio_points(trial.profile) {
        let Some(value) = trial.reading(id).ok().and_then(|value| value.as_decimal()) else {
            continue;
        };
        let name = trial.profile.name_of(id);
        let of_current = name.starts_with("ct");
        let ratio = |source, value| Ratio { source, value, of_current, of_voltage: !of_current };
        ratios.push(ratio(name.into(), value));
        // Some devices give the primary amperes, whatever they call them.
        if of_current {
            ratios.push(ratio(format!("{name} ÷ 5 A"), value / Decimal::from(5)));
        }
    }
    if let (Some(ct), Some(pt)) = (ratios.first(), ratios.last())
        && ct.of_current
        && pt.of_voltage
    {
        let source = format!("{} × {}", ct.source, pt.source);
        ratios.push(Ratio {
            source,
            value: ct.value.saturating_mul(pt.value),
            of_voltage: true,
            ..*ct
        });
    }
    ratios
}

pub(super) fn wrong_layouts(trial: &Trial, points: &Points) -> Vec<Suspect> {
    let only = |test: &dyn Fn(PointId) -> bool| -> Points {
        points.iter().copied().filter(|&id| test(id)).collect()
    };
    let mut suspects = Vec::new();
    for step in [-1, 1] {
        let change = Change::Address(step);
        suspects.push(Suspect { cause: Cause::Address, change, points: points.clone() });
    }
    let wide = only(&|id| trial.codec(id).words > 1);
    for low_byte_first in [false, true] {
        for low_word_first in [false, true] {
            let change = Change::Order { low_word_first, low_byte_first };
            suspects.push(Suspect { cause: Cause::WordOrder, change, points: wide.clone() });
        }
    }
    // Only a number whose top bit is set shows that it has a sign.
    let is_unsigned = |id| matches!(trial.codec(id).kind, Kind::Integer(Digits::Unsigned));
    let as_signed = trial.with(only(&is_unsigned).into_iter(), Change::Signed);
    let can_be_negative = |id| {
        !matches!(trial.profile.dimension(id), Dimension::Voltage | Dimension::Frequency)
            && as_signed.number(id) != trial.number(id)
    };
    suspects.push(Suspect {
        cause: Cause::Unsigned,
        change: Change::Signed,
        points: only(&can_be_negative),
    });
    suspects.retain(|suspect| !suspect.points.is_empty());
    suspects
}
