//! Tells a half-open connection from a dead unit behind a gateway that works.

use std::time::Duration;

use tokio::time::Instant;

use crate::model::Unit;
use crate::protocol::{Exchange, Failure};

/// A connection that has been silent for this long is not kept for the sake of its other units.
const TRUSTED_SILENCE: Duration = Duration::from_secs(3);

pub(super) struct Liveness {
    answered: Vec<Unit>,
    last_answer: Instant,
    silences: u32,
    lost_a_live_unit: bool,
    has_had_answer: bool,
}

impl Liveness {
    pub fn new() -> Self {
        Self {
            answered: Vec::new(),
            last_answer: Instant::now(),
            silences: 0,
            lost_a_live_unit: false,
            has_had_answer: false,
        }
    }

    pub fn has_had_answer(&self) -> bool {
        self.has_had_answer
    }

    pub fn seem_dead(&mut self, unit: Unit, exchange: &Exchange) -> bool {
        let known = self.answered.binary_search(&unit);
        if matches!(exchange.result, Err(Failure::Timeout(_))) {
            self.silences += 1;
            self.lost_a_live_unit |= known.map(|index| self.answered.remove(index)).is_ok();
            return self.silences >= 2
                && (self.lost_a_live_unit || self.last_answer.elapsed() > TRUSTED_SILENCE);
        }
        self.has_had_answer |= !matches!(exchange.result, Err(Failure::Lost(_)));
        if let Err(index) = known {
            self.answered.insert(index, unit);
        }
        (self.last_answer, self.silences, self.lost_a_live_unit) = (Instant::now(), 0, false);
        false
    }
}
