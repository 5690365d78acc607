//! `pollgate scan`

mod identify;
mod prober;
mod report;

use std::path::PathBuf;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use tokio_util::sync::CancellationToken;

use super::signals::StopSignals;
use crate::cli::client::{Client, Need};
use crate::cli::common::{ConfigArg, Finished, JsonArg, tell};
use crate::config::check_address;
use crate::control::Trouble;
use crate::document::Parsed;
use crate::link::{Endpoint, Line, Link, Parity};
use crate::model::{Unit, printable};
use crate::profile::{Profile, builtin, builtin_names};
use prober::{Presence, Prober, Route};
use report::Found;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("where").required(true))]
pub(super) struct Args {
    /// A serial port
    #[arg(long, value_name = "PATH", group = "where")]
    serial: Option<PathBuf>,
    /// A Modbus TCP endpoint
    #[arg(long, value_name = "HOST:PORT", group = "where", value_parser = check_address)]
    tcp: Option<String>,
    /// A serial server that passes RTU frames
    #[arg(long, value_name = "HOST:PORT", group = "where", value_parser = check_address)]
    rtu_over_tcp: Option<String>,
    /// A bus of the config, between the running daemon's polls
    #[arg(long, value_name = "NAME", group = "where")]
    bus: Option<String>,
    #[command(flatten)]
    config: ConfigArg,
    /// The baud rates to try, as in 9600,19200
    #[arg(long, value_delimiter = ',', default_value = "9600", value_parser = clap::value_parser!(u32).range(50..=4_000_000), conflicts_with_all = ["tcp", "bus"])]
    baud: Vec<u32>,
    /// The parities to try, as in none,even
    #[arg(long, value_delimiter = ',', default_value = "none", ignore_case = true, conflicts_with_all = ["tcp", "bus"])]
    parity: Vec<Parity>,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=2), conflicts_with_all = ["tcp", "bus"])]
    stop_bits: u8,
    /// The units to try, as in 1-16,247
    #[arg(long, value_delimiter = ',', default_value = "1-247", value_parser = parse_units)]
    units: Vec<(u8, u8)>,
    /// How long each unit may take to answer
    #[arg(long, value_name = "TIME", default_value = "600ms", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    json: JsonArg,
}

fn parse_units(text: &str) -> Result<(u8, u8), String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first
        .trim()
        .parse()
        .ok()
        .zip(last.trim().parse().ok())
        .filter(|(first, last)| first <= last);
    range.ok_or("expected a unit from 0 to 255, or a range such as 1-16".into())
}

struct Scan {
    units: Vec<Unit>,
    timeout: Duration,
    profiles: Vec<Profile>,
    progress: ProgressBar,
    found: Vec<Found>,
    garbled: usize,
    interrupted: CancellationToken,
}

pub(super) async fn run(args: Args) -> Finished {
    let mut stop = StopSignals::with_hangup()?;
    let mut units: Vec<_> =
        args.units.iter().flat_map(|&(first, last)| first..=last).map(Unit).collect();
    units.sort_unstable();
    units.dedup();
    let endpoints = endpoints(&args);
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len}  {eta} left  {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let mut scan = Scan {
        progress: ProgressBar::new((units.len() * endpoints.len().max(1)) as u64).with_style(style),
        units,
        timeout: args.timeout.clamp(Duration::from_millis(1), Duration::from_secs(60)),
        profiles: builtin_names().map(builtin).collect::<Parsed<_>>()?,
        found: Vec::new(),
        garbled: 0,
        interrupted: CancellationToken::new(),
    };
    // Ctrl-C ends the search after the exchange in progress, and what it has found is still printed.
    let interrupted = scan.interrupted.clone();
    let signals = async {
        stop.received().await;
        interrupted.cancel();
        // A second one does not wait.
        stop.received().await;
    };
    let searched = tokio::select! {
        searched = scan.everywhere(&args, endpoints) => searched,
        () = signals => Ok(()),
    };
    scan.progress.finish_and_clear();
    report::print(&scan.found, args.json.wanted)?;
    if !interrupted.is_cancelled() {
        searched?;
    }
    match (scan.found.is_empty(), scan.garbled) {
        (false, _) => Ok(()),
        (true, 0) => Err(Trouble::Failed("no unit answered; check the wiring (A and B may be swapped), and try other --baud and --parity".into())),
        (true, _) => Err(Trouble::Failed("only garbled replies came; something is there, so try other --baud and --parity".into())),
    }
}

fn endpoints(args: &Args) -> Vec<Endpoint> {
    let lines = args.baud.iter().flat_map(|&baud| {
        args.parity.iter().map(move |&parity| Line { baud, parity, stop_bits: args.stop_bits })
    });
    let connect_pause = Duration::ZERO;
    match (args.serial.clone(), args.tcp.clone(), args.rtu_over_tcp.clone()) {
        (Some(path), ..) => {
            let path = std::path::absolute(&path).unwrap_or(path);
            lines.map(|line| Endpoint::Serial { path: path.clone(), line, rs485: None }).collect()
        }
        (_, Some(address), _) => vec![Endpoint::Tcp { address, connect_pause }],
        // The server sets the line, so there is only one to try.
        (.., Some(address)) => lines
            .take(1)
            .map(|line| Endpoint::RtuOverTcp { address: address.clone(), connect_pause, line })
            .collect(),
        _ => Vec::new(),
    }
}

impl Scan {
    async fn everywhere(&mut self, args: &Args, endpoints: Vec<Endpoint>) -> Finished {
        if let Some(bus) = &args.bus {
            let client = Client::connect(&args.config.path, Need::Buses).await?;
            let searched = self.search(Route::Bus(&client, bus), None).await;
            client.close().await;
            return searched;
        }
        for endpoint in endpoints {
            let mut link = Link::new(endpoint.clone());
            link.open().await.map_err(|reason| match reason.contains("in use") {
                true => Trouble::Failed(format!(
                    "{reason}; if that is the daemon, scan through it with --bus NAME"
                )),
                false => Trouble::Failed(reason),
            })?;
            self.search(Route::Link(&mut link), Some(endpoint)).await?;
            link.close().await;
        }
        Ok(())
    }

    async fn search(&mut self, route: Route<'_>, endpoint: Option<Endpoint>) -> Finished {
        let mut prober = Prober::new(route, self.timeout, self.interrupted.clone());
        let line = endpoint
            .as_ref()
            .and_then(Endpoint::line)
            .map(|line| format!(" at {line}"))
            .unwrap_or_default();
        for &unit in &self.units {
            self.progress.set_message(format!("unit {unit}{line}"));
            let words = match prober.look_for(unit).await? {
                Presence::Absent => None,
                Presence::Garbled(cause) => {
                    self.garbled += 1;
                    Some(format!(
                        "unit {unit}{line}: {cause}; a wrong baud rate or parity, or two devices on one unit"
                    ))
                }
                Presence::Answers => {
                    let profiles = identify::fitting(&mut prober, unit, &self.profiles).await?;
                    let fits = if profiles.is_empty() {
                        "no built-in profile fits".into()
                    } else {
                        profiles.join(" or ")
                    };
                    self.found.push(Found { endpoint: endpoint.clone(), unit, profiles });
                    Some(format!("found unit {unit}{line}: {fits}"))
                }
            };
            words.into_iter().for_each(|words| self.progress.suspend(|| tell(printable(&words))));
            self.progress.inc(1);
        }
        Ok(())
    }
}
