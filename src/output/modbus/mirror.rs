//! Each device's registers as they were last polled.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use tokio::time::Instant;
use tokio_modbus::ExceptionCode;

use super::settings::Units;
use crate::clock;
use crate::model::{Body, Device, Roster, Span, Table, Unit, Update, Values};

#[derive(Default)]
pub(super) struct Mirror {
    served: HashMap<Unit, Arc<Device>>,
    images: HashMap<String, Image>,
}

struct Image {
    /// A reload may give the name to another device, whose registers these are not.
    device: Arc<Device>,
    online: bool,
    cells: BTreeMap<(Table, u16), Cell>,
}

struct Cell {
    word: u16,
    stale_at: Instant,
}

impl Mirror {
    pub fn serve(&mut self, roster: &Roster, units: &Units) {
        let devices = || roster.iter().flat_map(|bus| &bus.devices);
        self.images.retain(|_, image| devices().any(|device| Arc::ptr_eq(device, &image.device)));
        self.served.clear();
        let mut contested = Vec::new();
        for device in devices() {
            let unit = units.of(&device.name, device.unit);
            contested.extend(self.served.insert(unit, Arc::clone(device)).map(|_| unit));
        }
        // Amid a reload the new roster may meet the old numbers. No answer beats the wrong device's.
        self.served.retain(|unit, _| !contested.contains(unit));
    }

    pub fn note(&mut self, update: &Update) {
        match &update.body {
            Body::Values(values) => self.image(&update.device).store(values, update.time),
            Body::Offline { .. } => self.image(&update.device).outdate(),
            Body::Online | Body::Alarm(_) | Body::Change(_) | Body::Entry(_) => {}
        }
    }

    pub fn read(&self, unit: Unit, span: Span) -> Result<Vec<u16>, ExceptionCode> {
        let device = self.served.get(&unit).ok_or(ExceptionCode::GatewayPathUnavailable)?;
        let image = self.images.get(&device.name);
        image
            .filter(|image| image.online && Arc::ptr_eq(&image.device, device))
            .ok_or(ExceptionCode::GatewayTargetDevice)?
            .read(span)
    }

    fn image(&mut self, device: &Arc<Device>) -> &mut Image {
        let blank = || Image { device: Arc::clone(device), online: false, cells: BTreeMap::new() };
        let image = self.images.entry(device.name.clone()).or_insert_with(blank);
        if !Arc::ptr_eq(&image.device, device) {
            *image = blank();
        }
        image
    }
}

impl Image {
    fn store(&mut self, values: &Values, polled: Timestamp) {
        let age = clock::age(polled);
        let now = Instant::now();
        let stale_at = now.checked_add(values.fresh_for.saturating_sub(age)).unwrap_or(now);
        self.online = true;
        for span in &values.unread {
            for address in span.addresses() {
                self.cells.entry((span.table, address)).and_modify(|cell| cell.stale_at = now);
            }
        }
        for block in &values.raw {
            for (address, &word) in block.span.addresses().zip(&block.words) {
                let cell = self.cells.entry((block.span.table, address));
                let cell = cell.or_insert(Cell { word, stale_at });
                // A slow group's register stays good though a fast group reads across it once.
                *cell = Cell { word, stale_at: stale_at.max(cell.stale_at) };
            }
        }
    }

    /// What was read before an outage is not served after it.
    fn outdate(&mut self) {
        let now = Instant::now();
        self.online = false;
        self.cells.values_mut().for_each(|cell| cell.stale_at = now);
    }

    fn read(&self, span: Span) -> Result<Vec<u16>, ExceptionCode> {
        let cells = span.addresses().map(|address| self.cells.get(&(span.table, address)));
        let cells: Vec<_> =
            cells.collect::<Option<_>>().ok_or(ExceptionCode::IllegalDataAddress)?;
        let now = Instant::now();
        let words = cells.iter().map(|cell| (now < cell.stale_at).then_some(cell.word));
        words.collect::<Option<_>>().ok_or(ExceptionCode::GatewayTargetDevice)
    }
}
