//! `prefer_units`: the same quantity under another prefix, such as W as kW.

use std::collections::HashMap;
use std::sync::Arc;

use rust_decimal::Decimal;

use super::{Codec, CommandStep, Profile, Row};
use crate::document::{Digest, Node, Parsed};
use crate::model::{About, Catalog, Fault, Number, PointId, Reading, Value};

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

    pub fn would_change(&self, profile: &Profile) -> bool {
        !self.0.is_empty() && profile.ids().any(|id| self.target(profile, id).is_some())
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

    pub fn applied_to(&self, plain: &Profile) -> Profile {
        let mut profile = plain.clone();
        let mut infos: Vec<_> = plain.catalog.iter().map(|(_, info)| info.clone()).collect();
        // Repeats go on sharing their row and their description.
        let (mut shared, mut changes) = (HashMap::new(), Vec::new());
        for id in plain.ids() {
            let Some((unit, conversion)) = self.target(plain, id) else { continue };
            let (row, about) = (&plain.point(id).row, &plain.catalog[id].about);
            let (row, about) =
                shared.entry((Arc::as_ptr(row), Arc::as_ptr(about))).or_insert_with(|| {
                    changes.push((id, unit));
                    let mut row = Row { conversion: Some(conversion), ..Row::clone(row) };
                    row.write.tolerance = row.write.tolerance.saturating_mul(conversion.factor());
                    (Arc::new(row), Arc::new(About { unit: unit.into(), ..About::clone(about) }))
                });
            profile.points[id.index()].row = Arc::clone(row);
            infos[id.index()].about = Arc::clone(about);
        }
        profile.catalog = Arc::new(Catalog::new(infos));
        profile.digest = Digest::of((plain.digest, changes));
        convert_commands(&mut profile);
        profile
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
