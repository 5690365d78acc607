//! What a config says about one device's alarms.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rust_decimal::Decimal;

use crate::model::{Limit, PointId, PointLimit, Severity, Value};
use crate::profile::Formula;

#[derive(Clone, Debug)]
pub(crate) enum Condition {
    Above { limit: Decimal, hysteresis: Decimal },
    Below { limit: Decimal, hysteresis: Decimal },
    Equals(Value),
    When(Formula),
}

impl Condition {
    pub(super) fn limit(&self) -> Limit {
        match self {
            Self::Above { limit, .. } => Limit::Above(Value::exact(*limit)),
            Self::Below { limit, .. } => Limit::Below(Value::exact(*limit)),
            Self::Equals(value) => Limit::Equals(value.clone()),
            Self::When(formula) => Limit::When(formula.text().into()),
        }
    }

    /// `None` if the value cannot tell, as a special value such as `off` cannot for a band.
    pub(super) fn is_met_by(&self, value: &Value, is_standing: bool) -> Option<bool> {
        let slack = |hysteresis: &Decimal| if is_standing { *hysteresis } else { Decimal::ZERO };
        match self {
            Self::Above { limit, hysteresis } => {
                compare(value, limit.saturating_sub(slack(hysteresis))).map(Ordering::is_gt)
            }
            Self::Below { limit, hysteresis } => {
                compare(value, limit.saturating_add(slack(hysteresis))).map(Ordering::is_lt)
            }
            Self::Equals(expected) => Some(value.same_as(expected)),
            Self::When(_) => None,
        }
    }
}

fn compare(value: &Value, limit: Decimal) -> Option<Ordering> {
    match value.as_decimal() {
        Some(number) => Some(number.cmp(&limit)),
        // A float can be too large or too small for a decimal.
        None => value.as_f64()?.partial_cmp(&Value::exact(limit).as_f64()?),
    }
}

/// One alarm of the config, on one point.
#[derive(Clone, Debug)]
pub(crate) struct LimitRule {
    pub point: PointId,
    pub name: Arc<str>,
    pub condition: Condition,
    pub delay: Duration,
    pub severity: Severity,
}

impl LimitRule {
    /// Its own point, and those that its formula names.
    pub fn inputs(&self) -> impl Iterator<Item = PointId> {
        let formula = match &self.condition {
            Condition::When(formula) => Some(formula),
            _ => None,
        };
        [self.point].into_iter().chain(formula.into_iter().flat_map(Formula::inputs))
    }
}

/// How the config treats one of the profile's alarms.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Treatment {
    pub severity: Severity,
    pub delay: Duration,
    pub muted: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Rules {
    pub(super) limits: Vec<LimitRule>,
    /// For each point, the places in `limits` of the rules that read it.
    readers: BTreeMap<PointId, Vec<usize>>,
    treatments: BTreeMap<PointId, Treatment>,
}

impl Rules {
    pub fn add(&mut self, rule: LimitRule) {
        for input in rule.inputs() {
            self.readers.entry(input).or_default().push(self.limits.len());
        }
        self.limits.push(rule);
    }

    pub fn limit_count(&self) -> usize {
        self.limits.len()
    }

    /// The place of the point's rule of this name.
    pub fn find(&self, point: PointId, name: &str) -> Option<usize> {
        self.readers_of(point).iter().copied().find(|&index| {
            let rule = &self.limits[index];
            rule.point == point && &*rule.name == name
        })
    }

    pub fn treatment_mut(&mut self, point: PointId) -> &mut Treatment {
        self.treatments.entry(point).or_default()
    }

    pub(super) fn treatment(&self, point: PointId) -> Treatment {
        self.treatments.get(&point).copied().unwrap_or_default()
    }

    pub(super) fn readers_of(&self, point: PointId) -> &[usize] {
        self.readers.get(&point).map_or(&[], Vec::as_slice)
    }

    pub fn point_limits(&self) -> Arc<[PointLimit]> {
        let shown = |rule: &LimitRule| PointLimit {
            point: rule.point,
            name: Arc::clone(&rule.name),
            limit: rule.condition.limit(),
            severity: rule.severity,
        };
        self.limits.iter().map(shown).collect()
    }
}
