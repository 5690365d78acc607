//! Units, and the scale that may stand inside one.

use rust_decimal::Decimal;

use super::cell::{Readable, number, one_line, pattern};
use super::options::DecimalMark;

/// Our spelling, then the others in lower case. Those with m or M are left to `standard`, since
/// there the case matters.
const SPELLINGS: &[(&str, &str)] = &[
    ("V", "v|volt|volts|v dc|v ac|vdc|vac|в|伏"),
    ("kV", "kv|кв"),
    ("A", "a|amp|amps|ampere|amperes|a dc|a ac|adc|aac|а|安"),
    ("W", "w|watt|watts|w dc|w ac|вт|瓦"),
    ("kW", "kw|квт|千瓦"),
    ("VA", "va|ва"),
    ("kVA", "kva|ква"),
    ("var", "var|вар"),
    ("kvar", "kvar|квар"),
    ("Wh", "wh|втч|вт·ч|вт*ч"),
    ("kWh", "kwh|kw·h|квтч|квт·ч|квт*ч|千瓦时"),
    ("varh", "varh"),
    ("kvarh", "kvarh|кварч|квар·ч"),
    ("kVAh", "kvah"),
    ("Ah", "ah|ач|а·ч"),
    ("mAh", "mah"),
    ("Hz", "hz|hertz|гц"),
    ("°C", "°c|℃|ºc|°с|degc|deg c|celsius|degrees celsius"),
    ("°F", "°f|℉|degf|deg f|fahrenheit"),
    ("°", "°|deg|degrees"),
    ("%", "%|percent|pct"),
    ("s", "s|sec|secs|second|seconds|sek|с|сек|秒"),
    ("min", "min|mins|minute|minutes|мин|分钟"),
    ("h", "h|hour|hours|hrs|std|ч|小时"),
    ("d", "day|days"),
    ("rpm", "rpm|об/мин"),
];

#[derive(Default)]
pub(super) struct Unit {
    pub name: String,
    pub scale: Option<Decimal>,
}

pub(super) fn standard(text: &str) -> Option<&str> {
    if matches!(text, "mV" | "mA" | "mW" | "MW" | "MWh" | "ms" | "bar" | "Pa" | "kPa" | "K") {
        return Some(text);
    }
    let text = text.to_lowercase();
    SPELLINGS
        .iter()
        .find(|(_, others)| others.split('|').any(|it| it == text))
        .map(|(ours, _)| *ours)
}

/// `None` if the cell holds prose, a range or a list of codes instead.
pub(super) fn read(cell: &str, mark: Option<DecimalMark>) -> Readable<Option<Unit>> {
    let text = one_line(cell);
    let text = pattern!(r"^[(\[](.*)[)\]]$").replace(&text, "$1");
    if pattern!(r"[=:]|\d ?(-|~|\.\.|…| to ) ?-?\d").is_match(&text)
        && !pattern!(r"\d[eE]-\d").is_match(&text)
    {
        return Ok(None);
    }
    let unclear = || format!("the scale in the unit `{cell}` is not clear");
    let divided = pattern!(r"^(?:1/(\d+) ?(\D*)|(\D+?) ?/ ?(10+))$").captures(&text);
    let before =
        pattern!(r"^([x×*] ?)?(\d+(?:[.,]\d+)?(?:[eE]-?\d+)?|\.\d+) ?\*? ?([^\d.,/^ ].*)?$")
            .captures(&text);
    let after = pattern!(r"^(\D+?) ?[x×*(] ?[x×*]?(\d[\d.,]*)\)?$").captures(&text);
    let (scale, name) = if let Some(found) = &divided {
        let part = |one, other| found.get(one).or(found.get(other)).map_or("", |it| it.as_str());
        (Decimal::ONE.checked_div(number(part(1, 4), mark)?).ok_or_else(unclear)?, part(2, 3))
    } else if let Some(found) = &before {
        // "x10 V" and "V x 10" are written both for tenths and for tens.
        let scale = number(&found[2], mark)?;
        if found.get(1).is_some() && scale > Decimal::ONE {
            return Err(unclear());
        }
        (scale, found.get(3).map_or("", |name| name.as_str()))
    } else if let Some(found) = &after {
        let scale = Some(number(&found[2], mark)?).filter(|&scale| scale <= Decimal::ONE);
        (scale.ok_or_else(unclear)?, found.get(1).map_or("", |name| name.as_str()))
    } else if pattern!(r"^[\d.]|10|0[.,]\d").is_match(&text)
        && !pattern!(r"^1/\D+$").is_match(&text)
    {
        return Err(unclear());
    } else {
        let name = standard(&text).unwrap_or(&text);
        let is_prose = name.chars().count() > 10 || name.contains(" / ");
        return Ok((!is_prose).then(|| Unit { name: name.into(), scale: None }));
    };
    let name = standard(name.trim()).unwrap_or(name.trim());
    Ok(Some(match name {
        "mV" | "mA" | "mAh" if scale > Decimal::ONE => {
            Unit { name: name[1..].into(), scale: Some(scale / Decimal::ONE_THOUSAND) }
        }
        _ => Unit { name: name.into(), scale: Some(scale) },
    }))
}

/// Splits `Voltage (0.1 V)` into its name and its unit.
pub(super) fn after_name(name: &str) -> Option<(&str, &str)> {
    let found = pattern!(r"^(.+?) ?[(\[]([x×*]?[\d.,/ ]*([^()\[\]]+))[)\]]$").captures(name)?;
    // "Current (A)" may as well be phase A.
    standard(&found[3]).filter(|_| &found[2] != "A")?;
    Some((found.get(1)?.as_str(), found.get(2)?.as_str()))
}
