//! `pollgate write` and `pollgate command`

use std::io::{Write, stderr, stdin};
use std::path::Path;
use std::pin::pin;

use tokio_util::sync::CancellationToken;

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, JsonArg, say, tell};
use super::signals::{StopSignals, rotations};
use crate::control::{Call, ChangeOrder, ChangeReport, Trouble, Uptime, Verdict};
use crate::document::Mistake;
use crate::model::printable;

#[derive(clap::Args)]
pub(super) struct WriteArgs {
    #[command(flatten)]
    options: Options,
    /// The device's name in the config
    device: String,
    /// The point, which the device's `writable` list must allow
    point: String,
    /// In engineering units, or an enumeration's name, or on or off
    #[arg(allow_negative_numbers = true)]
    value: String,
}

#[derive(clap::Args)]
pub(super) struct CommandArgs {
    #[command(flatten)]
    options: Options,
    /// The device's name in the config
    device: String,
    /// The command, which the device's `writable` list must allow
    name: String,
}

#[derive(clap::Args)]
struct Options {
    #[command(flatten)]
    config: ConfigArg,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    /// Make every check and show the frames, but write nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    json: JsonArg,
}

pub(super) async fn write(args: WriteArgs) -> Finished {
    let question = format!("Change {} of {}?", args.point, args.device);
    let order = ChangeOrder {
        device: args.device,
        target: args.point,
        value: Some(args.value),
        dry_run: args.options.dry_run,
        given_at: None,
    };
    change(order, &question, &args.options).await
}

pub(super) async fn command(args: CommandArgs) -> Finished {
    let question = format!("Run the command {} on {}?", args.name, args.device);
    let order = ChangeOrder {
        device: args.device,
        target: args.name,
        value: None,
        dry_run: args.options.dry_run,
        given_at: None,
    };
    change(order, &question, &args.options).await
}

async fn change(order: ChangeOrder, question: &str, options: &Options) -> Finished {
    // A rotation must not end the wait for an answer.
    let _rotations = rotations()?;
    let asks = !options.yes && !options.dry_run;
    if asks {
        tell_what_matters(&order, &options.config.path).await?;
    }
    if asks && !is_confirmed(question) {
        return Err(Mistake::new("nothing was written, since the answer was not yes")
            .help("--yes skips the question")
            .into());
    }
    let (device, need) =
        (order.device.clone(), if options.dry_run { Need::Buses } else { Need::BusesAndStore });
    let mut stop = StopSignals::with_hangup()?;
    let order = ChangeOrder { given_at: Some(Uptime::now()), ..order };
    let client = Client::connect(&options.config.path, need).await?;
    let report = carry_out(&client, order, &mut stop).await;
    // Not before, so that it takes none of the order's time.
    if !asks && report.is_ok() {
        client.mention_other_files(&options.config.path).await;
    }
    client.close().await;
    let report = report?;
    let words = format!("{device}: {}", report.words);
    if options.json.wanted {
        say(with_frames(&report));
    } else if report.verdict == Verdict::Possible {
        say(format!(
            "{}; a dry run, which would send:\n{}",
            printable(&words),
            report.frames.join("\n")
        ));
    } else if report.verdict == Verdict::Confirmed {
        say(printable(&words));
    }
    match report.verdict {
        Verdict::Confirmed | Verdict::Possible => Ok(()),
        _ if report.is_mistake => Err(Mistake::new(words).into()),
        _ => Err(Trouble::Failed(words)),
    }
}

/// Says what may change the answer to the question.
async fn tell_what_matters(order: &ChangeOrder, config: &Path) -> Finished {
    let client = Client::connect(config, Need::Buses).await?;
    client.mention_other_files(config).await;
    if order.value.is_none() {
        let call = Call::Caution { device: order.device.clone(), command: order.target.clone() };
        match client.ask::<Option<String>>(call).await {
            Ok(None) => {}
            Ok(Some(caution)) => tell(printable(&caution)),
            Err(Trouble::Failed(cause)) => {
                tell(printable(&format!("The device's state is not known: {cause}")))
            }
            Err(mistake) => return Err(mistake),
        }
    }
    client.close().await;
    Ok(())
}

/// A signal refuses an order that has not written yet. One that has is finished.
async fn carry_out(
    client: &Client,
    order: ChangeOrder,
    stop: &mut StopSignals,
) -> Result<ChangeReport, Trouble> {
    let left = CancellationToken::new();
    let mut report = pin!(client.ask_until(Call::Change(order), left.clone()));
    tokio::select! {
        biased;
        () = stop.received() => left.cancel(),
        report = &mut report => return report,
    }
    if let Client::Daemon(_) = client {
        return Err(Trouble::Failed(
            "interrupted; if the order had begun to write, the daemon finishes it; see `pollgate events`".into(),
        ));
    }
    tell("interrupted; an order that has begun to write is finished first");
    report.await
}

fn with_frames(report: &ChangeReport) -> String {
    match report.record.get().strip_suffix('}').zip(serde_json::to_string(&report.frames).ok()) {
        Some((record, frames)) if report.verdict == Verdict::Possible => {
            format!("{record},\"frames\":{frames}}}")
        }
        _ => report.record.get().into(),
    }
}

fn is_confirmed(question: &str) -> bool {
    let _ = write!(stderr(), "{} [y/N] ", printable(question));
    let mut answer = String::new();
    if !matches!(stdin().read_line(&mut answer), Ok(1..)) {
        tell("");
    }
    matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
}
