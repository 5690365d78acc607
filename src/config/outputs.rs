//! The `[output.*]` sections. Each output reads its own.

use std::path::Path;

use crate::bus::BusConfig;
use crate::document::{Node, Parsed};
use crate::output::{http, jsonl, modbus, mqtt};

#[derive(Clone, Debug, Default)]
pub(crate) struct OutputSettings {
    pub jsonl: Option<jsonl::Settings>,
    pub mqtt: Option<mqtt::Settings>,
    pub http: Option<http::Settings>,
    pub modbus: Option<modbus::Settings>,
}

impl OutputSettings {
    pub(super) fn read(
        node: &Node,
        folder: &Path,
        buses: &[BusConfig],
        network_outputs: bool,
    ) -> Parsed<Self> {
        let section = node.section(&["jsonl", "mqtt", "http", "modbus"])?;
        let jsonl = section.optional("jsonl", |node| jsonl::Settings::read(node, folder))?;
        if !network_outputs {
            return Ok(Self { jsonl, ..Self::default() });
        }
        let devices: Vec<_> = buses
            .iter()
            .flat_map(|bus| &bus.devices)
            .map(|device| (device.name.as_str(), device.peer.unit))
            .collect();
        Ok(Self {
            jsonl,
            mqtt: section.optional("mqtt", |node| mqtt::Settings::read(node, folder))?,
            http: section.optional("http", |node| http::Settings::read(node, folder))?,
            modbus: section.optional("modbus", |node| modbus::Settings::read(node, &devices))?,
        })
    }
}
