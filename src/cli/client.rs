//! A command's way to the gateway: the daemon if one runs, else the buses themselves.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::getuid;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::common::tell;
use crate::config::Config;
use crate::control::{
    self, Answer, Call, Caller, SIGN_OF_LIFE_INTERVAL, Trouble, encode, stored_entries, user_name,
};
use crate::daemon::{Gateway, Role};
use crate::model::printable;
use crate::store::Store;

/// A daemon that misses this many in a row is given up on. Any order has then stalled for good.
const MISSED_SIGNS_OF_LIFE: u32 = 15;

/// A note about the files must not hold up a command for long.
const NOTE_PATIENCE: Duration = Duration::from_secs(1);

/// What a command does if no daemon runs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    /// It fails.
    Daemon,
    Store,
    Buses,
    BusesAndStore,
}

pub(super) enum Client {
    Daemon(PathBuf),
    Store(Store),
    Direct(Box<Gateway>),
}

impl Client {
    pub async fn connect(config: &Path, need: Need) -> Result<Self, Trouble> {
        let folder = Config::state_dir_of(config);
        match control::connect(&folder).await.map_err(|error| error.kind()) {
            Ok(_) => return Ok(Self::Daemon(folder)),
            Err(ErrorKind::PermissionDenied) => {
                return Err(Trouble::Failed(format!(
                    "permission denied on {}; use sudo, or join the group that owns it (pollgate, for the service)",
                    folder.display()
                )));
            }
            Err(_) => {}
        }
        let config = Config::load_without_network_outputs(config)?;
        let role = match need {
            Need::Daemon => {
                let folder = folder.display();
                return Err(Trouble::Failed(format!(
                    "the daemon is not running: no control socket answers in {folder}"
                )));
            }
            Need::Store => return Ok(Self::Store(Store::open_to_read(&folder))),
            Need::Buses => Role::Reader,
            Need::BusesAndStore => Role::Writer,
        };
        Ok(Self::Direct(Box::new(Gateway::start_as(config, role)?.0)))
    }

    pub async fn ask<T: DeserializeOwned>(&self, call: Call) -> Result<T, Trouble> {
        self.ask_until(call, CancellationToken::new()).await
    }

    /// Once `left` is cancelled, a gateway in this process counts the caller as gone.
    pub async fn ask_until<T: DeserializeOwned>(
        &self,
        call: Call,
        left: CancellationToken,
    ) -> Result<T, Trouble> {
        let answer = match (self, call) {
            (Self::Daemon(folder), call) => ask_daemon(folder, &call).await,
            (Self::Direct(gateway), call) => {
                if let Call::Change(order) = &call {
                    left.run_until_cancelled(gateway.await_modem(&order.device)).await;
                }
                let is_present = Arc::new(move || !left.is_cancelled());
                let caller = Caller { is_present, ..Caller::new(user_name(getuid())) };
                gateway.controller().answer(call, caller).await
            }
            (Self::Store(store), Call::Events(listing)) => {
                encode(&stored_entries(store, listing).await?)
            }
            (Self::Store(_), _) => Err(Trouble::Failed("the daemon is not running".into())),
        };
        serde_json::from_str(answer?.get())
            .map_err(|error| Trouble::Failed(format!("the daemon's answer is unreadable: {error}")))
    }

    /// Warns if the daemon goes by another config than the files now hold.
    pub async fn mention_other_files(&self, path: &Path) {
        if !matches!(self, Self::Daemon(_)) {
            return;
        }
        let advice = match Config::load_without_network_outputs(path) {
            Ok(config) => {
                let call = Call::HasLoaded { fingerprint: config.fingerprint() };
                if !matches!(timeout(NOTE_PATIENCE, self.ask(call)).await, Ok(Ok(false))) {
                    return;
                }
                "`pollgate reload` applies the daemon's files".into()
            }
            // A caller who may not read the file cannot tell.
            Err(_)
                if File::open(path)
                    .is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) =>
            {
                return;
            }
            Err(mistake) => format!("they cannot be loaded now: {}", mistake.one_line()),
        };
        tell(printable(&format!(
            "warning: {} or its profiles differ from what the daemon has loaded and still goes by; {advice}",
            path.display()
        )));
    }

    /// Lets each bus finish its exchange, so that the next process meets no stray reply.
    pub async fn close(self) {
        if let Self::Direct(gateway) = self {
            gateway.stop().await;
        }
    }
}

async fn ask_daemon(folder: &Path, call: &Call) -> Answer {
    let error = match converse(folder, call).await {
        Ok(answer) => return answer,
        Err(error) => error,
    };
    let mut words = match error.kind() {
        ErrorKind::TimedOut => "the daemon has stopped answering".to_owned(),
        _ => "the daemon went away without answering".to_owned(),
    };
    if matches!(call, Call::Change(order) if !order.dry_run) {
        words += ", so the outcome is unknown; read the device, and see `pollgate events`";
    }
    Err(Trouble::Failed(words))
}

async fn converse(folder: &Path, call: &Call) -> io::Result<Answer> {
    let mut stream = control::connect(folder).await?;
    let mut bytes = serde_json::to_vec(call)?;
    bytes.push(b'\n');
    stream.write_all(&bytes).await?;
    bytes.clear();
    // Counted one by one, so that a stall of this process is not held against the daemon.
    let mut missed = 0;
    while missed < MISSED_SIGNS_OF_LIFE {
        match timeout(SIGN_OF_LIFE_INTERVAL, stream.read_buf(&mut bytes)).await {
            Ok(Ok(0)) => return Ok(serde_json::from_slice(&bytes)?),
            Ok(Ok(_)) => missed = 0,
            Ok(Err(error)) => return Err(error),
            Err(_) => missed += 1,
        }
    }
    Err(ErrorKind::TimedOut.into())
}
