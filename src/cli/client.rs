//! A command's way to the gateway: the daemon if one runs, else the buses themselves.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use nix::unistd::getuid;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::config::Config;
use crate::control::{self, Answer, Call, Trouble, encode, stored_entries, user_name};
use crate::daemon::{Gateway, Role};
use crate::store::{Query, Store};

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

    pub async fn ask<T: DeserializeOwned>(&self, request: Call) -> Result<T, Trouble> {
        let answer = match (self, request) {
            (Self::Daemon(folder), request) => ask_daemon(folder, &request).await,
            (Self::Direct(gateway), request) => {
                gateway.controller().answer(request, user_name(getuid())).await
            }
            (Self::Store(store), Call::Events { device, limit }) => {
                encode(&stored_entries(store, Query { device, limit }).await?)
            }
            (Self::Store(_), _) => Err(Trouble::Failed("the daemon is not running".into())),
        };
        serde_json::from_str(answer?.get())
            .map_err(|error| Trouble::Failed(format!("the daemon's answer is unreadable: {error}")))
    }

    pub async fn close(self) {
        if let Self::Direct(gateway) = self {
            gateway.stop().await;
        }
    }
}

async fn ask_daemon(folder: &Path, request: &Call) -> Answer {
    let converse = async {
        let mut stream = control::connect(folder).await?;
        let mut bytes = serde_json::to_vec(request)?;
        bytes.push(b'\n');
        stream.write_all(&bytes).await?;
        bytes.clear();
        stream.read_to_end(&mut bytes).await?;
        std::io::Result::Ok(serde_json::from_slice(&bytes)?)
    };
    converse.await.unwrap_or_else(|_| {
        let mut words = String::from("the daemon went away without answering");
        if matches!(request, Call::Change(_)) {
            words += ", so the outcome is unknown; read the device, and see `pollgate events`";
        }
        Err(Trouble::Failed(words))
    })
}
