//! The list of outputs. A new one is a folder that implements [`Output`], and a line here.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::sync::broadcast::Receiver;

use super::{Configured, Context, Output, Reach, Site, http, influx, jsonl, log, modbus, mqtt};
use crate::document::{Node, Parsed};
use crate::model::{Channel, OutputKind, Outputs, Update};

const LIST: &[Listing] = &[
    Listing::of::<jsonl::Settings>(),
    Listing::of::<crate::history::Retention>(),
    Listing::of::<mqtt::Settings>(),
    Listing::of::<influx::Settings>(),
    Listing::of::<http::Settings>(),
    Listing::of::<modbus::Settings>(),
];

struct Listing {
    kind: OutputKind,
    reach: Reach,
    read: fn(&Node, &Site) -> Parsed<Configured>,
}

impl Listing {
    const fn of<T: Output>() -> Self {
        Self {
            kind: T::KIND,
            reach: T::REACH,
            read: |node, site| T::read(node, site).map(Configured::new),
        }
    }
}

/// Reads `[output.*]`. Without `network`, only the outputs that stay on this machine are read.
pub(crate) fn read_sections(node: &Node, site: &Site, network: bool) -> Parsed<Vec<Configured>> {
    let names: Vec<_> = LIST.iter().map(|listing| listing.kind.name()).collect();
    let sections = node.section(&names)?;
    let mut outputs = Vec::new();
    for listing in LIST.iter().filter(|listing| network || listing.reach == Reach::Local) {
        outputs.extend(sections.optional(listing.kind.name(), |node| (listing.read)(node, site))?);
    }
    Ok(outputs)
}

/// Has every output from the start, so that its metrics do not come and go.
pub(crate) fn health_of_all() -> Outputs {
    let outputs = Outputs::default();
    outputs.of(Log::KIND);
    for listing in LIST {
        outputs.of(listing.kind);
    }
    outputs
}

/// The log is not in the list, since it always runs and is set up by `[log]`.
#[derive(Clone, Debug, PartialEq)]
struct Log {
    summary: Duration,
}

impl Configured {
    pub fn log(summary: Duration) -> Self {
        Self::new(Log { summary })
    }
}

impl Output for Log {
    const KIND: OutputKind = OutputKind::recording("log");
    const REACH: Reach = Reach::Local;

    fn read(section: &Node, _: &Site) -> Parsed<Self> {
        Ok(Self { summary: crate::logging::LogSettings::read(section)?.summary })
    }

    fn subscribe(channel: &Channel) -> Receiver<Arc<Update>> {
        channel.subscribe_to_news()
    }

    async fn run(self, context: Context, _: Arc<Notify>) {
        log::run(self.summary, context).await;
    }
}
