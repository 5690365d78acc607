//! The subscribers of the broadcast channel. Each runs on a thread of its own, and knows no link.

mod changes;
mod configured;
mod credentials;
mod feed;
pub(crate) mod history;
pub(crate) mod http;
mod influx;
pub(crate) mod jsonl;
mod latest;
mod list;
pub(crate) mod log;
pub(crate) mod modbus;
pub(crate) mod mqtt;
mod queue;
mod size;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

pub(crate) use configured::{Configured, Output, Reach, Site};
pub(crate) use feed::{Feed, Receipt};
pub(crate) use list::{health_of_all, read_sections};

use crate::model::{Outputs, Roster};
use crate::store::Store;

/// All that an output is given.
pub(crate) struct Context {
    pub feed: Feed,
    /// Changes on a reload. Outputs whose own settings are unchanged run on through it.
    pub roster: watch::Receiver<Roster>,
    pub outputs: Arc<Outputs>,
    pub store: Store,
    /// This gateway's name within its fleet.
    pub gateway: String,
    pub state_dir: PathBuf,
    /// How long the output may go on delivering after its feed has ended.
    pub linger: Duration,
}
