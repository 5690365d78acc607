//! The daemon's check, on the values that it polls anyway.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use tokio::time::Instant;

use super::compare::{Comparison, LOW_LOAD, Measurement, Verdict, judge};
use super::report::rounded;
use crate::model::{PointId, Values, counted};
use crate::profile::{Identity, Profile};

const CHECK_INTERVAL: Duration = Duration::from_secs(4);
const FAILURES_TO_WARN: usize = 10;

/// One device's identities.
#[derive(Default)]
pub(crate) struct IdentityMonitor {
    /// Poll groups come at their own paces. Each is known here by its first point.
    next_check: HashMap<PointId, Instant>,
    /// By index of the identity: its failures since it last held.
    failures: HashMap<usize, Vec<Comparison>>,
    warned: HashSet<usize>,
}

impl IdentityMonitor {
    /// A warning about the identities that keep failing, once for each.
    pub fn check(
        &mut self,
        profile: &Profile,
        identities: &[Identity],
        values: &Values,
        now: Instant,
    ) -> Option<String> {
        let (first, _) = values.readings.first().filter(|_| !identities.is_empty())?;
        let due = self.next_check.entry(*first).or_insert(now);
        if now < *due {
            return None;
        }
        *due = now + CHECK_INTERVAL;
        let mut readings = vec![None; profile.points.len()];
        for (id, reading) in &values.readings {
            readings[id.index()] = reading.as_ref().ok();
        }
        let measure = |id: PointId| {
            let codec = &profile.point(id).row.codec;
            Measurement::new(profile, id, readings[id.index()]?, codec, values.raw.as_slice())
        };
        let mut failing = Vec::new();
        for (index, identity) in identities.iter().enumerate() {
            if identity.points().all(|id| readings[id.index()].is_some())
                && let Some(comparison) = Comparison::new(identity, measure)
                && self.keeps_failing(index, comparison)
            {
                failing.push((identity, comparison));
            }
        }
        let (identity, Comparison { actual, expected, .. }) = failing.first()?;
        let unit = &profile.catalog[identity.point].about.unit;
        let shown = |side: f64| {
            let number = rounded(side / profile.unit_size(identity.point));
            format!("{number:?} {unit}").trim_end().replace(".0 ", " ")
        };
        let others = match failing.len() - 1 {
            0 => String::new(),
            more => format!(", and so it is with {}", counted(more, "other check")),
        };
        Some(format!(
            "its readings disagree, so some may be wrong: `{}` keeps failing ({} where {} is expected){others}; `pollgate verify` looks for the cause",
            identity.text(profile),
            shown(*actual),
            shown(*expected),
        ))
    }

    fn keeps_failing(&mut self, index: usize, comparison: Comparison) -> bool {
        match comparison.verdict {
            // A fault outlasts an idle night, but not a reading that a sound device could give.
            Verdict::Untestable(LOW_LOAD) => {}
            Verdict::Holds | Verdict::Untestable(_) => drop(self.failures.remove(&index)),
            Verdict::Fails if !self.warned.contains(&index) => {
                let failures = self.failures.entry(index).or_default();
                failures.push(comparison);
                if failures.len() == FAILURES_TO_WARN {
                    let verdict = judge(&std::mem::take(failures));
                    return verdict == Some(Verdict::Fails) && self.warned.insert(index);
                }
            }
            Verdict::Fails => {}
        }
        false
    }
}
