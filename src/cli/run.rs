//! `pollgate run`: the daemon, with its signals.

use std::path::{Path, PathBuf};
use std::pin::pin;

use nix::unistd::getuid;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::{MissedTickBehavior, interval};
use tracing::{error, info};

use super::common::{ConfigArg, Finished};
use super::signals::StopSignals;
use super::systemd::Systemd;
use crate::config::Config;
use crate::control::{Trouble, user_name};
use crate::daemon::{Gateway, Role};
use crate::document::Mistake;
use crate::logging;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Read every polled point once, feed the outputs and exit: 0 if every device answered
    #[arg(long)]
    once: bool,
    /// Log the frames of this bus or device from the start
    #[arg(long, value_name = "NAME")]
    trace: Vec<String>,
}

pub(super) async fn run(args: Args) -> Finished {
    let mut stop = StopSignals::new()?;
    if !args.once {
        return serve(&args.config.path, &args.trace, stop.received()).await;
    }
    let gateway = start(&args.config.path, Role::Once, &args.trace)?;
    let silent = tokio::select! {
        silent = gateway.read_all() => silent,
        () = stop.received() => return Err(Trouble::Failed("interrupted".into())),
    };
    tokio::select! {
        () = gateway.stop() => {}
        () = stop.received() => {}
    }
    if silent.is_empty() {
        Ok(())
    } else {
        Err(Trouble::Failed(format!("no answer from {}", silent.join(", "))))
    }
}

/// Runs the daemon on a config file until `stop` comes.
pub(super) async fn serve(
    path: &Path,
    traced: &[String],
    stop: impl Future<Output = ()>,
) -> Finished {
    let (mut hangups, mut stop) = (signal(SignalKind::hangup())?, pin!(stop));
    let mut gateway = start(path, Role::Daemon, traced)?;
    let mut systemd = Systemd::new()?;
    let mut ticks = interval(systemd.pace());
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    systemd.ready(&gateway);
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = ticks.tick() => systemd.tick(&gateway),
            _ = hangups.recv() => {
                systemd.reloading();
                tokio::select! {
                    () = &mut stop => break,
                    () = reload(&mut gateway, path.into()) => systemd.ready(&gateway),
                }
            }
        }
    }
    systemd.stopping();
    gateway.stop().await;
    systemd.finish();
    info!("stopped");
    Ok(())
}

fn start(path: &Path, role: Role, traced: &[String]) -> Result<Gateway, Trouble> {
    let config = Config::load(path)?;
    logging::configure(config.log);
    let (gateway, _) = Gateway::start_as(config, role)?;
    for name in traced {
        gateway.controller().trace(name, true, &user_name(getuid()))?;
    }
    Ok(gateway)
}

async fn reload(gateway: &mut Gateway, path: PathBuf) {
    gateway.reopen_files();
    // Expanding a large profile takes longer than a bus can wait.
    let loaded = spawn_blocking(|| Config::load(path)).await;
    match loaded.unwrap_or_else(|error| Err(Mistake::new(error.to_string()))) {
        Ok(config) => {
            logging::configure(config.log);
            gateway.reload(config).await;
        }
        Err(mistake) => error!("reload failed, and the old config goes on: {}", mistake.one_line()),
    }
}
