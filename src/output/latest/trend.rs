//! A number's last few readings, kept small: there may be tens of thousands of these.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::model::{Reading, Value};

const LENGTH: usize = 32;
/// Just under a second, so that a poll a second never skips a reading by jitter.
const SHORTEST_STEP: Duration = Duration::from_millis(800);

/// Takes no room until its point has been a number.
#[derive(Default)]
pub(crate) struct Trend(Option<Box<Line>>);

struct Line {
    /// The first reading. Distances from it keep a large counter's small steps in an `f32`.
    origin: f64,
    /// NaN marks a gap.
    offsets: VecDeque<f32>,
    next_due: Instant,
}

impl Trend {
    pub fn note(&mut self, reading: &Reading, now: Instant) {
        let Ok(Value::Number(number)) = reading else { return self.interrupt() };
        let line = self.0.get_or_insert_with(|| {
            let offsets = VecDeque::with_capacity(LENGTH);
            Box::new(Line { origin: number.to_f64(), offsets, next_due: now })
        });
        if now >= line.next_due {
            line.next_due = now + SHORTEST_STEP;
            line.push((number.to_f64() - line.origin) as f32);
        }
    }

    /// Leaves a gap, so that no line is drawn across a time without readings.
    pub fn interrupt(&mut self) {
        if let Some(line) = &mut self.0
            && line.offsets.back().is_some_and(|last| !last.is_nan())
        {
            line.push(f32::NAN);
        }
    }

    /// Whether the point has ever been a number.
    pub fn has_begun(&self) -> bool {
        self.0.is_some()
    }

    /// Oldest first, from an arbitrary zero. `None` is a gap.
    pub fn shape(&self) -> Vec<Option<f32>> {
        let offsets = self.0.iter().flat_map(|line| &line.offsets);
        offsets.map(|&offset| offset.is_finite().then_some(offset)).collect()
    }
}

impl Line {
    fn push(&mut self, offset: f32) {
        if self.offsets.len() == LENGTH {
            self.offsets.pop_front();
        }
        self.offsets.push_back(offset);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Fault;

    fn shape(step_ms: u64, readings: impl IntoIterator<Item = Reading>) -> Vec<Option<f32>> {
        let (mut trend, start) = (Trend::default(), Instant::now());
        for (index, reading) in (0..).zip(readings) {
            trend.note(&reading, start + Duration::from_millis(index * step_ms));
        }
        trend.shape()
    }

    #[test]
    fn a_large_counter_keeps_its_small_steps_and_a_fault_is_one_gap() {
        let count = |step: u64| Ok(Value::exact(5_000_000_000 + step));
        let readings =
            [count(0), count(1), Err(Fault::NoReading), Ok(Value::text("off")), count(2)];
        assert_eq!(shape(1000, readings), [Some(0.0), Some(1.0), None, Some(2.0)]);
    }

    #[test]
    fn quick_polls_are_thinned_and_old_readings_leave() {
        let shape = shape(100, (0..=800).map(|count| Ok(Value::exact(count))));
        assert_eq!((shape.len(), &shape[LENGTH - 2..]), (LENGTH, &[Some(792.0), Some(800.0)][..]));
    }
}
