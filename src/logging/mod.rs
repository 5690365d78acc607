//! The log: for a terminal or a file, for the journal, or as JSON.

mod line;
mod sink;

use std::fmt::Debug;
use std::sync::OnceLock;
use std::time::Duration;

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Metadata, Subscriber, error};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::document::{Node, Parsed};
use crate::model::Shared;
use line::Line;
use sink::Sink;

/// The target of traced frames. They were asked for, so no level hides them.
pub(crate) const FRAMES: &str = concat!(env!("CARGO_CRATE_NAME"), "::frames");

static LOGGER: OnceLock<Logger> = OnceLock::new();

/// The `[log]` section of the config.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LogSettings {
    pub json: bool,
    pub level: LevelFilter,
    /// Between summaries. Zero is never.
    pub summary: Duration,
}

impl Default for LogSettings {
    fn default() -> Self {
        Self { json: false, level: LevelFilter::INFO, summary: Duration::from_secs(600) }
    }
}

impl LogSettings {
    pub fn read(node: &Node) -> Parsed<Self> {
        const LEVELS: &[(&str, LevelFilter)] = &[
            ("error", LevelFilter::ERROR),
            ("warn", LevelFilter::WARN),
            ("info", LevelFilter::INFO),
        ];
        let (section, usual) = (node.section(&["format", "level", "summary"])?, Self::default());
        Ok(Self {
            json: section
                .optional("format", |node| node.keyword(&[("text", false), ("json", true)]))?
                .unwrap_or(usual.json),
            level: section.optional("level", |node| node.keyword(LEVELS))?.unwrap_or(usual.level),
            summary: section.optional("summary", Node::duration)?.unwrap_or(usual.summary),
        })
    }
}

struct Logger {
    settings: Shared<LogSettings>,
    sink: Sink,
}

/// Sends this crate's `tracing` events, and panics, to standard error or the journal.
pub(crate) fn start() {
    let logger = LOGGER.get_or_init(|| Logger { settings: Shared::default(), sink: Sink::start() });
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(logger));
    std::panic::set_hook(Box::new(|panic| error!("{panic}")));
}

pub(crate) fn configure(settings: LogSettings) {
    LOGGER.get().into_iter().for_each(|logger| *logger.settings.lock() = settings);
}

/// Waits briefly for the lines that are still queued.
pub(crate) fn flush() {
    LOGGER.get().into_iter().for_each(|logger| logger.sink.flush());
}

impl<S: Subscriber> Layer<S> for &'static Logger {
    /// Libraries' lines are not worded for operators, and might show a secret.
    fn enabled(&self, metadata: &Metadata, _: Context<S>) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn on_event(&self, event: &Event, _: Context<S>) {
        let (settings, level) = (*self.settings.lock(), *event.metadata().level());
        if level <= settings.level || event.metadata().target() == FRAMES {
            let mut line = Line::new(level, settings.json);
            event.record(&mut line);
            self.sink.send(line);
        }
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, text: &str) {
        match field.name() {
            "bus" => self.bus = Some(text.into()),
            "device" => self.device = Some(text.into()),
            _ => self.message += text,
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

/// The lines of a fatal error, marked as errors if standard error leads to the journal.
pub(crate) fn as_last_words(text: &str) -> String {
    let mark = if sink::is_under_journal() { "<3>" } else { "" };
    text.lines().map(|line| format!("{mark}{line}")).collect::<Vec<_>>().join("\n")
}
