//! The quick pass: it asks the next unit while the last ones may still answer.
//!
//! What it hears is only a sign of life. Once the line is quiet, the unit is asked again with the
//! whole timeout, and only that answer counts. So no late reply can pass for another unit's.

use std::time::Duration;

use tokio::time::Instant;

use crate::cli::prober::Prober;
use crate::control::{Probed, Trouble};
use crate::model::Unit;

/// Enough for most meters, behind a USB adapter that holds bytes back for 16 ms.
pub(super) const QUICK_TIMEOUT: Duration = Duration::from_millis(40);
/// In timeouts. It is well inside the time for which the link expects a late reply.
const WATCHED_FOR: u32 = 5;

pub(super) struct Sweep {
    asked: Vec<Asked>,
    /// Until then, the last program on the line may still be answered.
    taken_over: Instant,
}

struct Asked {
    unit: Unit,
    at: Instant,
    was_garbled: bool,
}

impl Asked {
    fn has_shown_life(&self, prober: &Prober) -> bool {
        self.was_garbled || !prober.owes_reply(self.unit)
    }
}

impl Sweep {
    pub fn new(prober: &Prober, is_line: bool) -> Self {
        let wait = if is_line { prober.timeout() } else { Duration::ZERO };
        Self { asked: Vec::new(), taken_over: Instant::now() + wait }
    }

    /// Returns whether this unit or an earlier one has shown life.
    pub async fn ask(&mut self, prober: &mut Prober<'_>, unit: Unit) -> Result<bool, Trouble> {
        self.asked.retain(|asked| asked.at.elapsed() < prober.timeout() * WATCHED_FOR);
        let probed = prober.look_briefly(unit, QUICK_TIMEOUT).await?;
        let was_garbled = matches!(probed, Probed::Garbled(_));
        self.asked.push(Asked { unit, at: Instant::now(), was_garbled });
        Ok(self.asked.iter().any(|asked| asked.has_shown_life(prober)))
    }

    /// Waits until each unit has had its whole timeout, and returns those that have shown life.
    pub async fn settle(&mut self, prober: &mut Prober<'_>) -> Vec<Unit> {
        let last_silent = self.asked.iter().rfind(|asked| prober.owes_reply(asked.unit));
        let quiet = last_silent.map_or(self.taken_over, |asked| asked.at + prober.timeout());
        prober.listen_until(quiet).await;
        let alive = self.asked.drain(..).filter(|asked| asked.has_shown_life(prober));
        alive.map(|asked| asked.unit).collect()
    }

    /// Whether a gateway goes on to the next request while a unit is silent. Most queue it instead,
    /// and a quick pass would bury the units that are there under that queue.
    pub async fn may_hurry_past(
        &mut self,
        prober: &mut Prober<'_>,
        absent: Unit,
        present: Unit,
    ) -> Result<bool, Trouble> {
        self.ask(prober, absent).await?;
        self.ask(prober, present).await?;
        let is_prompt = !prober.owes_reply(present);
        self.settle(prober).await;
        Ok(is_prompt)
    }
}
