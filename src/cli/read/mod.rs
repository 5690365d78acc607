//! `pollgate read`

use std::io::{IsTerminal, stdout};
use std::time::Duration;

use jiff::tz::TimeZone;
use tokio::time::{MissedTickBehavior, interval};

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, JsonArg, say, tell};
use super::signals::{StopSignals, interrupted};
use super::table::Table;
use super::waveform;
use crate::control::{Call, PointReadout, Readout, Registers, Trouble};
use crate::model::{Fault, JsonObject, printable};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The device's name in the config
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

async fn once(client: &Client, args: &Args) -> Finished {
    let readout = read(client, args).await?;
    say(shown(&readout, args));
    let is_refusal =
        |fault: &String| fault.starts_with("refused") || *fault == Fault::Ignored.to_string();
    let mut values = readout.points.iter().map(|point| point.value.as_ref());
    // A point whose hidden input was refused is bad in other words, but has no registers to show.
    let nothing_came = readout.points.iter().all(|point| point.raw.is_empty());
    if values.clone().all(|value| value.is_err())
        && (nothing_came || values.any(|value| value.is_err_and(is_refusal)))
    {
        return Err(Trouble::Failed(format!(
            "{} gave no value; check the profile's addresses, `base` and `table`",
            args.device
        )));
    }
    Ok(())
}

async fn watch(client: &Client, args: &Args) -> Finished {
    let mut ticks =
        interval(args.every.clamp(Duration::from_millis(10), Duration::from_secs(86_400)));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let redraws = stdout().is_terminal() && !args.json.wanted;
    loop {
        ticks.tick().await;
        let is_read = match read(client, args).await.map(|readout| shown(&readout, args)) {
            Ok(text) if redraws => say(format!("{CLEAR_SCREEN}{text}")),
            Ok(text) => say(text + if args.json.wanted { "" } else { "\n" }),
            // Old values must not stay on the screen.
            Err(Trouble::Failed(words)) if redraws => {
                say(format!("{CLEAR_SCREEN}{}", printable(&words)))
            }
            Err(Trouble::Failed(words)) => {
                tell(printable(&words));
                true
            }
            Err(mistake) => return Err(mistake),
        };
        if !is_read {
            return Ok(());
        }
    }
}

async fn read(client: &Client, args: &Args) -> Result<Readout, Trouble> {
    client.ask(Call::Read { device: args.device.clone(), points: args.points.clone() }).await
}

fn shown(readout: &Readout, args: &Args) -> String {
    if args.json.wanted { as_record(readout, args) } else { as_text(readout, args) }
}

/// A `values` record, with the units and perhaps the registers added.
fn as_record(readout: &Readout, args: &Args) -> String {
    let [mut values, mut bad, mut units, mut raw] = std::array::from_fn(|_| JsonObject::default());
    for point in &readout.points {
        match &point.value {
            Ok(value) => values = values.with_json(&point.name, value.get()),
            Err(fault) => bad = bad.with(&point.name, fault),
        }
        if !point.unit.is_empty() {
            units = units.with(&point.name, &point.unit);
        }
        raw = raw.with(&point.name, &point.raw);
    }
    let head = JsonObject::default()
        .with("kind", "values")
        .with("time", format!("{:.3}", readout.time))
        .with("device", &args.device);
    let parts = [("values", values), ("bad", bad), ("units", units)]
        .into_iter()
        .chain(args.raw.then_some(("raw", raw)));
    parts.fold(head, |record, (key, part)| record.with_json(key, &part.finish())).finish()
}

fn as_text(readout: &Readout, args: &Args) -> String {
    let mut table = Table::new(&[
        "POINT",
        ">VALUE",
        "UNIT",
        if args.raw { "REGISTERS" } else { "DESCRIPTION" },
    ]);
    let mut pictures = Vec::new();
    for point in &readout.points {
        let name = format!("{}{}", point.name, if point.assumed { " *" } else { "" });
        let about = if args.raw {
            point.raw.iter().map(registers).collect::<Vec<_>>().join("; ")
        } else {
            point.description.clone()
        };
        match point.value.as_ref().map(|value| value.get()) {
            Err(fault) if args.raw => {
                table.row(&[&name, &"bad", &"", &format!("{about} ({fault})")])
            }
            Err(fault) => table.row(&[&name, &"bad", &"", fault]),
            Ok("true") if point.alarm => table.row(&[&name, &"true", &"ALARM", &about]),
            Ok("[]") => table.row(&[&name, &"none", &"", &about]),
            Ok(json) if json.starts_with("[\"") => {
                let names: Vec<String> = serde_json::from_str(json).unwrap_or_default();
                table.row(&[&name, &names.join(", "), &"", &about])
            }
            Ok(json) => {
                match (serde_json::from_str::<Vec<f64>>(json), serde_json::from_str::<String>(json))
                {
                    (Ok(samples), _) => {
                        table.row(&[
                            &name,
                            &format!("{} samples", samples.len()),
                            &point.unit,
                            &about,
                        ]);
                        pictures.push(picture(point, &samples));
                    }
                    (_, Ok(text)) => table.row(&[&name, &text, &"", &about]),
                    _ => table.row(&[&name, &json, &point.unit, &about]),
                }
            }
        }
    }
    let time = TimeZone::system().to_datetime(readout.time).strftime("%Y-%m-%d %H:%M:%S");
    let mut parts = vec![format!("{} at {time}\n{table}", printable(&args.device))];
    parts.append(&mut pictures);
    if readout.points.iter().any(|point| point.assumed) {
        parts.push("* an assumed reading; `pollgate check` gives the reasons".into());
    }
    parts.join("\n\n")
}

fn picture(point: &PointReadout, samples: &[f64]) -> String {
    format!("{}\n{}", printable(&point.name), waveform::draw(samples))
}

/// `holding 8 (0x0008) = 47C3`
fn registers(Registers { table, address, words }: &Registers) -> String {
    let word =
        |word: &u16| if table.holds_bits() { word.to_string() } else { format!("{word:04X}") };
    format!(
        "{} {address} (0x{address:04X}) = {}",
        table.name(),
        words.iter().map(word).collect::<Vec<_>>().join(" ")
    )
}
