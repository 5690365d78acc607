//! `pollgate scan`

mod identify;
mod report;

use indicatif::{ProgressBar, ProgressStyle};
use tokio_util::sync::CancellationToken;

use crate::cli::common::{Finished, JsonArg, tell};
use crate::cli::link_args::{LinkArgs, stoppable};
use crate::cli::prober::{self, Presence};
use crate::control::Trouble;
use crate::document::Parsed;
use crate::link::Endpoint;
use crate::model::{Unit, printable};
use crate::profile::{Profile, builtin, builtin_names};
use prober::Prober;
use report::Found;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    link: LinkArgs,
    /// The units to try, as in 1-16,247
    #[arg(long, value_delimiter = ',', default_value = "1-247", value_parser = parse_units)]
    units: Vec<(u8, u8)>,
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
    profiles: Vec<Profile>,
    progress: ProgressBar,
    found: Vec<Found>,
    garbled: usize,
    interrupted: CancellationToken,
}

pub(super) async fn run(args: Args) -> Finished {
    let mut units: Vec<_> =
        args.units.iter().flat_map(|&(first, last)| first..=last).map(Unit).collect();
    units.sort_unstable();
    units.dedup();
    let endpoints = args.link.endpoints()?;
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len}  {eta} left  {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let mut scan = Scan {
        progress: ProgressBar::new((units.len() * endpoints.len().max(1)) as u64).with_style(style),
        units,
        profiles: builtin_names().map(builtin).collect::<Parsed<_>>()?,
        found: Vec::new(),
        garbled: 0,
        interrupted: CancellationToken::new(),
    };
    // Ctrl-C ends the search after the exchange in progress, and what it has found is still printed.
    let interrupted = scan.interrupted.clone();
    let searched = stoppable(&interrupted, scan.everywhere(&args.link, endpoints)).await;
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

impl Scan {
    async fn everywhere(&mut self, link: &LinkArgs, endpoints: Vec<Endpoint>) -> Finished {
        let interrupted = self.interrupted.clone();
        if endpoints.is_empty() {
            return link
                .with_prober(&interrupted, async |prober| self.search(prober, None).await)
                .await;
        }
        for endpoint in endpoints {
            let search =
                async |prober: &mut Prober<'_>| self.search(prober, Some(endpoint.clone())).await;
            link.with_prober_on(endpoint.clone(), &interrupted, search).await?;
        }
        Ok(())
    }

    async fn search(&mut self, prober: &mut Prober<'_>, endpoint: Option<Endpoint>) -> Finished {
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
                    let profiles = identify::fitting(prober, unit, &self.profiles).await?;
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
