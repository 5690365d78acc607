//! The options that name a line or an endpoint, for the commands that need no config.

use std::path::PathBuf;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished};
use super::line_options::LineOptions;
use super::prober::{Prober, Route};
use super::signals::{self, StopSignals};
use crate::config::check_address;
use crate::control::Trouble;
use crate::link::{Endpoint, Framing, Link, Transport};

const USUAL_TIMEOUT: Duration = Duration::from_millis(600);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("where").required(true))]
pub(super) struct LinkArgs {
    /// A serial port
    #[arg(long, value_name = "PATH", group = "where")]
    serial: Option<PathBuf>,
    /// A Modbus TCP endpoint
    #[arg(long, value_name = "HOST:PORT", group = "where", value_parser = check_address)]
    tcp: Option<String>,
    /// A serial server that passes RTU frames
    #[arg(long, value_name = "HOST:PORT", group = "where", value_parser = check_address)]
    rtu_over_tcp: Option<String>,
    /// A device or a serial server that takes UDP
    #[arg(long, value_name = "HOST:PORT", group = "where", value_parser = check_address)]
    udp: Option<String>,
    /// A bus of the config, between the running daemon's polls
    #[arg(long, value_name = "NAME", group = "where")]
    bus: Option<String>,
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    line: LineOptions,
    /// How long a unit may take to answer [default: 600ms]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
}

impl LinkArgs {
    /// One for each setting of the line, and none for a bus of the config.
    pub fn endpoints(&self) -> Result<Vec<Endpoint>, Trouble> {
        let transport = if let Some(path) = &self.serial {
            let path = std::path::absolute(path).unwrap_or(path.clone());
            Transport::Serial { path, rs485: None }
        } else if let Some(address) = self.tcp.clone().or(self.rtu_over_tcp.clone()) {
            Transport::tcp(address)
        } else if let Some(address) = self.udp.clone() {
            Transport::Udp { address }
        } else {
            return Ok(Vec::new());
        };
        let mut framings = self.line.framings(self.tcp.is_some() || self.udp.is_some())?;
        if self.serial.is_none() {
            // The server sets the line, so there is only one to try.
            framings.dedup_by_key(|framing| framing.kind());
        }
        let endpoint = |framing| Endpoint { transport: transport.clone(), framing };
        Ok(framings.into_iter().map(endpoint).collect())
    }

    /// Opens the bus or the one endpoint, does the work, and closes it again.
    pub async fn with_prober(
        &self,
        interrupted: &CancellationToken,
        work: impl AsyncFnOnce(&mut Prober<'_>) -> Finished,
    ) -> Finished {
        match (&self.bus, self.endpoints()?.as_slice()) {
            (Some(bus), _) => {
                let client = Client::connect(&self.config.path, Need::Buses).await?;
                let finished = work(&mut self.prober(Route::Bus(&client, bus), interrupted)).await;
                client.close().await;
                finished
            }
            (None, [endpoint]) => self.with_prober_on(endpoint.clone(), interrupted, work).await,
            (None, _) => Err(Trouble::Mistake(
                "error: give one --baud, one --parity, one --framing and one --data-bits; `pollgate scan` tries several".into(),
            )),
        }
    }

    pub async fn with_prober_on(
        &self,
        endpoint: Endpoint,
        interrupted: &CancellationToken,
        work: impl AsyncFnOnce(&mut Prober<'_>) -> Finished,
    ) -> Finished {
        let mut link = Link::new(endpoint);
        link.open().await.map_err(|reason| match reason.contains("in use") {
            true => Trouble::Failed(format!(
                "{reason}; if that is the daemon, go through it with --bus NAME"
            )),
            false => Trouble::Failed(reason),
        })?;
        let finished = work(&mut self.prober(Route::Link(&mut link), interrupted)).await;
        link.close().await;
        finished
    }

    fn prober<'a>(&self, route: Route<'a>, interrupted: &CancellationToken) -> Prober<'a> {
        Prober::new(route, self.reply_timeout(), interrupted.clone())
    }

    pub fn reply_timeout(&self) -> Duration {
        let timeout = self.timeout.unwrap_or(USUAL_TIMEOUT);
        timeout.clamp(Duration::from_millis(1), Duration::from_secs(60))
    }
}

/// What to change if a unit is silent or garbled. `None` stands for a bus of the config.
pub(super) fn settings_to_try(endpoint: Option<&Endpoint>) -> &'static str {
    let Some(endpoint) = endpoint else { return "check the wiring and the settings of the bus" };
    match endpoint.framing {
        Framing::Mbap(_) => {
            "try the units 0 and 255, or --framing rtu or ascii for a serial server"
        }
        _ if !endpoint.is_serial() => {
            "check the serial server's wiring, baud rate and parity, or try another --framing"
        }
        Framing::Rtu(_) => {
            "check the wiring (A and B may be swapped), and try other --baud and --parity, or --framing ascii"
        }
        Framing::Ascii(_) => {
            "check the wiring (A and B may be swapped), and try other --baud, --data-bits and --parity, or --framing rtu"
        }
    }
}

/// Whether wrong settings of a serial line can explain a garbled reply.
pub(super) fn may_be_line_setting(endpoint: Option<&Endpoint>, cause: &str) -> bool {
    // The daemon gives a cause only in words. These are for a reply whose checksum is right.
    let is_sound = cause.starts_with("reply with");
    !is_sound && endpoint.is_none_or(|endpoint| endpoint.line().is_some())
}

/// Ctrl-C cancels `interrupted`, so that the work ends after the exchange in progress.
pub(super) async fn stoppable(
    interrupted: &CancellationToken,
    work: impl Future<Output = Finished>,
) -> Finished {
    let mut stop = StopSignals::with_hangup()?;
    let twice = async {
        stop.received().await;
        interrupted.cancel();
        // A second one does not wait.
        stop.received().await;
    };
    tokio::select! {
        finished = work => finished,
        () = twice => Err(signals::interrupted()),
    }
}
