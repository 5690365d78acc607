//! `pollgate history`

use std::path::Path;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Serialize;

use super::client::{Client, Need};
use super::common::{ConfigArg, Finished, JsonArg, say, tell};
use super::devices::matching;
use super::table::Table;
use super::waveform::{self, Band};
use super::when;
use crate::config::Config;
use crate::control::{Call, Status, Trouble};
use crate::document::Mistake;
use crate::history::{Reader, Series, Step, Unsaved, Window};
use crate::model::{printable, some_names};
use crate::output;
use crate::profile::Pattern;

const USUAL_ROWS: u32 = 60;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// The device's name in the config, or a pattern such as 'meter-*'
    device: String,
    /// Names of points, or patterns such as 'voltage_*'
    #[arg(required = true, value_name = "POINT")]
    points: Vec<String>,
    /// A span back from now, as in 2h, or a local time, as in 03:00 or '2026-12-19 03:00' [default: an hour before the end]
    #[arg(long, value_name = "WHEN", value_parser = when::parse)]
    since: Option<Timestamp>,
    /// Likewise
    #[arg(long, value_name = "WHEN", default_value = "now", value_parser = when::parse)]
    until: Timestamp,
    /// The time that one row sums up, as in 15m [default: to suit a table, and 1m for JSON and CSV]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    step: Option<Duration>,
    #[command(flatten)]
    json: JsonArg,
    /// Print CSV instead of text
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

pub(super) async fn run(args: Args) -> Finished {
    let zone = TimeZone::system();
    let since = args.since.unwrap_or_else(|| Window::usual_since(args.until));
    let step = args.step.unwrap_or(match args.csv || args.json.wanted {
        true => Duration::from_mins(1),
        false => Window::round_step(since, args.until, USUAL_ROWS),
    });
    let window = Window::new(since, args.until, step, &zone).map_err(Mistake::new)?;
    let folder = Config::state_dir_of(&args.config.path);
    let client = Client::connect(&args.config.path, Need::Store).await?;
    let mut devices = vec![args.device.clone()];
    if Pattern::has_wildcard(&args.device) {
        devices = matching(&args.device, &known_devices(&args, &client, &folder).await?)?;
    }
    // A reader has a connection and a cache of its own, so a fleet's are not all open at once.
    let open =
        async |device| Reader::open(&folder, device, unsaved(&client, &folder, device).await);
    let mut reader = open(&devices[0]).await?;
    // History outlives a config, so the config is asked only about names that have none.
    let mut unseen = args.points.clone();
    unseen.retain(|pattern| reader.points(pattern).is_empty());
    for device in &devices[1..] {
        if !unseen.is_empty() {
            let other = open(device).await?;
            unseen.retain(|pattern| other.points(pattern).is_empty());
        }
    }
    for pattern in &unseen {
        check_name(&args, &devices, pattern)?;
        tell(format!(
            "{} has no history; only numbers and bits that are polled have one",
            printable(pattern)
        ));
    }
    let is_pattern = devices != [args.device.as_str()];
    let mut printer = Printer { args: &args, window, zone, is_pattern, has_begun: false };
    let (mut met_damage, mut without) = (false, Vec::new());
    if args.csv {
        say(format!(
            "time,{}point,min,mean,max,last,unit,scale",
            if is_pattern { "device," } else { "" }
        ));
    }
    for (index, device) in devices.iter().enumerate() {
        if index > 0 {
            reader = open(device).await?;
        }
        let points = choose_points(&args.points, &reader);
        if points.is_empty() {
            without.push(device.as_str());
        }
        for point in points {
            if !printer.print(device, &point, &reader.read(&point, window)?) {
                return Ok(());
            }
        }
        met_damage |= reader.met_damage;
    }
    if (1..devices.len()).contains(&without.len()) {
        let names = some_names(without.into_iter());
        tell(format!("left out, having no such history: {}", printable(&names)));
    }
    if met_damage {
        tell("warning: a part of the history is damaged, and is left out");
    }
    Ok(())
}

struct Printer<'a> {
    args: &'a Args,
    window: Window,
    zone: TimeZone,
    /// Then every line must name its device.
    is_pattern: bool,
    has_begun: bool,
}

impl Printer<'_> {
    /// Returns false if nobody reads it any more.
    fn print(&mut self, device: &str, point: &str, all: &[Series]) -> bool {
        let (window, one_of_several) = (self.window, self.is_pattern.then_some(device));
        if all.is_empty() {
            let prefix = one_of_several.map(|device| format!("{device}: ")).unwrap_or_default();
            tell(printable(&format!("{prefix}{point} has no readings in this time")));
        }
        all.iter().all(|series| {
            if self.args.json.wanted {
                return series.steps.iter().all(|step| say(json_line(device, series, step)));
            }
            if self.args.csv {
                return series.steps.iter().all(|step| say(csv_line(one_of_several, series, step)));
            }
            let gap = if std::mem::replace(&mut self.has_begun, true) { "\n" } else { "" };
            let title = title(device, series, all.len() > 1, window);
            let (table, plot) =
                (table(series, window, &self.zone), plot(series, window, &self.zone));
            say(format!("{gap}{title}\n{table}\n\n{plot}"))
        })
    }
}

