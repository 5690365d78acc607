//! `pollgate probe`

mod decode;
mod identity;
mod report;
mod survey;

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::common::{Finished, JsonArg, say, tell};
use super::link_args::{LinkArgs, may_be_line_setting, settings_to_try, stoppable};
use super::prober::Prober;
use crate::control::{Probed, Trouble};
use crate::link::Endpoint;
use crate::model::{Table, Unit};
use report::Report;
use survey::{Addresses, Survey};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The table to read, or the unit's identity (functions 43/14 and 17)
    #[arg(value_name = "TABLE", default_value = "identity", ignore_case = true)]
    subject: Subject,
    /// Addresses as on the wire, from 0: 100, 100-120 or 0x64-0x78
    #[arg(value_name = "RANGE", value_parser = parse_range)]
    range: Option<Addresses>,
    #[command(flatten)]
    link: LinkArgs,
    /// The unit to read
    #[arg(long, default_value_t = 1)]
    unit: u8,
    /// Keep reading, and show what changes
    #[arg(short, long, requires = "range")]
    watch: bool,
    /// The pause between two readings of --watch
    #[arg(long, value_name = "TIME", default_value = "1s", requires = "watch", value_parser = humantime::parse_duration)]
    every: Duration,
    #[command(flatten)]
    json: JsonArg,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Subject {
    Holding,
    Input,
    #[value(alias = "coils")]
    Coil,
    Discrete,
    Identity,
}

impl Subject {
    fn table(self) -> Option<Table> {
        match self {
            Self::Holding => Some(Table::Holding),
            Self::Input => Some(Table::Input),
            Self::Coil => Some(Table::Coil),
            Self::Discrete => Some(Table::Discrete),
            Self::Identity => None,
        }
    }
}

fn parse_range(text: &str) -> Result<Addresses, String> {
    let address = |text: &str| match text.trim().to_lowercase().strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16).ok(),
        None => text.trim().parse().ok(),
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (address(first), address(last)) {
        (Some(first), Some(last)) if first <= last => Ok(Addresses { first, last }),
        _ => Err("expected an address from 0 to 65535, or a rising range such as 100-120".into()),
    }
}

pub(super) async fn run(args: Args) -> Finished {
    let (unit, interrupted) = (Unit(args.unit), CancellationToken::new());
    let mistake = |words| Err(Trouble::Mistake(format!("error: {words}")));
    let survey = match (args.subject.table(), args.range) {
        (Some(table), Some(range)) => Some(Survey::new(unit, table, range)),
        (None, None) => None,
        (Some(_), None) => return mistake("give the addresses too, as in `holding 100-120`"),
        (None, Some(_)) => return mistake("`identity` takes no addresses"),
    };
    let work = async |prober: &mut Prober<'_>| match survey {
        Some(survey) => show(prober, survey, &args, &interrupted).await,
        None => identity::show(prober, unit, args.json.wanted).await,
    };
    stoppable(&interrupted, args.link.with_prober(&interrupted, work)).await
}

async fn show(
    prober: &mut Prober<'_>,
    mut survey: Survey,
    args: &Args,
    interrupted: &CancellationToken,
) -> Finished {
    prober.learns_timeout = args.link.timeout.is_none();
    let explored = survey.explore(prober).await;
    prober.learns_timeout = false;
    // What was found before an interruption is still worth seeing.
    let mut shown = Report::of(&survey);
    if !survey.pieces.is_empty() {
        say(if args.json.wanted { shown.json() } else { shown.text(None) });
    }
    explored?;
    if !survey.has_values() {
        return Err(Trouble::Failed(why_nothing(&survey, args.link.endpoints()?.first())));
    }
    if !args.watch {
        return Ok(());
    }
    while prober.pause(args.every.max(Duration::from_millis(10))).await.is_ok() {
        match survey.read_again(prober).await {
            Ok(()) => {}
            Err(_) if interrupted.is_cancelled() => break,
            // The device may be restarting, or its cable may be back soon.
            Err(Trouble::Failed(words)) => {
                tell(format!("warning: {}", crate::model::printable(&words)));
                continue;
            }
            Err(mistake) => return Err(mistake),
        }
        let report = Report::of(&survey);
        if !say(if args.json.wanted { report.json() } else { report.text(Some(&shown)) }) {
            break;
        }
        shown = report;
    }
    Ok(())
}

fn why_nothing(survey: &Survey, endpoint: Option<&Endpoint>) -> String {
    let unit = survey.unit;
    let any = |is: fn(&Probed) -> bool| survey.pieces.iter().any(|piece| is(&piece.probed));
    let mut causes = survey.pieces.iter().filter_map(|piece| match &piece.probed {
        Probed::Garbled(cause) => Some(cause),
        _ => None,
    });
    if any(|probed| matches!(probed, Probed::Refused(_))) {
        format!(
            "unit {unit} refuses all of these addresses; they count from 0, so a manual's 40001 is usually holding 0"
        )
    } else if let Some(cause) = causes.clone().find(|cause| !may_be_line_setting(endpoint, cause)) {
        cause.clone()
    } else if causes.next().is_some() {
        format!("no sound reply came; {}", settings_to_try(endpoint))
    } else if any(|probed| *probed == Probed::Silence) {
        format!(
            "unit {unit} did not answer; it may ignore these addresses, or else check --unit, --timeout and the wiring"
        )
    } else {
        "the device's profile forbids reading these addresses".into()
    }
}
