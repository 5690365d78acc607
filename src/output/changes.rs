//! `only_changes`: its deadbands and heartbeat, and the readings that they let through.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use rust_decimal::Decimal;
use tokio::time::Instant;
use wildmatch::WildMatch;

use crate::document::{Node, Parsed, Section, parse_decimal};
use crate::model::{Body, Catalog, Device, PointId, Reading, Update, Value, Values};

const HEARTBEAT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Changes {
    /// By pattern of point names.
    deadbands: Vec<(WildMatch, Deadband)>,
    pub heartbeat: Duration,
}

/// How far a number may move from its last published value without being published.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Deadband {
    Amount(Decimal),
    Percent(Decimal),
}

impl Changes {
    pub(super) fn read(section: &Section) -> Parsed<Option<Self>> {
        if !section.flag("only_changes")? {
            section.forbid(&["deadband", "heartbeat"], "needs `only_changes = true`")?;
            return Ok(None);
        }
        let deadbands = match section.get("deadband") {
            Some(table) if table.is_table() => {
                let read = |(pattern, band): &(Node, Node)| {
                    Ok((WildMatch::new(pattern.name()?), Deadband::read(band)?))
                };
                table.entries()?.iter().map(read).collect::<Parsed<_>>()?
            }
            Some(band) => vec![(WildMatch::new("*"), Deadband::read(band)?)],
            None => Vec::new(),
        };
        let heartbeat = section.optional("heartbeat", |node| match node.duration()? {
            Duration::ZERO => Err(node.mistake("this must be longer than 0s")),
            heartbeat => Ok(heartbeat),
        })?;
        Ok(Some(Self { deadbands, heartbeat: heartbeat.unwrap_or(HEARTBEAT) }))
    }

    /// That of the first pattern that matches.
    pub fn deadband(&self, point: &str) -> Option<Deadband> {
        self.deadbands.iter().find(|(pattern, _)| pattern.matches(point)).map(|(_, band)| *band)
    }
}

impl Deadband {
    fn read(node: &Node) -> Parsed<Self> {
        let band = match node.name()?.strip_suffix('%') {
            Some(share) => parse_decimal(share).map(Self::Percent).map_err(|e| node.mistake(e))?,
            None => Self::Amount(node.decimal()?),
        };
        match band {
            Self::Amount(width) | Self::Percent(width) if width < Decimal::ZERO => {
                Err(node.mistake("a deadband cannot be negative"))
            }
            band => Ok(band),
        }
    }

    pub fn hides(self, published: Decimal, now: Decimal) -> bool {
        let width = match self {
            Self::Amount(width) => Some(width),
            Self::Percent(share) => (published.abs() / Decimal::ONE_HUNDRED).checked_mul(share),
        };
        now.checked_sub(published).zip(width).is_some_and(|(step, width)| step.abs() <= width)
    }
}

/// The filter for an output that remembers nothing else of its devices.
pub(super) struct ChangeFilter {
    rules: Changes,
    devices: HashMap<String, (Arc<Device>, Published)>,
}

impl ChangeFilter {
    pub fn new(rules: Changes) -> Self {
        Self { rules, devices: HashMap::new() }
    }

    /// The update with only what is to be published, or `None` if that is nothing.
    pub fn apply(&mut self, update: &Arc<Update>) -> Option<Arc<Update>> {
        let device = &update.device;
        let Body::Values(values) = &update.body else {
            if update.online().is_some() {
                self.devices.remove(&device.name);
            }
            return Some(Arc::clone(update));
        };
        let new = || (Arc::clone(device), Published::default());
        let known = self.devices.entry(device.name.clone()).or_insert_with(new);
        // A reload has put another device under this name, perhaps with other points.
        if !Arc::ptr_eq(&known.0, device) {
            *known = new();
        }
        let readings = known.1.news(values, &device.catalog, &self.rules);
        if readings.is_empty() {
            return None;
        }
        let body = Body::Values(Values { readings, ..Values::default() });
        Some(Arc::new(Update { time: update.time, device: Arc::clone(device), body }))
    }

    /// Every point counts as changed, since its reader may lack what was published.
    pub fn forget(&mut self) {
        self.devices.clear();
    }
}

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
