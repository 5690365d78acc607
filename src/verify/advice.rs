//! A suspect in words, with the lines that would correct it.

use rust_decimal::Decimal;
use serde::Serialize;

use super::snapshot::{Change, Trial};
use super::suspects::{Cause, Points, Suspect, any_repeat};
use crate::model::{PointId, some_names};
use crate::profile::{PointName, Profile};

#[derive(Debug, Serialize)]
pub(crate) struct Advice {
    pub cause: &'static str,
    pub points: Vec<String>,
    pub words: String,
    /// Lines for the device's section of the config.
    pub overrides: Vec<String>,
    /// What to change in the profile, where no override can do it.
    pub profile_change: Option<String>,
}

impl Advice {
    pub(super) fn new(suspect: &Suspect, trial: &Trial) -> Self {
        let patterns = patterns(trial, &suspect.points);
        let names = some_names(patterns.iter().map(|(pattern, _)| pattern.as_str()));
        let (mut overrides, mut profile_change) = (Vec::new(), None);
        let mut times = String::new();
        match suspect.change {
            Change::Scale(factor) => {
                for (pattern, id) in &patterns {
                    let scale = trial.codec(*id).scale.saturating_mul(factor).normalize();
                    let key = serde_json::Value::from(pattern.as_str());
                    overrides.push(format!("override.{key} = {{ scale = {scale} }}"));
                }
                times = if factor.abs() >= Decimal::ONE {
                    format!("{} times too small", factor.normalize())
                } else {
                    format!("{} times too large", (Decimal::ONE / factor).round_dp(3).normalize())
                };
            }
            Change::Order { low_word_first, low_byte_first } => {
                let order = match (low_word_first, low_byte_first) {
                    (false, false) => "ABCD",
                    (true, false) => "CDAB",
                    (false, true) => "BADC",
                    (true, true) => "DCBA",
                };
                profile_change = Some(format!("set order = \"{order}\""));
            }
            Change::Address(..0) => profile_change = Some("take 1 from each address".into()),
            Change::Address(_) => profile_change = Some("add 1 to each address".into()),
            Change::Signed => {
                profile_change = Some("give each a signed type, such as i16 for u16".into());
            }
        }
        let (cause, words) = match &suspect.cause {
            Cause::PowerOfTen => ("power_of_ten", format!("a power of ten: {names}, {times}")),
            Cause::Ratio { source, is_missing } => {
                let how = if *is_missing { "is not applied" } else { "is applied twice" };
                ("ratio", format!("the transformer ratio ({source}) {how}: {names}, {times}"))
            }
            Cause::UsualRatio { primary } => (
                "ratio",
                format!("the CT ratio, if the transformers are {primary}/5 A: {names}, {times}"),
            ),
            Cause::Sign => ("sign", format!("the opposite sign: {names}")),
            Cause::Unsigned => ("type", format!("negative numbers read as unsigned: {names}")),
            Cause::WordOrder => ("word_order", format!("the word order: {names}")),
            Cause::Address => ("address", format!("an address that is one off: {names}")),
        };
        let points = suspect.points.iter().map(|&id| trial.profile.name_of(id).into()).collect();
        Self { cause, points, words, overrides, profile_change }
    }
}

/// Few patterns that match these points and no others, each with one of its points.
fn patterns(trial: &Trial, points: &Points) -> Vec<(String, PointId)> {
    let profile: &Profile = trial.profile;
    let (mut patterns, mut left) = (Vec::new(), points.clone());
    while let Some(id) = left.pop_first() {
        let name = profile.name_of(id);
        let any_phase = match PointName::new(name).suffix {
            "_l1" | "_l2" | "_l3" => format!("{}*", &name[..name.len() - 1]),
            _ => name.into(),
        };
        let is_alike = |other: &PointId| {
            (*other == id || left.contains(other))
                && trial.codec(*other).scale == trial.codec(id).scale
        };
        let wider =
            [any_repeat(&any_phase), any_repeat(name), any_phase].into_iter().find_map(|pattern| {
                let matched = profile.matching(&pattern).ok()?;
                (matched.len() > 1 && matched.iter().all(is_alike)).then_some((pattern, matched))
            });
        let (pattern, matched) = wider.unwrap_or((name.into(), Vec::new()));
        for other in matched {
            left.remove(&other);
        }
        patterns.push((pattern, id));
    }
    patterns
}
