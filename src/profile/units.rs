//! `prefer_units`: the same quantity under another prefix, such as W as kW.

use std::sync::Arc;

use rust_decimal::Decimal;

use super::{Codec, CommandStep, Profile};
use crate::document::{Digest, Node, Parsed};
use crate::model::{Catalog, Fault, Number, PointId, Reading, Value};

const BASES: [&str; 11] = ["W", "var", "VA", "Wh", "varh", "VAh", "V", "A", "Ah", "Hz", "Ω"];
const PREFIXES: [(&str, i8); 6] = [("", 0), ("m", -3), ("k", 3), ("K", 3), ("M", 6), ("G", 9)];

#[derive(Clone, Copy, Debug)]
struct PrefixedUnit {
    base: &'static str,
    exponent: i8,
}

impl PrefixedUnit {
    /// Letter case counts only in the prefix, since manuals write kvar, kVAr and kVar.
    fn parse(text: &str) -> Option<Self> {
        PREFIXES.into_iter().find_map(|(prefix, exponent)| {
            let rest = text.strip_prefix(prefix)?;
            let base = BASES.into_iter().find(|base| base.eq_ignore_ascii_case(rest))?;
            Some(Self { base, exponent })
        })
    }
}

/// The unit without its prefix, and how many of those it is: `kW` gives `W` and 1000.
pub(super) fn base_unit(text: &str) -> Option<(&'static str, f64)> {
    PrefixedUnit::parse(text).map(|unit| (unit.base, 10f64.powi(unit.exponent.into())))
}

/// A move of the decimal point.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Conversion {
    exponent: i8,
}

impl Conversion {
    pub fn factor(self) -> Decimal {
        let places = self.exponent.unsigned_abs().into();
        if self.exponent < 0 { Decimal::new(1, places) } else { 10i64.pow(places).into() }
    }

    pub fn apply(self, value: &Value) -> Reading {
        match value {
            Value::Number(number) => {
                self.number(*number).ok_or(Fault::Malformed("too large a number"))
            }
            Value::List(items) => {
                items.iter().map(|item| self.apply(item)).collect::<Result<_, _>>().map(Value::List)
            }
            Value::Bool(_) | Value::Text(_) => Ok(value.clone()),
        }
    }

    fn number(self, number: Number) -> Option<Value> {
        let factor = self.factor();
        let fits = |decimal: &Decimal| decimal.scale() + factor.scale() <= Decimal::MAX_SCALE;
        match number.to_decimal().filter(fits).and_then(|decimal| decimal.checked_mul(factor)) {
            Some(exact) => Some(Value::exact(exact.normalize())),
            None => Number::double(number.to_f64() * factor.as_f64()).map(Value::Number),
        }
    }

    /// The registers for a value that is in the preferred unit.
    pub fn encode(self, codec: &Codec, value: &Value) -> Result<Vec<u16>, String> {
        let own =
            Self { exponent: -self.exponent }.apply(value).map_err(|fault| fault.to_string())?;
        codec.encode(&own).map_err(|cause| format!("in the device's own unit, {cause}"))
    }
}

#[derive(Default)]
pub(crate) struct PreferredUnits(Vec<Preference>);

struct Preference {
    written: String,
    unit: PrefixedUnit,
}

impl PreferredUnits {
    pub fn read(nodes: &[Node]) -> Parsed<Self> {
        let mut preferences: Vec<Preference> = Vec::new();
        for node in nodes {
            let written = node.name()?;
            let unit = PrefixedUnit::parse(written).ok_or_else(|| {
                node.mistake(format!("nothing can be converted to `{written}`"))
                    .help(format!("the units are {}, bare or after m, k, M or G", BASES.join(", ")))
            })?;
            if let Some(other) = preferences.iter().find(|other| other.unit.base == unit.base) {
                let other = &other.written;
                return Err(
                    node.mistake(format!("`{other}` is already preferred for this quantity"))
                );
            }
            preferences.push(Preference { written: written.into(), unit });
        }
        Ok(Self(preferences))
    }

    fn target(&self, profile: &Profile, id: PointId) -> Option<(&str, Conversion)> {
        let written = &profile.catalog[id].about.unit;
        let own = PrefixedUnit::parse(written)?;
        let preferred = self.0.iter().find(|preferred| preferred.unit.base == own.base)?;
        // A list of numbers to choose from, such as voltage classes, is typed as the profile has it.
        let is_choice = profile.point(id).row.codec.names().any(|name| name.as_decimal().is_some());
        let conversion = Conversion { exponent: own.exponent - preferred.unit.exponent };
        (!is_choice && *written != preferred.written).then_some((&preferred.written, conversion))
    }

    /// `None` if it is in these units already.
    pub fn applied_to(&self, plain: &Profile) -> Option<Profile> {
        let ids: Vec<_> = plain.ids().filter(|&id| self.target(plain, id).is_some()).collect();
        if ids.is_empty() {
            return None;
        }
        let mut profile = plain.clone();
        self.convert(plain, &ids, &mut profile);
        // Devices with corrections share these lists, and not the plain ones.
        profile.points = profile.points.iter().cloned().collect();
        let infos = profile.catalog.iter().map(|(_, info)| info.clone());
        profile.catalog = Arc::new(Catalog::new(infos.collect()));
        Some(profile)
    }

    /// `uncorrected` is the same profile in these units, and lends all the points that are alike.
    pub fn applied_to_corrected(&self, corrected: &Profile, uncorrected: &Profile) -> Profile {
        let ids: Vec<_> =
            corrected.ids().filter(|id| corrected.points.is_replaced(id.index())).collect();
        let mut profile = Profile {
            limits: corrected.limits.clone(),
            commands: corrected.commands.clone(),
            ..uncorrected.clone()
        };
        self.convert(corrected, &ids, &mut profile);
        profile
    }

    /// `into` must have the commands of `source`.
    fn convert(&self, source: &Profile, ids: &[PointId], into: &mut Profile) {
        let mut changes = Vec::new();
        into.take_rows(source, ids, |id, row, about| {
            if let Some((unit, conversion)) = self.target(source, id) {
                changes.push((id, unit));
                row.conversion = Some(conversion);
                row.write.tolerance = row.write.tolerance.saturating_mul(conversion.factor());
                about.unit = unit.into();
            }
        });
        into.digest = Digest::of((into.digest, changes));
        convert_commands(into);
    }
}

/// A command's values are written in the profile's units, and must send the same registers.
fn convert_commands(profile: &mut Profile) {
    for step in profile.commands.iter_mut().flat_map(|command| &mut command.steps) {
        let CommandStep::Write(write) = step else { continue };
        let row = &profile.points[write.point.index()].row;
        if let Some(conversion) = row.conversion
            && let Ok(own) = row.codec.parse(&write.value, "")
            && let Ok(converted) = conversion.apply(&own)
        {
            write.value = converted.to_string();
        }
    }
}
