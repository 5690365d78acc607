//! `pollgate run`: the daemon, with its signals.

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use nix::unistd::getuid;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::{MissedTickBehavior, interval, sleep};
use tracing::{error, info};

use super::common::{ConfigArg, Finished};
use super::signals::{StopSignals, interrupted, rotations};
use super::systemd::Systemd;
use crate::config::Config;
use crate::control::{Trouble, user_name};
use crate::daemon::{Gateway, Role};
use crate::document::Mistake;
use crate::logging;

/// A stopping bus waits a second at most for its exchange.
const LAST_EXCHANGE_PATIENCE: Duration = Duration::from_millis(1200);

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
    if !args.once {
        let mut stop = StopSignals::new()?;
        return serve(&args.config.path, &args.trace, stop.received()).await;
    }
    let mut stop = StopSignals::with_hangup()?;
    let gateway = start(&args.config.path, Role::Once, &args.trace)?;
    let finished = tokio::select! {
        silent = gateway.read_all() => match silent.is_empty() {
            true => Ok(()),
            false => Err(Trouble::Failed(format!("no answer from {}", silent.join(", ")))),
        },
        () = stop.received() => Err(interrupted()),
    };
    // The outputs may go on trying for long. A signal cuts that short, but not the last exchange.
    let impatient = async {
        stop.received().await;
        sleep(LAST_EXCHANGE_PATIENCE).await;
    };
    tokio::select! {
        () = gateway.stop() => {}
        () = impatient => {}
    }
    finished
}

/// Runs the daemon on a config file until `stop` comes.
pub(super) async fn serve(
    path: &Path,
    traced: &[String],
    stop: impl Future<Output = ()>,
) -> Finished {
    let (mut hangups, mut stop) = (signal(SignalKind::hangup())?, pin!(stop));
    let mut rotations = rotations()?;
    let mut gateway = start(path, Role::Daemon, traced)?;
    let controller = gateway.controller().clone();
    let mut requests = controller.reloads.requests();
    let mut systemd = Systemd::new()?;
    let mut ticks = interval(systemd.pace());
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    systemd.ready(&gateway);
    loop {
        let request = tokio::select! {
            biased;
            () = &mut stop => break,
            _ = ticks.tick() => {
                systemd.tick(&gateway);
                continue;
            }
            _ = rotations.recv() => {
                gateway.reopen_files();
                continue;
            }
            _ = hangups.recv() => None,
            Some(request) = requests.recv() => Some(request),
        };
        systemd.reloading();
        gateway.reopen_files();
        let loaded = tokio::select! {
            () = &mut stop => break,
            loaded = load_again(path.into()) => loaded,
        };
        let outcome = match loaded {
            Ok(config) => {
                logging::configure(config.log);
                // A reload is never left half done, so a stop that comes meanwhile follows it.
                let waits_for_order = || controller.is_busy();
                Ok(systemd.feed_watchdog_during(gateway.reload(config), waits_for_order).await)
            }
            Err(mistake) => {
                controller.reloads.note_failure(&mistake);
                error!("reload failed, and the old config goes on: {}", mistake.one_line());
                Err(mistake)
            }
        };
        systemd.ready(&gateway);
        if let Some(request) = request {
            // The caller may have left.
            let _ = request.send(outcome);
        }
    }
    drop(requests);
    systemd.stopping();
    systemd.feed_watchdog_during(gateway.stop(), || true).await;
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

async fn load_again(path: PathBuf) -> Result<Config, Mistake> {
    // Expanding a large profile takes longer than a bus can wait.
    let loaded = spawn_blocking(|| Config::load(path)).await;
    loaded.unwrap_or_else(|error| Err(Mistake::new(error.to_string())))
}
