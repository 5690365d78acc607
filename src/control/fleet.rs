//! The buses of the config in force, and a device's place among them.

use std::sync::Arc;

use crate::bus::Handle;
use crate::document::Mistake;

pub(crate) type Fleet = Arc<[Arc<Handle>]>;

/// A device by its bus and its place there.
pub(super) struct Target {
    pub bus: Arc<Handle>,
    pub index: usize,
}

impl Target {
    pub fn find(fleet: &Fleet, name: &str) -> Result<Self, Mistake> {
        for bus in fleet.iter() {
            if let Some(index) = bus.config.devices.iter().position(|device| device.name == name) {
                return Ok(Self { bus: Arc::clone(bus), index });
            }
        }
        let devices = fleet.iter().flat_map(|bus| &bus.config.devices);
        Err(Mistake::new(format!("there is no device `{name}`"))
            .suggest(name, devices.map(|device| device.name.as_str())))
    }
}
