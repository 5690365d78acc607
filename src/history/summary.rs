//! What is kept of the readings of a minute, or of a longer step.

use super::exact::Exact;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Summary {
    pub min: Exact,
    pub max: Exact,
    pub last: Exact,
    /// The mean less the minimum, which a float holds well even for a long counter.
    pub above_min: f64,
    pub readings: u64,
}

impl Summary {
    pub fn of(value: Exact) -> Self {
        Self { min: value, max: value, last: value, above_min: 0.0, readings: 1 }
    }

    /// Every reading weighs the same in the mean.
    pub fn add(&mut self, later: &Self) {
        let min = self.min.min(later.min);
        let total = |part: &Self| {
            let lift = if part.min == min { 0.0 } else { part.min.minus(min) };
            (part.above_min + lift) * part.readings as f64
        };
        let readings = self.readings + later.readings;
        let above_min = (total(self) + total(later)) / readings as f64;
        *self = Self { min, max: self.max.max(later.max), last: later.last, above_min, readings };
    }

    /// Its distance from the minimum has four digits.
    pub fn mean(&self) -> Exact {
        let rounded = |number: f64| Exact::parse(format!("{number:.3e}").as_bytes());
        let mean = rounded(self.above_min).and_then(|above| self.min.checked_add(above));
        let mean = mean.or_else(|| rounded(self.min.to_f64() + self.above_min));
        mean.unwrap_or(self.last).max(self.min).min(self.max)
    }
}
