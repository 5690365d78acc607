//! A line that is worded, and may have to wait before it is logged.

use tracing::{Level, error, info, warn};

use crate::model::{Device, Severity};

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Line {
    pub level: Level,
    pub bus: String,
    /// `None` for a line about the whole bus.
    pub device: Option<String>,
    pub text: String,
}

impl Line {
    pub fn of(device: &Device, level: Level, text: String) -> Self {
        Self { level, bus: device.bus.clone(), device: Some(device.name.clone()), text }
    }

    pub fn with_note(mut self, note: &str) -> Self {
        self.text += note;
        self
    }

    pub fn log(&self) {
        let (bus, device, text) = (&self.bus, self.device.as_deref(), &self.text);
        match self.level {
            Level::ERROR => error!(bus, device, "{text}"),
            Level::WARN => warn!(bus, device, "{text}"),
            _ => info!(bus, device, "{text}"),
        }
    }
}

pub(super) fn level_of(severity: Severity) -> Level {
    match severity {
        Severity::Info => Level::INFO,
        Severity::Warning => Level::WARN,
        Severity::Critical => Level::ERROR,
    }
}
