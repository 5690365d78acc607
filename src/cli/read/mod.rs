//! `pollgate read`

mod device;
mod several;
mod show;

use std::io::{IsTerminal, stdout};
use std::time::Duration;

use tokio::time::{MissedTickBehavior, interval};

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, JsonArg, say, tell};
use super::signals::{StopSignals, interrupted};
use crate::control::Trouble;
use crate::model::printable;
use device::{check_for_values, read};
use several::{Part, choose, read_each};
use show::Style;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The device's name in the config, or a pattern such as 'meter-*'
    device: String,
    /// Points, patterns such as 'voltage_*', or groups; by default all that the config chooses
    #[arg(value_name = "POINT")]
    points: Vec<String>,
    /// Read again and again, until Ctrl-C
    #[arg(short, long)]
    watch: bool,
    /// The pace of --watch
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration, requires = "watch")]
    every: Duration,
    /// Show the registers behind each value
    #[arg(long)]
    raw: bool,
    #[command(flatten)]
    json: JsonArg,
}

pub(super) async fn run(args: Args) -> Finished {
    let mut stop = StopSignals::with_hangup()?;
    let client = Client::connect(&args.config.path, Need::Buses).await?;
    client.mention_other_files(&args.config.path).await;
    let finished = tokio::select! {
        finished = watch(&client, &args), if args.watch => finished,
        finished = once(&client, &args), if !args.watch => finished,
        () = stop.received() => if args.watch { Ok(()) } else { Err(interrupted()) },
    };
    client.close().await;
    finished
}

impl Args {
    fn style(&self) -> Style {
        Style { json: self.json.wanted, raw: self.raw }
    }
}

async fn once(client: &Client, args: &Args) -> Finished {
    let Some(buses) = choose(client, &args.device).await? else {
        let readout = read(client, &args.device, &args.points).await?;
        say(args.style().show(&args.device, &readout));
        return check_for_values(&args.device, &readout).map_err(Trouble::Failed);
    };
    let mut gap = "";
    let print = |part| match part {
        Part::Values(record) if args.json.wanted => say(record),
        Part::Values(table) => say(format!("{}{table}", std::mem::replace(&mut gap, "\n"))),
        Part::Remark(words) => {
            tell(format!("{gap}{words}"));
            true
        }
    };
    read_each(client, &buses, &args.points, args.style(), print).await
}

async fn watch(client: &Client, args: &Args) -> Finished {
    let mut ticks =
        interval(args.every.clamp(Duration::from_millis(10), Duration::from_secs(86_400)));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let redraws = stdout().is_terminal() && !args.json.wanted;
    loop {
        ticks.tick().await;
        let mut screen = Vec::new();
        let mut is_read = true;
        let mut print = |part| {
            match part {
                // Old values must not stay on the screen.
                Part::Values(text) | Part::Remark(text) if redraws => screen.push(text),
                Part::Values(text) => {
                    is_read = say(text + if args.json.wanted { "" } else { "\n" })
                }
                Part::Remark(words) => tell(words),
            }
            is_read
        };
        // Each time, since a reload may change what matches.
        let finished = match choose(client, &args.device).await {
            Err(trouble) => Err(trouble),
            Ok(Some(buses)) => {
                read_each(client, &buses, &args.points, args.style(), &mut print).await
            }
            Ok(None) => read(client, &args.device, &args.points).await.map(|readout| {
                print(Part::Values(args.style().show(&args.device, &readout)));
            }),
        };
        match finished {
            Ok(()) => {}
            Err(Trouble::Failed(words)) => _ = print(Part::Remark(printable(&words).into())),
            Err(mistake) => return Err(mistake),
        }
        if !is_read || (redraws && !say(format!("{CLEAR_SCREEN}{}", screen.join("\n\n")))) {
            return Ok(());
        }
    }
}
