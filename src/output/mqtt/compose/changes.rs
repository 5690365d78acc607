//! Picks the readings that are worth publishing under `only_changes`.

use std::collections::HashMap;

use tokio::time::Instant;

use crate::model::{Catalog, PointId, Reading, Value, Values};
use crate::output::mqtt::settings::{Changes, Deadband};

/// What was last published of one device's points.
#[derive(Default)]
pub(super) struct Published(HashMap<PointId, Last>);

struct Last {
    reading: Reading,
    at: Instant,
    deadband: Option<Deadband>,
}

impl Published {
    /// The readings to publish, which from now on count as published.
    pub fn news(
        &mut self,
        values: &Values,
        catalog: &Catalog,
        rules: &Changes,
    ) -> Vec<(PointId, Reading)> {
        let now = Instant::now();
        let mut news = Vec::new();
        for (id, reading) in &values.readings {
            let deadband = match self.0.get(id) {
                Some(last) if now < last.at + rules.heartbeat && last.covers(reading) => continue,
                Some(last) => last.deadband,
                // An alarm's code is no measurement, so its smallest step matters.
                None if catalog[*id].about.alarm => None,
                None => rules.deadband(&catalog[*id].name),
            };
            self.0.insert(*id, Last { reading: reading.clone(), at: now, deadband });
            news.push((*id, reading.clone()));
        }
        for id in &values.gone {
            self.0.remove(id);
        }
        news
    }
}

impl Last {
    fn covers(&self, reading: &Reading) -> bool {
        match (&self.reading, reading, self.deadband) {
            (old, new, _) if old == new => true,
            (Ok(Value::Number(old)), Ok(Value::Number(new)), Some(band)) => {
                old.to_decimal().zip(new.to_decimal()).is_some_and(|(a, b)| band.hides(a, b))
            }
            _ => false,
        }
    }
}
