//! What an output must provide, and one that a config has set up, whatever its kind.

use std::any::Any;
use std::fmt::Debug;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use tokio::sync::Notify;
use tokio::sync::broadcast::Receiver;

use super::Context;
use crate::document::{Node, Parsed};
use crate::model::{Channel, OutputKind, Unit, Update};

/// What an output's section may refer to.
pub(crate) struct Site<'a> {
    /// The config's folder, where relative paths start.
    pub folder: &'a Path,
    /// Every device, with its unit on its own bus.
    pub devices: &'a [(&'a str, Unit)],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reach {
    /// It stays on this machine.
    Local,
    /// It connects to a broker or a database, and says in its health whether it has.
    Client,
    /// It listens, which is of no use in a single run.
    Server,
}

/// An output's settings. A reload restarts the output if they differ.
pub(crate) trait Output: Clone + Debug + PartialEq + Send + Sync + 'static {
    const KIND: OutputKind;
    const REACH: Reach;
    /// Whether a new name for the gateway restarts it.
    const SHOWS_GATEWAY: bool = false;

    fn read(section: &Node, site: &Site) -> Parsed<Self>;

    fn subscribe(channel: &Channel) -> Receiver<Arc<Update>> {
        channel.subscribe()
    }

    /// Runs until the feed ends. `reopen` is notified when files may have been rotated.
    async fn run(self, context: Context, reopen: Arc<Notify>);

    /// What is allowed, but probably not meant.
    fn warning(&self) -> Option<String> {
        None
    }

    /// Loads the files that the output would otherwise wait for.
    fn check_credentials(&self) -> Parsed<()> {
        Ok(())
    }

    /// Whether it takes the record of a write that is made while no daemon runs.
    fn runs_for_a_lone_write(&self, _state_dir: &Path) -> bool {
        false
    }
}

/// The methods of [`Output`] in a form that can stand behind a pointer.
pub(crate) trait AnyOutput: Any + Debug + Send + Sync {
    fn subscribe(&self, channel: &Channel) -> Receiver<Arc<Update>>;
    fn run(&self, context: Context, reopen: Arc<Notify>) -> LocalBoxFuture<'static, ()>;
    fn warning(&self) -> Option<String>;
    fn check_credentials(&self) -> Parsed<()>;
    fn runs_for_a_lone_write(&self, state_dir: &Path) -> bool;
    fn equals(&self, other: &dyn Any) -> bool;
}

impl<T: Output> AnyOutput for T {
    fn subscribe(&self, channel: &Channel) -> Receiver<Arc<Update>> {
        T::subscribe(channel)
    }

    fn run(&self, context: Context, reopen: Arc<Notify>) -> LocalBoxFuture<'static, ()> {
        Box::pin(Output::run(self.clone(), context, reopen))
    }

    fn warning(&self) -> Option<String> {
        Output::warning(self)
    }

    fn check_credentials(&self) -> Parsed<()> {
        Output::check_credentials(self)
    }

    fn runs_for_a_lone_write(&self, state_dir: &Path) -> bool {
        Output::runs_for_a_lone_write(self, state_dir)
    }

    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Configured {
    pub kind: OutputKind,
    pub reach: Reach,
    pub shows_gateway: bool,
    settings: Arc<dyn AnyOutput>,
}

impl Configured {
    pub(super) fn new<T: Output>(settings: T) -> Self {
        let settings = Arc::new(settings);
        Self { kind: T::KIND, reach: T::REACH, shows_gateway: T::SHOWS_GATEWAY, settings }
    }
}

impl std::ops::Deref for Configured {
    type Target = dyn AnyOutput;

    fn deref(&self) -> &Self::Target {
        &*self.settings
    }
}

impl PartialEq for Configured {
    fn eq(&self, other: &Self) -> bool {
        self.settings.equals(&*other.settings)
    }
}
