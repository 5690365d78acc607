//! The buses of the config in force, and a device's place among them.

use std::sync::Arc;

use super::gate::OrderGate;
use crate::bus::Handle;
use crate::document::Mistake;
use crate::profile::Pattern;

pub(crate) type Fleet = Arc<[FleetBus]>;

#[derive(Clone)]
pub(crate) struct FleetBus {
    pub handle: Arc<Handle>,
    pub gate: OrderGate,
}

/// A device by its bus and its place there.
pub(super) struct Target {
    pub bus: Arc<Handle>,
    pub gate: OrderGate,
    pub index: usize,
}

impl Target {
    pub fn find(fleet: &Fleet, name: &str) -> Result<Self, Mistake> {
        for FleetBus { handle: bus, gate } in fleet.iter() {
            if let Some(index) = bus.config.devices.iter().position(|device| device.name == name) {
                return Ok(Self { bus: Arc::clone(bus), gate: gate.clone(), index });
            }
        }
        let devices = fleet.iter().flat_map(|bus| &bus.handle.config.devices);
        let mistake = Mistake::new(format!("there is no device `{name}`"));
        if Pattern::has_wildcard(name) {
            return Err(
                mistake.help("name one device; only `read`, `status` and `history` take a pattern")
            );
        }
        Err(mistake.suggest(name, devices.map(|device| device.name.as_str())))
    }
}
