//! A device's first readings, to show at a glance whether it is set up right.

use crate::model::{Catalog, Value, Values, counted};

const SHOWN: usize = 8;

/// One value for each unit of measure comes first, since a wrong scale shows in any of them.
pub(super) fn first(values: &Values, catalog: &Catalog) -> String {
    let good: Vec<_> = values
        .readings
        .iter()
        .filter_map(|(id, reading)| Some((&catalog[*id], reading.as_ref().ok()?)))
        .collect();
    let mut units_seen = Vec::new();
    let mut ranked: Vec<_> = good
        .iter()
        .enumerate()
        .map(|(place, (info, value))| {
            let is_telling = matches!(value, Value::Number(number) if number.to_f64() != 0.0)
                && !info.about.unit.is_empty()
                && info.about.group != "settings";
            let is_first_of_unit = is_telling && !units_seen.contains(&&info.about.unit);
            units_seen.extend(is_first_of_unit.then_some(&info.about.unit));
            (matches!(value, Value::List(_)), !is_first_of_unit, !is_telling, place)
        })
        .collect();
    ranked.sort_unstable();
    let mut places: Vec<_> =
        ranked.into_iter().filter(|rank| !rank.0).take(SHOWN).map(|rank| rank.3).collect();
    places.sort_unstable();
    let worded = |&place: &usize| {
        let (info, value) = good[place];
        format!("{} {value} {}", info.name, info.about.unit).trim_end().to_owned()
    };
    let shown: Vec<_> = places.iter().map(worded).collect();
    let bad = Some(values.readings.len() - good.len())
        .filter(|&bad| bad > 0)
        .map(|bad| format!(", {bad} bad"));
    format!(
        "first readings ({}{}): {}",
        counted(values.readings.len(), "point"),
        bad.unwrap_or_default(),
        shown.join(", ")
    )
}
