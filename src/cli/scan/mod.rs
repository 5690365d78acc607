//! `pollgate scan`

mod identify;
mod report;
mod search;
mod sweep;

use std::ops::RangeInclusive;

use indicatif::{ProgressBar, ProgressStyle};
use tokio_util::sync::CancellationToken;

use crate::cli::common::{Finished, JsonArg, tell};
use crate::cli::link_args::{LinkArgs, may_be_line_setting, settings_to_try, stoppable};
use crate::cli::prober::Prober;
use crate::config::parse_unit_range;
use crate::control::Trouble;
use crate::model::{Unit, brief, counted};
use identify::Candidates;
use search::Search;
use sweep::QUICK_TIMEOUT;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    link: LinkArgs,
    /// The units to try, as in 1-16,247
    #[arg(long, value_delimiter = ',', default_value = "1-247", value_parser = parse_unit_range)]
    units: Vec<RangeInclusive<u8>>,
    /// The profile of the units that the scan cannot recognise: a built-in name, or a file
    #[arg(long, value_name = "PROFILE")]
    profile: Option<String>,
    /// Leave out the slow pass, which finds the units that the quick one has missed
    #[arg(long, conflicts_with = "bus")]
    quick: bool,
    #[command(flatten)]
    json: JsonArg,
}

#[derive(Clone, Copy)]
enum Pass {
    Quick,
    Slow,
}

struct Scan<'a> {
    args: &'a Args,
    searches: Vec<Search<'a>>,
    progress: &'a ProgressBar,
    interrupted: &'a CancellationToken,
}

pub(super) async fn run(args: Args) -> Finished {
    let mut units: Vec<_> = args.units.iter().cloned().flatten().map(Unit).collect();
    units.sort_unstable();
    units.dedup();
    let candidates = Candidates::load(args.profile.as_deref())?;
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len}  {eta} left  {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let (progress, interrupted) = (ProgressBar::new(0).with_style(style), CancellationToken::new());
    let mut endpoints: Vec<_> = args.link.endpoints()?.into_iter().map(Some).collect();
    if endpoints.is_empty() {
        endpoints.push(None);
    }
    let search = |endpoint| Search::new(endpoint, units.clone(), &candidates, &progress);
    let searches = endpoints.into_iter().map(search).collect();
    let mut scan = Scan { args: &args, searches, progress: &progress, interrupted: &interrupted };
    // Ctrl-C ends the search after the exchange in progress, and what it has found is still printed.
    let searched = stoppable(&interrupted, scan.both_passes()).await;
    progress.finish_and_clear();
    let failure = scan.why_nothing_was_found();
    let results: Vec<_> = scan.searches.into_iter().map(|search| search.result).collect();
    if args.json.wanted {
        report::print_json(&results)?;
    } else {
        report::print_config(&results);
        let mut found = results.iter().flat_map(|result| &result.found);
        if args.profile.is_none() && found.any(|found| found.models.len() != 1) {
            tell(
                "most meters cannot be recognised; choose from `pollgate profiles`, and give --profile",
            );
        }
    }
    if !interrupted.is_cancelled() {
        searched?;
    }
    failure.map_or(Ok(()), |words| Err(Trouble::Failed(words)))
}

impl Scan<'_> {
    async fn both_passes(&mut self) -> Finished {
        let timeout = self.args.link.reply_timeout();
        // Beside the daemon's polls, a late reply could spoil one of theirs.
        let has_own_link = self.searches[0].result.endpoint.is_some();
        if has_own_link && timeout > 2 * QUICK_TIMEOUT {
            self.pass(Pass::Quick).await?;
            if self.args.quick || self.units_left() == 0 {
                return Ok(());
            }
            let words = format!(
                "the quick pass found {}; the slow pass takes about {}, and Ctrl-C ends it and prints the result",
                counted(self.units_found(), "unit"),
                brief(timeout * self.units_left() as u32)
            );
            self.progress.suspend(|| tell(words));
        }
        self.pass(Pass::Slow).await
    }

    /// Over every setting of the port.
    async fn pass(&mut self, pass: Pass) -> Finished {
        self.progress.reset();
        self.progress.set_length(self.units_left() as u64);
        for search in self.searches.iter_mut().filter(|search| !search.left.is_empty()) {
            let (link, endpoint) = (&self.args.link, search.result.endpoint.clone());
            let work = async |prober: &mut Prober<'_>| match pass {
                Pass::Quick => search.quick_pass(prober).await,
                Pass::Slow => search.slow_pass(prober).await,
            };
            match endpoint {
                Some(endpoint) => link.with_prober_on(endpoint, self.interrupted, work).await?,
                None => link.with_prober(self.interrupted, work).await?,
            }
        }
        Ok(())
    }

    fn units_left(&self) -> usize {
        self.searches.iter().map(|search| search.left.len()).sum()
    }

    fn units_found(&self) -> usize {
        self.searches.iter().map(|search| search.result.found.len()).sum()
    }

    fn why_nothing_was_found(&self) -> Option<String> {
        if self.units_found() > 0 {
            return None;
        }
        let garbled =
            self.searches.iter().find_map(|search| Some((search, search.garbled.last()?)));
        Some(match garbled {
            None => format!("no unit answered; {}", settings_to_try(self.searches[0].endpoint())),
            Some((search, cause)) if may_be_line_setting(search.endpoint(), cause) => format!(
                "only garbled replies came, so something is there; {}",
                settings_to_try(search.endpoint())
            ),
            Some((_, cause)) => format!("only garbled replies came: {cause}"),
        })
    }
}