/// Those of the config in its order, and then those that have left it.
async fn known_devices(
    args: &Args,
    client: &Client,
    folder: &Path,
) -> Result<Vec<String>, Trouble> {
    let mut names = match client.ask::<Status>(Call::Status).await {
        Ok(status) => status.device_names(),
        Err(_) => {
            let config = Config::load_without_network_outputs(&args.config.path)?;
            config.devices().map(|device| device.name.clone()).collect()
        }
    };
    let mut former = Reader::devices(folder)?;
    former.retain(|name| !names.contains(name));
    names.append(&mut former);
    Ok(names)
}

/// The last minutes, which a running daemon has only in its memory.
async fn unsaved(client: &Client, folder: &Path, device: &str) -> Unsaved {
    if !matches!(client, Client::Daemon(_)) {
        return Unsaved::default();
    }
    let call = Call::UnsavedHistory { state_dir: folder.into(), device: device.into() };
    client.ask(call).await.unwrap_or_else(|_| {
        tell("warning: the daemon did not answer, so the last five minutes may be missing");
        Unsaved::default()
    })
}

fn choose_points(patterns: &[String], reader: &Reader) -> Vec<String> {
    let mut points = Vec::new();
    for pattern in patterns {
        let mut matches = reader.points(pattern);
        matches.retain(|point| !points.contains(point));
        points.append(&mut matches);
    }
    points
}

/// Fails unless one of the devices has such a point, and history is on.
fn check_name(args: &Args, devices: &[String], pattern: &str) -> Finished {
    let config = Config::load_without_network_outputs(&args.config.path)?;
    let mut configured = config.devices().filter(|device| devices.contains(&device.name));
    let first = configured.next().ok_or_else(|| {
        Mistake::new(format!("there is no device `{}`", args.device))
            .suggest(&args.device, config.devices().map(|device| device.name.as_str()))
    })?;
    if !configured.any(|device| device.profile.matching(pattern).is_ok()) {
        first.profile.matching(pattern)?;
    }
    if !config.outputs.iter().any(|output| output.kind == output::history::KIND) {
        return Err(Trouble::Failed("history is off; add `[output.history]` to the config".into()));
    }
    Ok(())
}

fn json_line(device: &str, series: &Series, step: &Step) -> String {
    #[derive(Serialize)]
    struct Line<'a, Name> {
        device: &'a str,
        #[serde(flatten)]
        name: Name,
        #[serde(flatten)]
        step: &'a Step,
    }
    serde_json::to_string(&Line { device, name: &series.name, step }).unwrap_or_default()
}

fn csv_line(
    device: Option<&str>,
    series: &Series,
    Step { time, min, mean, max, last }: &Step,
) -> String {
    let name = &series.name;
    let (point, unit) = (csv_text(&name.point), csv_text(&name.unit));
    let device = device.map(|device| csv_text(device) + ",").unwrap_or_default();
    format!("{time:.3},{device}{point},{min},{mean},{max},{last},{unit},{}", name.scale)
}

/// A cell that no spreadsheet takes for a formula, whether it splits at commas or at semicolons.
fn csv_text(text: &str) -> String {
    let may_be_formula = |part: &str| {
        part.trim_start_matches(|c: char| c.is_whitespace() || c == '"')
            .starts_with(['=', '+', '-', '@'])
    };
    let guard = |part: &str| format!("{}{part}", if may_be_formula(part) { "'" } else { "" });
    let text = printable(text).split(';').map(guard).collect::<Vec<_>>().join(";");
    if text.contains([',', ';', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

fn title(device: &str, series: &Series, has_changed: bool, window: Window) -> String {
    let mut title = format!("{device}: {}", series.name.point);
    if !series.name.unit.is_empty() {
        title += &format!(" in {}", series.name.unit);
    }
    if has_changed {
        title += &format!(", with scale {}", series.name.scale);
    }
    format!("{}, in steps of {}", printable(&title), humantime::format_duration(window.step()))
}

fn local(time: Timestamp, zone: &TimeZone) -> String {
    zone.to_datetime(time).strftime("%Y-%m-%d %H:%M").to_string()
}

fn table(series: &Series, window: Window, zone: &TimeZone) -> Table {
    let mut table = Table::new(&["TIME", ">MIN", ">MEAN", ">MAX", ">LAST"]);
    let mut expected = None;
    for Step { time, min, mean, max, last } in &series.steps {
        if expected.is_some_and(|expected| expected < *time) {
            table.row(&[&"(no readings)"]);
        }
        table.row(&[&local(*time, zone), min, mean, max, last]);
        expected = time.checked_add(window.step()).ok();
    }
    table
}

fn plot(series: &Series, window: Window, zone: &TimeZone) -> String {
    let band = |step: &Step| Band {
        index: window.index_of(step.time),
        low: step.min.to_f64(),
        high: step.max.to_f64(),
    };
    let bands: Vec<_> = series.steps.iter().map(band).collect();
    let low = series.steps.iter().map(|step| step.min).min().unwrap_or_default();
    let high = series.steps.iter().map(|step| step.max).max().unwrap_or_default();
    let labels = waveform::Labels {
        low: low.to_string(),
        high: high.to_string(),
        left: local(window.since(), zone),
        right: local(window.until(), zone),
    };
    waveform::draw_bands(&bands, window.steps(), &labels)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_become_a_formula_a_cell_or_a_row() {
        for (text, cell) in [
            ("kW", "kW"),
            ("=1+1", "'=1+1"),
            (" @sum", "' @sum"),
            ("a,\"b\"", "\"a,\"\"b\"\"\""),
            ("a;-1", "\"a;'-1\""),
            ("a\n=1", "a\\n=1"),
        ] {
            assert_eq!(csv_text(text), cell);
        }
    }
}
