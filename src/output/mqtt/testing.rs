//! What this output's tests share.

use std::path::Path;
use std::sync::Arc;

use super::Settings;
use crate::document::parse;
use crate::model::{Body, Device, OutputKind, PointId, Reading, Update, Values};
use crate::output::queue::Spool;

pub fn read_settings(text: &str, folder: &Path) -> Result<Settings, String> {
    let node = parse("test.toml", text.as_bytes()).unwrap();
    Settings::read(&node, folder).map_err(|mistake| mistake.one_line())
}

/// For a test that makes no connection.
pub fn settings(keys: &str) -> Settings {
    read_settings(&format!("url = 'mqtt://broker.invalid'\n{keys}"), Path::new("")).unwrap()
}

pub fn spool(_folder: &Path) -> Spool {
    Spool::in_memory(OutputKind::recording("mqtt"))
}

pub fn values(device: &Arc<Device>, readings: &[(u32, Reading)]) -> Arc<Update> {
    let readings = readings.iter().map(|(id, reading)| (PointId(*id), reading.clone())).collect();
    Update::now(device, Body::Values(Values { readings, ..Values::default() }))
}
